"""Fine and Gray's model."""

from collections.abc import Mapping
from typing import ClassVar, Never

from survformula._typing import ColumnLike, Level, Missing, TableLike
from survformula.formula.frame import row_options
from survformula.formula.states import States
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.formula import PENALISED
from survformula.regression.model import Model
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .results import FineGrayResults
from .specification import FineGraySpecification


class FineGray(Model[FineGrayResults]):
    """Proportional subhazards: the cumulative incidence of one cause is ``1 - exp(-H0(t) exp(x'b))``.

    Ties are Breslow's. The default errors are robust, and allow for estimating the censoring curve.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ age + sex"``. Each stratum of ``strata()`` has its own baseline and its own
        censoring curve. Late entry is refused.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    censored : optional
        The value of the event column that means no event. It may be left out if that is the number 0.
    cause
        The value of the event column whose incidence is modelled.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a competing risk.
    Journal of the American Statistical Association, 94, 496-509.

    Examples
    --------
    >>> import survformula as sf
    >>> mgus = sf.datasets.load("mgus2")
    >>> mgus["cause"] = mgus.pstat.where(mgus.pstat == 1, 2 * mgus.death)  # 1 is a malignancy, and 2 death without one
    >>> res = sf.FineGray("Surv(ptime, cause) ~ sex", mgus, cause=1).fit()
    >>> res.subhazard_ratios().round(2)
              subhazard_ratio  lower  upper  pvalue
    sex[T.M]              0.8   0.55   1.14    0.22
    """

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", *PENALISED)
    _spec: FineGraySpecification
    _results_class = FineGrayResults

    def __init__(
        self, formula: str, data: TableLike, censored: Level | None = None, cause: Level | None = None, *,
        weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
        subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        frame = self._read(formula, data, options, States(censored))
        self._spec = FineGraySpecification.of(formula, frame, frame.censored, cause)

    @property
    def cause(self) -> Level:
        """The cause whose incidence is modelled."""
        return self._spec.cause


def open_fit(fields: Fields) -> FineGrayResults:
    """Return the results in a saved record."""
    return open_results(fields, record.RECORD.read(fields), FineGray, FineGrayResults)
