"""Fits to imputed tables, pooled by Rubin's rules."""
