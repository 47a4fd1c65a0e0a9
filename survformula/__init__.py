"""Survival regression from R-style formulas, with statsmodels results.

The names listed here are the public interface. The subpackages, other than `datasets`, are internal.
"""

from . import datasets
from ._errors import DataError, FormulaError, SurvivalWarning
from .models.additive import AalenAdditive, CoxAalen
from .models.cox import CoxPH
from .models.kaplan_meier import KaplanMeier
from .models.layouts import split_episodes, wlw_layout
from .models.life_table import LifeTable
from .models.logrank import logrank_test
from .models.mean_cumulative import MeanCumulative
from .models.multiple_events import AndersenGill, ConditionalPWP, MarginalWLW
from .models.parametric import AFT, ParametricPH
from .models.periods import DiscreteTime, PiecewiseExpPoisson
from .models.shared_frailty import SharedFrailty
from .storage.archive import load
from .workflow.compare import compare
from .workflow.sample_size import minimum_sample_size
from .workflow.stepwise import stepwise

__all__ = [
    "AFT",
    "AalenAdditive",
    "AndersenGill",
    "ConditionalPWP",
    "CoxAalen",
    "CoxPH",
    "DataError",
    "DiscreteTime",
    "FormulaError",
    "KaplanMeier",
    "LifeTable",
    "MarginalWLW",
    "MeanCumulative",
    "ParametricPH",
    "PiecewiseExpPoisson",
    "SharedFrailty",
    "SurvivalWarning",
    "compare",
    "datasets",
    "load",
    "logrank_test",
    "minimum_sample_size",
    "split_episodes",
    "stepwise",
    "wlw_layout",
]
