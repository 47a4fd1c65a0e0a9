"""Events ``D`` and person-time ``T`` by group and interval, and the variance of their ratio.

For independent rows of equal weight, ``D`` is Poisson and ``var log(D / T) = 1 / D``. Otherwise the variance is that of
a row's influence on the log rate, ``(dN - t D / T) / D``, where it spends the time ``t`` in the cell.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survformula._typing import Array
from survformula.families.curves.groups import Groups
from survformula.formula.cuts import Intervals
from survformula.inference.influence import SparseInfluence
from survformula.inference.uncertainty import Inference, Statistic
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import person_periods


@dataclass(frozen=True, eq=False)
class PersonTime:
    """``dN`` and ``t`` are rows x cells, where the cells are each group's intervals in turn."""

    dN: sparse.csr_array
    t: sparse.csr_array
    weights: Array
    n_intervals: int
    inference: Inference

    @classmethod
    def of(cls, groups: Groups, intervals: Intervals, entry: Array, stop: Array) -> "PersonTime":
        """Share out each row's follow-up among the intervals."""
        data, edges = groups.data, intervals.edges
        first, last = np.searchsorted(edges[1:], entry, side="right"), intervals.of(stop)
        row, interval = person_periods(first, last, n_columns=2)
        time = np.minimum(stop[row], edges[interval + 1]) - np.maximum(entry[row], edges[interval])
        n_intervals = len(edges) - 1
        at, shape = (row, groups.codes[row] * n_intervals + interval), (len(data), len(groups.labels) * n_intervals)
        events = sparse.csr_array((1.0 * (data.event[row] & (interval == last[row])), at), shape)
        return cls(events, sparse.csr_array((time, at), shape), data.total_weights, n_intervals, groups.inference)

    @property
    def D(self) -> Array:
        """The weighted events in each cell."""
        return self.weights @ self.dN

    @property
    def T(self) -> Array:
        """The weighted person-time."""
        return self.weights @ self.t

    def log_rate_variance(self) -> Array:
        """Return the variance of each cell's log rate; NaN without events."""
        rates = self.D / self.T
        return self._variance_of(
            sparse.eye_array(len(rates), format="csr"), lambda weights: self._rates(weights) / rates
        )

    def log_ratio_variance(self) -> Array:
        """Return the variance of the log ratio of each later group's rate to the first group's, in each interval."""
        n_cells, K = self.dN.shape[1], self.n_intervals
        of_first = sparse.hstack([sparse.eye_array(K)] * (n_cells // K - 1))
        contrasts = sparse.csr_array(sparse.vstack([-of_first, sparse.eye_array(n_cells - K)]))
        return self._variance_of(contrasts, lambda weights: np.log(self._rates(weights)) @ contrasts)

    def _rates(self, weights: Array) -> Array:
        return (weights @ self.dN) / (weights @ self.t)

    def _variance_of(self, contrasts: sparse.csr_array, refit: Callable[[Array], Array]) -> Array:
        """Return the variance of each column's combination of the log rates."""
        D, T = self.D, self.T
        has_no_log = ((D == 0) | (T == 0)) @ abs(contrasts) > 0

        def influence() -> SparseInfluence:
            return SparseInfluence(sparse.csr_array(self.dN * ratio(1.0, D) - self.t * ratio(1.0, T)), contrasts)

        variance = self.inference.variance(Statistic(influence, lambda: ratio(1.0, D) @ contrasts**2, refit))
        return np.where(has_no_log, np.nan, variance)
