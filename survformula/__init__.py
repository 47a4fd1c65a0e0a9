"""Survival regression from R-style formulas, with statsmodels results.

The names listed here are the public interface. The subpackages, other than `datasets`, are internal.
"""

from . import datasets
from ._errors import DataError, FormulaError, SurvivalWarning
from .models.additive import AalenAdditive, CoxAalen
from .models.cox import CoxPH
from .models.kaplan_meier import KaplanMeier
from .models.layouts import wlw_layout
from .models.life_table import LifeTable
from .models.logrank import logrank_test
from .models.mean_cumulative import MeanCumulative
from .models.multiple_events import AndersenGill, ConditionalPWP, MarginalWLW

__all__ = [
    "AalenAdditive",
    "AndersenGill",
    "ConditionalPWP",
    "CoxAalen",
    "CoxPH",
    "DataError",
    "FormulaError",
    "KaplanMeier",
    "LifeTable",
    "MarginalWLW",
    "MeanCumulative",
    "SurvivalWarning",
    "datasets",
    "logrank_test",
    "wlw_layout",
]
