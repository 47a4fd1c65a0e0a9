"""The errors of a Cox model's mean curve.

Its gradient is ``c[s]`` by the baseline's ``cumhaz`` in each stratum ``s``, and ``v`` by the parameters. In the symbols
of `baseline`, the increments are independent of each other and of the coefficients, so::

    at one time:         sum over strata of c[s]^2 variance[s]  +  v' C v
    summed over times:   sum over slots of K^2 (increment of variance)  +  (sum of v)' C (sum of v)

where ``K`` is the sum of ``c[s]`` over the times from that slot on. Under a survey design they are not independent.
With a row's influence ``e`` on the sum of ``K`` times the increments, as in `survey_baseline`, the variance is then::

    var(e)  +  2 cov(e, phi)' v  +  v' C v
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.regression.adjusted.means import ParameterErrors

from .baseline import CoxBaseline
from .survey_baseline import BaselineInfluence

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
class RobustMeanErrors:
    """`MeanErrors` by the module's third formula. The ``influence`` needs the rows, so is found when it is wanted."""

    plain: CoxMeanErrors
    influence: Callable[[], BaselineInfluence]

    def at_each_time(self, gradient: Array, times: Array) -> Array:
        """At one time, ``K`` is ``c`` in every slot so far. A single baseline has kept its variance and covariance."""
        (c, v), baseline = self.plain.split(gradient), self.plain.baseline
        slots = baseline.slots
        if baseline.n_strata == 1 and baseline.covariance is not None:
            cross = 2 * np.sum(c * v * baseline.covariance[slots.last_up_to(times)], axis=1)
            return self.plain.at_each_time(gradient, times) + cross
        influence, added = self.influence(), np.empty(len(times))
        for first in range(0, len(times), _TIMES_AT_ONCE):
            at = slice(first, first + _TIMES_AT_ONCE)
            added[at] = influence.added_variance(c[at].T[slots.stratum] * (slots.time[:, None] <= times[at]), v[at])
        return added + self.plain.parameters.at_each_time(v, times)

    def of_sum(self, gradient: Array, times: Array) -> float:
        """See `MeanErrors`."""
        c, v = self.plain.split(gradient)
        added = self.influence().added_variance(
            self.plain.by_increment(c, times)[:, None], v.sum(axis=0, keepdims=True)
        )
        return added.item() + self.plain.parameters.of_sum(v, times)
