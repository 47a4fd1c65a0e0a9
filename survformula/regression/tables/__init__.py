"""The summary of a fit, and its table for a journal."""
