"""Survival regression from R-style formulas, with statsmodels results.

The names listed here are the public interface. The subpackages, other than `datasets`, are internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._errors import DataError, FormulaError, SurvivalWarning

if TYPE_CHECKING:
    from . import datasets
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

__version__ = "0.3.0"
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

# The module of each name. It is imported when the name is first used, so a script loads just what it needs.
_HOMES = {
    "families.additive.model": ("AalenAdditive", "CoxAalen"),
    "families.cox.model": ("CoxPH",),
    "families.curves.kaplan_meier": ("KaplanMeier",),
    "families.curves.life_table": ("LifeTable",),
    "families.curves.logrank": ("logrank_test",),
    "families.curves.mean_cumulative": ("MeanCumulative",),
    "families.multiple_events.layout": ("wlw_layout",),
    "families.multiple_events.model": ("AndersenGill", "ConditionalPWP", "MarginalWLW"),
    "families.parametric.model": ("AFT", "ParametricPH"),
    "families.periods.episodes": ("split_episodes",),
    "families.periods.model": ("DiscreteTime", "PiecewiseExpPoisson"),
    "families.rates.child_mortality": ("child_mortality",),
    "families.rates.incidence": ("IncidenceRates",),
    "families.shared_frailty": ("SharedFrailty",),
    "families.states.aalen_johansen.model": ("AalenJohansen",),
    "families.states.cox.model": ("MultiStateCox",),
    "families.states.fine_gray.model": ("FineGray",),
    "formula.survey.design": ("SurveyDesign",),
    "loading.load": ("load",),
    "workflow.compare": ("compare",),
    "workflow.descriptive.table": ("descriptive_table",),
    "workflow.pooling.results": ("pool",),
    "workflow.ranking": ("rank_baselines",),
    "workflow.report": ("write_report",),
    "workflow.sample_size": ("minimum_sample_size",),
    "workflow.side_by_side": ("publication_table",),
    "workflow.stepwise": ("stepwise",),
    "workflow.time_varying": ("add_time_varying",),
}


def __getattr__(name: str) -> object:
    if name == "datasets":
        return _import_module(".datasets", __name__)
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    for name in __all__:  # tools that list a module then look in its namespace, which must hold what was listed
        if name not in globals():
            __getattr__(name)
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
