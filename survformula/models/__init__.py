"""Internal: the models. Import them from the top of the package."""
