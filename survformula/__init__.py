"""Survival regression from R-style formulas, with statsmodels results.

The names listed here are the public interface. The subpackages, other than `datasets`, are internal.
"""

from . import datasets
from ._errors import DataError, FormulaError, SurvivalWarning
from .models.cox import CoxPH

__all__ = ["CoxPH", "DataError", "FormulaError", "SurvivalWarning", "datasets"]
