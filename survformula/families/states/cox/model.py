"""The multi-state Cox model."""

from collections.abc import Mapping, Sequence
from typing import Never

from survformula._typing import ColumnLike, Level, Missing, TableLike
from survformula.families.cox.specification import Method
from survformula.families.states.moves import StateOptions
from survformula.formula.frame import row_options
from survformula.formula.states import States
from survformula.formula.survey.design import SurveyDesign
from survformula.regression.model import Model
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .results import MultiStateResults
from .specification import StatesSpecification


class MultiStateCox(Model[MultiStateResults]):
    """A Cox model for the hazard of each transition. For competing risks, those are the cause-specific hazards.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, cause) ~ age + sex"``, where the event column holds the cause or the state entered.
        ``Surv(start, stop, state)`` gives late entry or several moves. Errors are model-based unless there is
        ``cluster()``, ``weights=`` or ``design=``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    censored, id, state
        As for `AalenJohansen`.
    common : str or list of str, optional
        The terms that have one effect on all the transitions.
    ties, firth
        As for `CoxPH`.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    References
    ----------
    Putter, H., Fiocco, M. and Geskus, R. B. (2007). Tutorial in biostatistics: competing risks and multi-state models.
    Statistics in Medicine, 26, 2389-2430.

    Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox Model. Springer.

    Examples
    --------
    >>> import survformula as sf
    >>> mgus = sf.datasets.load("mgus2")
    >>> mgus["cause"] = mgus.pstat.where(mgus.pstat == 1, 2 * mgus.death)  # 1 is a malignancy, and 2 death without one
    >>> res = sf.MultiStateCox("Surv(ptime, cause) ~ sex", mgus).fit()
    >>> res.hazard_ratios().round(2)
                                       hazard_ratio  lower  upper  pvalue
    sex[T.M]:transition[initial -> 1]          0.94   0.65   1.36    0.75
    sex[T.M]:transition[initial -> 2]          1.26   1.10   1.44    0.00
    """

    _spec: StatesSpecification
    _results_class = MultiStateResults

    def __init__(
        self, formula: str, data: TableLike, censored: Level | None = None, *, id: str | None = None,
        state: str | None = None, common: str | Sequence[str] | None = None, ties: str = "efron", firth: bool = False,
        weights: ColumnLike = None, design: SurveyDesign | None = None, freq_weights: ColumnLike = None,
        subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
        labels: Mapping[str, str] | None = None, **unknown: Never,
    ) -> None:  # fmt: skip
        options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
        method, frame = Method.read(ties, firth), self._read(formula, data, options, States(censored))
        terms = [common] if isinstance(common, str) else list(common or ())
        self._spec = StatesSpecification.of(formula, frame, method, StateOptions(frame.censored, id, state), terms)

    @property
    def ties(self) -> str:
        """How tied events are handled."""
        return self._spec.method.ties


def open_fit(fields: Fields) -> MultiStateResults:
    """Return the results in a saved record."""
    return open_results(fields, record.RECORD.read(fields), MultiStateCox, MultiStateResults)
