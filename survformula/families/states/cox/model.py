"""The multi-state Cox model."""

from collections.abc import Sequence

from survformula._typing import Array, Level, Option, TableLike
from survformula.families.cox.specification import Method
from survformula.families.states.moves import StateOptions
from survformula.formula.states import States
from survformula.inference.covariance import Covariance
from survformula.regression.model import Model
from survformula.regression.results import open_results
from survformula.storage.records import Fields

from . import record
from .fit import StatesFit
from .results import MultiStateResults
from .specification import StatesSpecification


class MultiStateCox(Model[StatesFit, MultiStateResults]):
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
    **options
        The usual ``weights``, ``design``, ``freq_weights``, ``subset``, ``missing``, ``timefix`` and ``labels``.
    """

    _spec: StatesSpecification

    def __init__(
        self, formula: str, data: TableLike, censored: Level | None = None, *, id: str | None = None,
        state: str | None = None, common: str | Sequence[str] | None = None, ties: str = "efron", firth: bool = False,
        **options: Option,
    ) -> None:  # fmt: skip
        method, frame = Method.read(ties, firth), self._read(formula, data, options, States(censored))
        terms = [common] if isinstance(common, str) else list(common or ())
        self._spec = StatesSpecification.of(formula, frame, method, StateOptions(frame.censored, id, state), terms)

    @property
    def ties(self) -> str:
        """How tied events are handled."""
        return self._spec.method.ties

    def _fit(self, start: Array | None, maxiter: int) -> StatesFit:
        return StatesFit.of(self._spec, start, maxiter)

    def _results(self, fit: StatesFit, covariance: Covariance) -> MultiStateResults:
        return MultiStateResults(self, fit, covariance)


def open_fit(fields: Fields) -> MultiStateResults:
    """Return the results in a saved record."""
    return open_results(fields, record.read(fields), MultiStateCox)
