"""Adjusted curves: the mean over the rows of what is predicted with one variable set to each of some values."""
