"""The models of several events for each subject."""

from collections.abc import Mapping
from typing import ClassVar, Never

from survformula._errors import choose
from survformula._typing import ColumnLike, Missing, TableLike, UserObject
from survformula.families.cox.model import CoxPH
from survformula.families.cox.results import CoxResults
from survformula.families.cox.specification import Method
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.formula import PENALISED
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .results import MultipleEventResults
from .schemes import Conditional, Marginal, Recurrent, Scheme
from .specification import EFFECTS, EventOptions, EventsSpecification


class _MultipleEvents(CoxPH):
    """A Cox model of rows that a `Scheme` has laid out."""

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", "tt", *PENALISED)
    _spec: EventsSpecification
    _results_class = MultipleEventResults

    @property
    def effects(self) -> str:
        """Whether each column has one coefficient, or one for each type of event."""
        return self._spec.options.effects


class MarginalWLW(_MultipleEvents):
    """Wei, Lin and Weissfeld's marginal model: everyone is at risk of every type of event from the start.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ arm + strata(type) + cluster(id)"``. The first ``strata()`` term names the type
        of event. Without one, each subject's rows are numbered in time order.
    data : table
        A row for each subject and type. `wlw_layout` makes one from start-stop rows.
    ties, tt, firth
        As for `CoxPH`.
    effects : {"common", "event_specific"}
        One coefficient for each column, or one for each column and type.
    complete : bool
        Add the rows that a subject lacks, censored at the subject's last time.
    id : str, optional
        The column that names the subjects, where a cluster holds several.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Wei, L. J., Lin, D. Y. and Weissfeld, L. (1989). Regression analysis of multivariate incomplete failure time data by
    modeling marginal distributions. Journal of the American Statistical Association, 84, 1065-1073.

    Examples
    --------
    >>> import survformula as sf
    >>> bladder = sf.datasets.load("bladder")
    >>> res = sf.MarginalWLW("Surv(stop, event) ~ C(rx) + strata(enum) + cluster(id)", bladder).fit()
    >>> res.hazard_ratios().round(2)
                hazard_ratio  lower  upper  pvalue
    C(rx)[T.2]          0.62   0.33   1.17    0.14
    """

    def __init__(
        self, formula: str, data: TableLike, *, ties: str = "efron", effects: str = "common", complete: bool = False,
        id: str | None = None, tt: UserObject = None, firth: bool = False, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        own = EventOptions(Marginal(bool(complete)), choose("effects", effects, EFFECTS), id)
        method = Method.read(ties, firth)
        self._spec = EventsSpecification.of(formula, self._read(formula, data, options), method, tt, own)

    @property
    def complete(self) -> bool:
        """Whether the rows that a subject lacks are added."""
        return self._spec.options.scheme == Marginal(complete=True)


class AndersenGill(_MultipleEvents):
    """Andersen and Gill's model of recurrent events: one baseline, and a subject is at risk again after each.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, event) ~ arm + cluster(id)"``.
    data : table
        Start-stop rows, which must not overlap within a subject.
    ties, tt, firth
        As for `CoxPH`.
    id : str, optional
        The column that names the subjects, where a cluster holds several.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Andersen, P. K. and Gill, R. D. (1982). Cox's regression model for counting processes: a large sample study. Annals
    of Statistics, 10, 1100-1120.

    Examples
    --------
    >>> import survformula as sf
    >>> bladder = sf.datasets.load("bladder2")
    >>> formula = "Surv(start, stop, event) ~ C(rx) + cluster(id)"
    >>> sf.AndersenGill(formula, bladder).fit().hazard_ratios().round(2)
                hazard_ratio  lower  upper  pvalue
    C(rx)[T.2]          0.69    0.4   1.19    0.18
    """

    def __init__(
        self, formula: str, data: TableLike, *, ties: str = "efron", id: str | None = None, tt: UserObject = None,
        firth: bool = False, weights: ColumnLike = None, design: SurveyDesign | None = None,
        freq_weights: ColumnLike = None, subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        own = EventOptions(Recurrent(), "common", id)
        method = Method.read(ties, firth)
        self._spec = EventsSpecification.of(formula, self._read(formula, data, options), method, tt, own)


class ConditionalPWP(_MultipleEvents):
    """Prentice, Williams and Peterson's model: a subject is at risk of an event once the one before has happened.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, event) ~ arm + cluster(id)"``. The model adds a stratum for each event number.
    data : table
        Start-stop rows, which must not overlap within a subject. They may be split at other times too.
    timescale : {"total", "gap"}
        Time as it is given, or since the subject came at risk of the event.
    ties, effects, id, tt, firth
        As for `MarginalWLW`.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Prentice, R. L., Williams, B. J. and Peterson, A. V. (1981). On the regression analysis of multivariate failure time
    data. Biometrika, 68, 373-379.

    Examples
    --------
    >>> import survformula as sf
    >>> bladder = sf.datasets.load("bladder2")
    >>> formula = "Surv(start, stop, event) ~ C(rx) + cluster(id)"
    >>> sf.ConditionalPWP(formula, bladder, timescale="gap").fit().hazard_ratios().round(2)
                hazard_ratio  lower  upper  pvalue
    C(rx)[T.2]          0.85   0.55   1.31    0.46
    """

    def __init__(
        self, formula: str, data: TableLike, *, ties: str = "efron", timescale: str = "total", effects: str = "common",
        id: str | None = None, tt: UserObject = None, firth: bool = False, weights: ColumnLike = None,
        design: SurveyDesign | None = None, freq_weights: ColumnLike = None, subset: ColumnLike = None,
        missing: Missing = "drop", timefix: bool = True, labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        scheme = Conditional(choose("timescale", timescale, ("total", "gap")))
        own = EventOptions(scheme, choose("effects", effects, EFFECTS), id)
        method = Method.read(ties, firth)
        self._spec = EventsSpecification.of(formula, self._read(formula, data, options), method, tt, own)

    @property
    def timescale(self) -> str:
        """Whether time is as it was given, or since the subject came at risk of the event."""
        scheme = self._spec.options.scheme
        assert isinstance(scheme, Conditional)
        return scheme.timescale


_MODELS: dict[type[Scheme], type[CoxPH]] = {Marginal: MarginalWLW, Recurrent: AndersenGill, Conditional: ConditionalPWP}


def open_fit(fields: Fields) -> CoxResults:
    """Return the results in a saved record."""
    fit = record.RECORD.read(fields)
    spec = fit.spec
    assert isinstance(spec, EventsSpecification)
    return open_results(fields, fit, _MODELS[type(spec.options.scheme)], MultipleEventResults)
