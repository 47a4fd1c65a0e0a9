"""A Cox model for each transition, as one Cox model of stacked rows."""
