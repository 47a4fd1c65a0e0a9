"""The Cox proportional hazards model."""

from functools import cached_property
from typing import Any

import numpy as np

from .._errors import choose
from .._typing import Array
from ..core.cox import CoxRows, PartialLikelihood
from ..core.cox_residuals import CoxState
from ..core.linalg import center_and_reach, independent_columns, solve_positive
from ..core.newton import MAX_ITERATIONS, Estimate, maximize
from ..core.risksets import RiskSets
from ..inference.covariance import Covariance
from ..results.cox import CoxResults
from .base import Model


class CoxPH(Model[CoxResults]):
    """Cox regression: the hazard is ``h0(t) exp(x'b)``, with an unspecified baseline in each stratum.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ C(age) + strata(site) + cluster(id)"``.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    ties : {"efron", "breslow"}
        Efron's method is R's default, and Breslow's is Stata's.
    **options
        ``weights``, ``freq_weights``, ``subset``, ``missing`` and ``timefix``, as for every model.
    """

    _infinite_remedy = "Use firth=True, or merge the level with another."

    def __init__(self, formula: str, data: Any, *, ties: str = "efron", **options: Any) -> None:
        self.ties = choose("ties", ties, ("efron", "breslow"))
        self._load(formula, data, options)

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        return center_and_reach(self._rows.X)

    @cached_property
    def _cox_rows(self) -> CoxRows:
        data = self._rows
        risksets = RiskSets.of(data.start, data.stop, data.event, data.strata)
        offset = np.zeros(len(data)) if data.offset is None else data.offset - data.offset.mean()
        return CoxRows(risksets, data.X, self._scaling[0], offset, data.total_weights, data.frequencies)

    @cached_property
    def _likelihood(self) -> PartialLikelihood:
        return PartialLikelihood(self._cox_rows, self.ties == "efron")

    def _estimate(self, start: Array | None, maxiter: int) -> Estimate:
        zero = np.zeros(len(self.exog_names))
        with np.errstate(all="ignore"):
            null = self._likelihood(zero)
        free = independent_columns(null.information, null.magnitude)
        begin = zero if start is None else start * free
        estimate = maximize(self._likelihood, begin, self._scaling[1], maxiter, free, null if start is None else None)
        score = null.gradient[free] @ solve_positive(null.information[np.ix_(free, free)], null.gradient[free])
        estimate.extra.update(llnull=null.loglik, score=float(score))
        return estimate

    def _estimate_columns(self, columns: Array) -> Estimate:
        """Fit the model that has these columns alone."""
        return maximize(self._likelihood, np.zeros(len(columns)), self._scaling[1], MAX_ITERATIONS, columns)

    def _scores(self, estimate: Estimate) -> Array:
        return CoxState.at(self._likelihood, estimate.params).score()

    def _results(self, estimate: Estimate, covariance: Covariance) -> CoxResults:
        return CoxResults(self, estimate, covariance)
