"""A Cox model with frailties.

The law decides the engine. `normal` fits normal effects at any number of levels, by Laplace's approximation.
`conjugate` fits a gamma or inverse Gaussian frailty, whose integral is exact. The other modules serve both.
"""
