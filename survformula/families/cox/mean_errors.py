"""The errors of a Cox model's mean curve.

Its gradient is ``c[s]`` by the baseline's ``cumhaz`` in each stratum ``s``, and ``v`` by the parameters. In the symbols
of `baseline`, the increments are independent of each other and of the coefficients, so::

    at one time:         sum over strata of c[s]^2 variance[s]  +  v' C v
    summed over times:   sum over slots of K^2 (increment of variance)  +  (sum of v)' C (sum of v)

where ``K`` is the sum of ``c[s]`` over the times from that slot on. Under a survey design they are not independent.
With a row's influence ``e`` on the sum of ``K`` times the increments, as in `survey_baseline`, the variance is then::

    var(e)  +  2 cov(e, phi)' v  +  v' C v
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.inference.units import Units
from survformula.inference.variance import RowInfluence, RunningInfluence, variance
from survformula.regression.adjusted.means import ParameterErrors

from .baseline import CoxBaseline

_TIMES_AT_ONCE = 16


@dataclass(frozen=True)
class CoxMeanErrors:
    """See `MeanErrors`."""

    baseline: CoxBaseline
    parameters: ParameterErrors

    def split(self, gradient: Array) -> list[Array]:
        """Return ``c`` and ``v``."""
        return np.hsplit(gradient, [self.baseline.n_strata])

    def _slots(self, times: Array) -> Array:
        """Return times x strata of the last slot so far."""
        strata = np.arange(self.baseline.n_strata)
        return self.baseline.slots.grid_up_to(np.broadcast_to(times, (len(strata), len(times))), strata).T

    def by_increment(self, c: Array, times: Array) -> Array:
        """Return ``K`` in each slot."""
        slots = self.baseline.slots
        return slots.running(np.bincount(self._slots(times).ravel() + 1, c.ravel(), len(slots) + 1)[1:], backward=True)

    def at_each_time(self, gradient: Array, times: Array) -> Array:
        """Return the module's first formula."""
        c, v = self.split(gradient)
        return np.sum(c**2 * self.baseline.variance[self._slots(times)], axis=1) + self.parameters.at_each_time(
            v, times
        )

    def of_sum(self, gradient: Array, times: Array) -> float:
        """Return its second."""
        c, v = self.split(gradient)
        return float(self.by_increment(c, times) ** 2 @ self.baseline.increment_variance) + self.parameters.of_sum(
            v, times
        )


@dataclass(frozen=True)
class SurveyMeanErrors:
    """See `MeanErrors`."""

    plain: CoxMeanErrors
    e: RunningInfluence
    phi: RowInfluence
    units: Units

    def variances(self, K: Array, v: Array) -> Array:
        """Return the module's third formula, for each column of ``K`` and row of ``v``."""
        assert self.phi.transform is not None
        through_coefficients = self.phi.values @ (self.phi.transform @ v.T)
        whole, of_coefficients = (
            np.diag(variance(RowInfluence(each), self.units))
            for each in (self.e.on_sums(K) + through_coefficients, through_coefficients)
        )
        return whole - of_coefficients + self.plain.parameters.at_each_time(v, np.empty(0))

    def at_each_time(self, gradient: Array, times: Array) -> Array:
        """At one time, ``K`` is ``c`` in every slot so far."""
        (c, v), slots = self.plain.split(gradient), self.plain.baseline.slots
        parts = (slice(first, first + _TIMES_AT_ONCE) for first in range(0, len(times), _TIMES_AT_ONCE))
        return np.concatenate(
            [self.variances(c[at].T[slots.stratum] * (slots.time[:, None] <= times[at]), v[at]) for at in parts]
        )

    def of_sum(self, gradient: Array, times: Array) -> float:
        """See `MeanErrors`."""
        c, v = self.plain.split(gradient)
        return self.variances(self.plain.by_increment(c, times)[:, None], v.sum(axis=0, keepdims=True)).item()
