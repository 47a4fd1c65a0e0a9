"""Normal effects at one level or at several, by Laplace's approximation."""
