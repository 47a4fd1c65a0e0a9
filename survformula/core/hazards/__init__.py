"""Models whose hazard is known up to its parameters: smooth distributions, and a rate or chance for each period."""
