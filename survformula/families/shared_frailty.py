"""One front for the frailty models, whatever their baseline."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import ClassVar, Never

from survformula._errors import choose, reject_unknown
from survformula._typing import ColumnLike, Missing, Numbers, Option, TableLike
from survformula.families.cox.frailty.specification import specify_frailty
from survformula.families.cox.model import CoxPH
from survformula.families.cox.results import CoxResults
from survformula.families.cox.specification import Method
from survformula.families.parametric.distributions import ACCELERATED, PROPORTIONAL
from survformula.families.parametric.model import AFT, ParametricPH
from survformula.families.parametric.results import ParametricResults
from survformula.families.parametric.specification import ParametricSpecification
from survformula.families.periods.design import INTERVAL
from survformula.families.periods.model import PiecewiseExpPoisson
from survformula.families.periods.results import PeriodResults
from survformula.families.periods.specification import PeriodSpecification
from survformula.formula.cuts import read_cuts
from survformula.formula.frame import ROW_OPTIONS, Frame, row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.formula import PENALISED
from survformula.regression.fitting.reading import read_frame
from survformula.regression.fitting.specification import Specification
from survformula.regression.frailty.term import law_named, read_law, require_groups
from survformula.regression.model import Model, model_of
from survformula.regression.results import Results

# The model of each baseline. A distribution with both forms takes the proportional one.
_BASELINES: dict[str, tuple[type[Model], type[Results]]] = {
    "cox": (CoxPH, CoxResults),
    "piecewise": (PiecewiseExpPoisson, PeriodResults),
    **dict.fromkeys(ACCELERATED, (AFT, ParametricResults)),
    **dict.fromkeys(PROPORTIONAL, (ParametricPH, ParametricResults)),
}


class SharedFrailty(Model[Results]):
    """A model in which the hazards of each group are multiplied by one random frailty.

    ``fit`` returns the results of the baseline's own model, with ``theta`` and the other members of a frailty fit.
    Robust and resampled covariances work over whole groups.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ age + frailty(mother)"``. Without ``frailty()``, ``cluster()`` gives the groups.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    distribution : {"gamma", "lognormal", "invgauss"}, optional
        The law of the frailty; by default that of the formula's term, or else gamma.
    baseline : str
        ``"cox"``, ``"piecewise"``, or a distribution of `ParametricPH` or else of `AFT`.
    ties : {"efron", "breslow"}, optional
        For the Cox baseline. The default is Efron's method; the inverse Gaussian law takes Breslow's alone.
    cuts : list of float, optional
        For the piecewise baseline.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Munda, M., Rotolo, F. and Legrand, C. (2012). parfm: parametric frailty models in R. Journal of Statistical
    Software, 51(11), 1-20.

    Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized partial likelihood.
    Biometrics, 56, 1016-1022.

    Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and frailty. Journal of
    Computational and Graphical Statistics, 12, 156-175.

    Examples
    --------
    >>> import survformula as sf
    >>> kidney = sf.datasets.load("kidney")
    >>> res = sf.SharedFrailty("Surv(time, status) ~ age + C(sex) + frailty(id)", kidney).fit()
    >>> print(f"{res.theta:.2f}")
    0.41
    """

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", "frailty", *PENALISED)

    def __init__(
        self, formula: str, data: TableLike, *, distribution: str | None = None, baseline: str = "cox",
        ties: str | None = None, cuts: Numbers = None, weights: ColumnLike = None, design: SurveyDesign | None = None,
        freq_weights: ColumnLike = None, subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        self._baseline = choose("baseline", baseline, _BASELINES)
        reject_unknown(options, ["distribution", "baseline", "ties", "cuts", *ROW_OPTIONS], "SharedFrailty")
        for name, value, owner in (("ties", ties, "cox"), ("cuts", cuts, "piecewise")):
            if value is not None and baseline != owner:
                raise ValueError(f"{name}= goes with baseline={owner!r}, not {baseline!r}.")
        chosen_law = None if distribution is None else law_named(distribution)
        frame = self._frame(formula, data, options)
        self._law = str(read_law(frame, chosen_law))
        if ties == "efron" and self._law == "invgauss":
            raise ValueError("The inverse Gaussian frailty's likelihood needs ties='breslow'.")
        self._spec = self._specify(formula, frame, ties, cuts)

    def _frame(self, formula: str, data: TableLike, options: dict[str, Option]) -> Frame:
        """Evaluate the formula as the baseline's own model would."""
        support = replace(
            self._formula_support(),
            interval_censoring=self._baseline in ACCELERATED | PROPORTIONAL,
            deferred=INTERVAL if self._baseline == "piecewise" else None,
        )
        frame = read_frame(formula, data, options, support, type(self).__init__)
        require_groups(frame)
        return frame

    def _specify(self, formula: str, frame: Frame, ties: str | None, cuts: Numbers) -> Specification:
        if self._baseline == "cox":
            return specify_frailty(formula, frame, Method.read(ties or "efron", firth=False), self._law, tt=None)
        if self._baseline == "piecewise":
            return PeriodSpecification.of(formula, frame, "log", None if cuts is None else read_cuts(cuts), self._law)
        return ParametricSpecification.of(formula, frame, self._baseline, self._baseline in PROPORTIONAL, self._law)

    @property
    def baseline(self) -> str:
        """The kind of baseline hazard."""
        return self._baseline

    @property
    def distribution(self) -> str:
        """The law of the frailty."""
        return self._law

    def _results_maker(self) -> Callable[..., Results]:
        model, results = _BASELINES[self._baseline]
        return partial(results, model_of(self._spec, model))
