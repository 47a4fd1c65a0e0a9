"""Internal: saved fits, as a zip archive of JSON and NumPy arrays."""
