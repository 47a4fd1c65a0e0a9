"""Predicted numbers, curves and adjusted curves."""
