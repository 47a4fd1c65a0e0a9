"""Internal: the numerical kernels. Arrays in, arrays out; no pandas and no formulas."""
