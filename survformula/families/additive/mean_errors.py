"""The errors of an additive model's mean curve, whose gradient is by ``B(t_k)`` and ``theta``; see `curves`."""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.inference.variance import RowInfluence, variance
from survformula.numerics.linalg import group_sums

from .cumulative import CurveErrors
from .curves import AdditiveCurves


@dataclass(frozen=True)
class AdditiveMeanErrors:
    """See `MeanErrors`."""

    curves: AdditiveCurves
    errors: CurveErrors

    def at_each_time(self, gradient: Array, times: Array) -> Array:
        """Return ``gradient' V gradient``, with the covariance of each time's slot."""
        assert self.curves.covariance is not None
        return np.einsum("ta,tab,tb->t", gradient, self.curves.covariance[self.curves.slots_at(times)], gradient)

    def of_sum(self, gradient: Array, times: Array) -> float:
        """An increment ``dB`` counts at every later time. After resampling, this is the robust variance."""
        solution, q = self.errors.fit.solution, self.curves.columns.q
        slots = solution.rows.risksets.slots
        K = slots.running(group_sums(gradient[:, :q], self.curves.slots_at(times), len(slots)), backward=True)
        influence = solution.shifted_influence(K, gradient[:, q:].sum(axis=0), self.errors.is_robust)
        return float(variance(RowInfluence(influence), self.errors.units))
