"""The Cox proportional hazards model."""

from collections.abc import Mapping
from typing import ClassVar, Never

from survformula._typing import ColumnLike, Missing, TableLike, UserObject
from survformula.families.cox.frailty.specification import specify_frailty
from survformula.formula.frame import row_options
from survformula.formula.survey.design import SurveyDesign
from survformula.formula.syntax.formula import PENALISED
from survformula.formula.variables.sources import is_dask
from survformula.partitions.table import Scan
from survformula.regression.frailty.term import read_law
from survformula.regression.model import Model
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .frailty import record as frailty_record
from .results import CoxResults
from .specification import CoxSpecification, Method, specify, specify_on_partitions


class CoxPH(Model[CoxResults]):
    """Cox regression: the hazard is ``h0(t) exp(x'b)``, with an unspecified baseline in each stratum.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ C(age) + strata(site) + cluster(id)"``. With ``frailty(id)`` or
        ``(1 | village/mother)``, the fit is that of `SharedFrailty`.
    data : table
        A pandas, Polars or PyArrow table, a dict of arrays, or a Dask DataFrame.
    ties : {"efron", "breslow", "exact", "exactp", "exactm"}
        Efron's method is R's default, and Breslow's is Stata's. ``"exact"`` (Stata's ``"exactp"``) is the
        discrete likelihood, and ``"exactm"`` the marginal one.
    tt : callable, or a list or dict of them
        ``f(x, t)`` for the ``tt(x)`` terms. It takes two arrays and works element by element.
    firth : bool
        Penalise the likelihood, so that a level without events has a finite estimate.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B, 34, 187-220.

    Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of the American Statistical
    Association, 72, 557-565.

    Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox Model. Springer.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.CoxPH("Surv(time, status == 2) ~ age + C(sex)", lung).fit()
    >>> res.hazard_ratios().round(2)
                 hazard_ratio  lower  upper  pvalue
    age                  1.02   1.00   1.04    0.06
    C(sex)[T.2]          0.60   0.43   0.83    0.00
    """

    _specials: ClassVar[tuple[str, ...]] = ("strata", "cluster", "offset", "tt", "frailty", *PENALISED)
    _spec: CoxSpecification
    _results_class = CoxResults

    def __init__(
        self, formula: str, data: TableLike, *, ties: str = "efron", tt: UserObject = None, firth: bool = False,
        weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
        subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        method = Method.read(ties, firth)
        if is_dask(data):
            scan = Scan.of(formula, data, options, self._formula_support(), by_risk_set=True)
            self._spec = specify_on_partitions(formula, scan, method, tt)
            return
        frame = self._read(formula, data, options)
        law = read_law(frame)
        self._spec = specify_frailty(formula, frame, method, law, tt) if law else specify(formula, frame, method, tt)

    @property
    def ties(self) -> str:
        """How tied events are handled."""
        return self._spec.method.ties

    @property
    def firth(self) -> bool:
        """Whether the likelihood is penalised."""
        return self._spec.method.firth


def open_fit(fields: Fields) -> CoxResults:
    """Return the results in a saved record."""
    return open_results(fields, record.RECORD.read(fields), CoxPH, CoxResults)


def open_frailty_fit(fields: Fields) -> CoxResults:
    """Return the results in the saved record of a fit with a frailty."""
    return open_results(fields, frailty_record.RECORD.read(fields), CoxPH, CoxResults)
