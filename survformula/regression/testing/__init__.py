"""Standard errors, limits and tests of the coefficients."""
