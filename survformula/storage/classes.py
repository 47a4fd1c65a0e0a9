"""The classes that a file may name. Each tag, and the attributes of its class, are part of the format.

A class may move or be renamed under the same tag. A change to its attributes needs a class-level default, or a new
format version with a migration; the files in ``tests/storage/saved`` must go on opening.
"""

import patsy

from ..core.additive.curves import AdditiveCurves
from ..core.additive.rows import Columns
from ..core.cox_baseline import CoxBaseline
from ..core.hazards.period_curves import PeriodCurves
from ..core.hazards.periods import PeriodFamily
from ..core.hazards.smooth import SmoothCurves, SmoothFamily
from ..core.newton import Estimate
from ..core.product_limit import ProductLimit
from ..core.risksets import RiskSets, Slots
from ..formula.coding import Coding, Contrast
from ..formula.design import Design, Term
from ..formula.encoding import Encoding
from ..formula.expression import Expression
from ..formula.factors import Factor
from ..formula.frame import Frame
from ..formula.groups import Groups
from ..formula.parser import Atom, ParsedFormula
from ..formula.response import Outcome
from ..formula.sample import SurvivalData
from ..formula.scope import Scope
from ..formula.syntax import Token
from ..formula.tabulated import Tabulation
from ..inference.covariance import Covariance
from ..inference.hypotheses import ChiSquareTest
from ..inference.replicates import Replicates
from ..inference.units import Units
from ..models import (
    additive,
    cox,
    cox_frailty,
    life_table,
    logrank,
    mean_cumulative,
    multiple_events,
    parametric,
    periods,
)
from ..models.base import SampleFacts
from ..results.additive import AalenResults, CoxAalenResults
from ..results.cox import CoxResults
from ..results.cox_frailty import CoxFrailtyResults
from ..results.kaplan_meier import KaplanMeierResults
from ..results.multiple_events import MultipleEventResults
from ..results.parametric import ParametricFrailtyResults, ParametricResults
from ..results.periods import DiscreteResults, PiecewiseFrailtyResults, PiecewiseResults

CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")}
CLASSES: dict[str, type] = {
    **CONTRASTS,
    # Models
    "AalenAdditive": additive.AalenAdditive, "CoxAalen": additive.CoxAalen, "CoxPH": cox.CoxPH,
    "CoxFrailty": cox_frailty.CoxFrailty, "AndersenGill": multiple_events.AndersenGill,
    "ConditionalPWP": multiple_events.ConditionalPWP, "MarginalWLW": multiple_events.MarginalWLW,
    "AFT": parametric.AFT, "ParametricPH": parametric.ParametricPH, "DiscreteTime": periods.DiscreteTime,
    "PiecewiseExpPoisson": periods.PiecewiseExpPoisson, "Tabulated": periods._Tabulated,
    # Results
    "AalenResults": AalenResults, "CoxAalenResults": CoxAalenResults, "CoxResults": CoxResults,
    "CoxFrailtyResults": CoxFrailtyResults, "MultipleEventResults": MultipleEventResults,
    "ParametricResults": ParametricResults, "ParametricFrailtyResults": ParametricFrailtyResults,
    "DiscreteResults": DiscreteResults, "PiecewiseResults": PiecewiseResults,
    "PiecewiseFrailtyResults": PiecewiseFrailtyResults, "KaplanMeierResults": KaplanMeierResults,
    "LifeTableResults": life_table.LifeTableResults, "LogrankTest": logrank.LogrankTest,
    "MeanCumulativeResults": mean_cumulative.MeanCumulativeResults,
    # Their parts
    "AdditiveCurves": AdditiveCurves, "Atom": Atom, "ChiSquareTest": ChiSquareTest, "Coding": Coding,
    "Columns": Columns, "Contrast": Contrast, "Covariance": Covariance, "CoxBaseline": CoxBaseline, "Design": Design,
    "Encoding": Encoding, "Estimate": Estimate, "Expression": Expression, "Factor": Factor, "Frame": Frame,
    "Groups": Groups, "Outcome": Outcome, "ParsedFormula": ParsedFormula, "PeriodCurves": PeriodCurves,
    "PeriodFamily": PeriodFamily, "ProductLimit": ProductLimit, "Replicates": Replicates, "RiskSets": RiskSets,
    "SampleFacts": SampleFacts, "Scope": Scope, "Slots": Slots, "SmoothCurves": SmoothCurves,
    "SmoothFamily": SmoothFamily, "SurvivalData": SurvivalData, "Tabulation": Tabulation, "Term": Term, "Token": Token,
    "Units": Units,
}  # fmt: skip
