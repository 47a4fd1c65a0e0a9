"""Survival regression from R-style formulas, with statsmodels results.

The names listed here are the public interface. The subpackages, other than `datasets`, are internal.
"""

from . import datasets
from ._errors import DataError, FormulaError, SurvivalWarning
from .families.additive.model import AalenAdditive, CoxAalen
from .families.cox.model import CoxPH
from .families.curves.kaplan_meier import KaplanMeier
from .families.curves.life_table import LifeTable
from .families.curves.logrank import logrank_test
from .families.curves.mean_cumulative import MeanCumulative
from .families.multiple_events.layout import wlw_layout
from .families.multiple_events.model import AndersenGill, ConditionalPWP, MarginalWLW
from .families.parametric.model import AFT, ParametricPH
from .families.periods.episodes import split_episodes
from .families.periods.model import DiscreteTime, PiecewiseExpPoisson
from .families.rates.child_mortality import child_mortality
from .families.rates.incidence import IncidenceRates
from .families.shared_frailty import SharedFrailty
from .families.states.aalen_johansen.model import AalenJohansen
from .families.states.cox.model import MultiStateCox
from .families.states.fine_gray.model import FineGray
from .formula.survey.design import SurveyDesign
from .loading.load import load
from .workflow.compare import compare
from .workflow.descriptive.table import descriptive_table
from .workflow.pooling.results import pool
from .workflow.ranking import rank_baselines
from .workflow.report import write_report
from .workflow.sample_size import minimum_sample_size
from .workflow.side_by_side import publication_table
from .workflow.stepwise import stepwise
from .workflow.time_varying import add_time_varying

__all__ = [
    "AFT",
    "AalenAdditive",
    "AalenJohansen",
    "AndersenGill",
    "ConditionalPWP",
    "CoxAalen",
    "CoxPH",
    "DataError",
    "DiscreteTime",
    "FineGray",
    "FormulaError",
    "IncidenceRates",
    "KaplanMeier",
    "LifeTable",
    "MarginalWLW",
    "MeanCumulative",
    "MultiStateCox",
    "ParametricPH",
    "PiecewiseExpPoisson",
    "SharedFrailty",
    "SurveyDesign",
    "SurvivalWarning",
    "add_time_varying",
    "child_mortality",
    "compare",
    "datasets",
    "descriptive_table",
    "load",
    "logrank_test",
    "minimum_sample_size",
    "pool",
    "publication_table",
    "rank_baselines",
    "split_episodes",
    "stepwise",
    "wlw_layout",
    "write_report",
]
