"""Example data: classic public tables, and a simulated birth cohort."""

from ._births import simulate_births
from ._tables import describe, load

__all__ = ["describe", "load", "simulate_births"]
