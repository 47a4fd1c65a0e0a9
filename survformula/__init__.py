"""Survival regression from R-style formulas, with statsmodels results.

The names listed here are the public interface. The subpackages, other than `datasets`, are internal.
"""

from . import datasets
from ._errors import DataError, FormulaError, SurvivalWarning
from .models.cox import CoxPH
from .models.kaplan_meier import KaplanMeier
from .models.life_table import LifeTable
from .models.logrank import logrank_test

__all__ = [
    "CoxPH",
    "DataError",
    "FormulaError",
    "KaplanMeier",
    "LifeTable",
    "SurvivalWarning",
    "datasets",
    "logrank_test",
]
