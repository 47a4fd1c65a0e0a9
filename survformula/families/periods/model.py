"""Models with a baseline for each period: piecewise exponential, and discrete time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Never

from survformula._errors import DataError, FormulaError, UndefinedAttribute, choose
from survformula._typing import Array, ColumnLike, Missing, Numbers, TableLike
from survformula.formula.cuts import read_cuts
from survformula.formula.frame import Frame, row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.formula import PENALISED
from survformula.formula.variables.sources import is_dask
from survformula.partitions.table import Scan
from survformula.regression.fitting.reading import read_frame
from survformula.regression.frailty.term import read_law
from survformula.regression.model import Model, model_of
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .design import INTERVAL
from .partial import TRIALS
from .results import PeriodResults
from .specification import PeriodSpecification
from .tabulated import Tabulation


class _NoDesign(DataError, UndefinedAttribute):
    """The person-periods cannot be built, as the rows are not in memory or would not fit there."""


class _Periods(Model[PeriodResults]):
    """A model that adds the factor ``interval``."""

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", "frailty", *PENALISED)
    _own_variable = INTERVAL
    _spec: PeriodSpecification
    _results_class = PeriodResults

    @property
    def exog(self) -> Array:
        """The design matrix, with a row for each person-period."""
        try:
            return super().exog
        except DataError as error:
            raise _NoDesign(str(error)) from None

    @property
    def cuts(self) -> Array:
        """The boundaries after zero, as given or as the data chose them."""
        return self._spec.cuts.copy()

    @property
    def link(self) -> str:
        """The link between the linear predictor and each period's hazard."""
        return self._spec.family.link


class PiecewiseExpPoisson(_Periods):
    """The hazard is constant between cuts, which is a Poisson regression of deaths on person-time.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ age + interval:sex"``. The model adds the factor ``interval``.
    data : table
        A pandas, Polars or PyArrow table, a dict of arrays, or a Dask DataFrame.
    cuts : list of float, optional
        The boundaries after zero; intervals are ``(a, b]``, and the last is open-ended. By default, quantiles of
        the event times.
    right : bool
        False gives intervals ``[a, b)``, for ages in completed months: an event at a cut falls after it.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Friedman, M. (1982). Piecewise exponential models for survival data with covariates. Annals of Statistics, 10,
    101-113.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.PiecewiseExpPoisson("Surv(time, status == 2) ~ C(sex)", lung, cuts=[180, 365]).fit()
    >>> res.hazard_ratios().round(2)
                            hazard_ratio  lower  upper  pvalue
    interval[T.(180, 365]]          1.71   1.20   2.44     0.0
    interval[T.(365, inf)]          1.83   1.25   2.69     0.0
    C(sex)[T.2]                     0.59   0.43   0.82     0.0
    """

    def __init__(
        self, formula: str, data: TableLike, *, cuts: Numbers = None, right: bool = True, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        cuts = None if cuts is None else read_cuts(cuts)
        if is_dask(data):
            scan = Scan.of(formula, data, options, self._formula_support(), by_risk_set=False)
            self._spec = PeriodSpecification.on_partitions(formula, scan, cuts, bool(right))
        else:
            frame = self._read(formula, data, options)
            self._spec = PeriodSpecification.of(formula, frame, "log", cuts, read_law(frame), right=bool(right))

    @classmethod
    def from_table(
        cls, formula: str, data: TableLike, *, start: str, stop: str, exposure: str, cuts: Numbers = None,
        weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
        subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> "PiecewiseExpPoisson":  # fmt: skip
        """Build the model from deaths and person-time that are already tabulated.

        Parameters
        ----------
        formula : str
            With the number of deaths on the left, as in ``"deaths ~ cohort"``.
        data : table
            A row for each cell.
        start, stop, exposure : str
            The columns with each cell's limits and its person-time. The last ``stop`` may be infinite.
        cuts : list of float, optional
            By default, the table's own limits. Fewer of them merge its intervals; ``[]`` gives one rate.
        weights, design, freq_weights, subset, missing, timefix, labels
            As for the class.

        Returns
        -------
        The model, not yet fitted.
        """
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        tabulation, with_response = Tabulation.read(formula, data, start, stop, exposure)
        cuts = None if cuts is None else read_cuts(cuts)
        support = replace(cls._formula_support(), rows_are_cells=True)
        frame = read_frame(with_response, data, options, support, cls.__init__)
        spec = PeriodSpecification.of(formula, frame, "log", cuts, read_law(frame), tabulation)
        return model_of(spec, PiecewiseExpPoisson)


class DiscreteTime(_Periods):
    """A binary regression of failing in each period, given survival to its start.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ age + interval:sex"``. The model adds the factor ``interval``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    cuts : list of float, optional
        The ends of the periods ``(a, b]``; follow-up ends at the last. By default, each distinct event time.
    link : {"logit", "cloglog"}
        The logit gives odds ratios, and the complementary log-log hazard ratios.
    partial : {"drop", "half", "whole"}
        What a row censored inside a period counts for there: nothing, half a trial (the actuarial rule) or a whole
        one. A start-stop row is not censored if another, of the same ``cluster()``, begins where it ends.
    right : bool
        False gives intervals ``[a, b)``, for ages in completed months: an event at a cut falls after it.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Allison, P. D. (1982). Discrete-time methods for the analysis of event histories. Sociological Methodology, 13,
    61-98.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.DiscreteTime("Surv(time, status == 2) ~ C(sex)", lung, cuts=[180, 360], partial="half").fit()
    >>> res.odds_ratios().round(2)
                            odds_ratio  lower  upper  pvalue
    interval[T.(180, 360]]        1.67   1.06   2.64    0.03
    C(sex)[T.2]                   0.46   0.29   0.74    0.00
    """

    def __init__(
        self, formula: str, data: TableLike, *, cuts: Numbers = None, link: str = "logit", partial: str = "drop",
        right: bool = True, weights: ColumnLike = None, design: SurveyDesign | None = None,
        freq_weights: ColumnLike = None, subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        cuts = None if cuts is None else read_cuts(cuts)
        choose("link", link, ("logit", "cloglog"))
        choose("partial", partial, TRIALS)
        if cuts is not None and not len(cuts):
            raise ValueError("cuts= must give the end of at least one period.")
        frame = self._read(formula, data, options)
        law = _normal_effects(frame)
        self._spec = PeriodSpecification.of(formula, frame, link, cuts, law, partial=partial, right=bool(right))

    @property
    def partial(self) -> str:
        """What a row censored inside a period counts for there."""
        return self._spec.partial


def _normal_effects(frame: Frame) -> str | None:
    """Return the law of a discrete-time model's effects, which must be normal and shared."""
    atoms, law = frame.parsed.specials("frailty"), read_law(frame)
    if atoms and (law != "lognormal" or atoms[0].name not in frame.values):
        raise FormulaError(f"DiscreteTime cannot use {atoms[0].name}. For a normal effect on the link, write (1 | id).")
    return law


def open_fit(fields: Fields) -> PeriodResults:
    """Return the results in a saved record."""
    fit = record.RECORD.read(fields)
    return open_results(
        fields, fit, DiscreteTime if fit.spec.family.is_discrete else PiecewiseExpPoisson, PeriodResults
    )
