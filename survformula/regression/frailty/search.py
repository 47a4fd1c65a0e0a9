"""The maximum of a likelihood that ends in several log variances, any of which may belong at zero.

A variance that falls below 0.007 and goes on falling is put at zero, and the rest are fitted without it. It stays there
if the likelihood falls as it leaves zero, and otherwise it is fitted again without that bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import EXACT, MAX_ITERATIONS, Accuracy, Estimate, Objective, maximize

FIRST_LOG_THETA = float(np.log(0.5))
LEAST_LOG_THETA = -18.0  # below this a frailty changes nothing but rounding error
LOG_OF_ZERO = 2 * LEAST_LOG_THETA


class Blocks(NamedTuple):
    """The two blocks of a frailty model's parameters, or of the rows and columns of their covariance."""

    fixed: slice  # the coefficients, and those of any baseline
    variances: slice  # one for each level, from the outermost in; the solver has their logs

    @classmethod
    def of(cls, n_levels: int) -> "Blocks":
        """Return the blocks of a model with so many levels, which must be one or more."""
        return cls(slice(None, -n_levels), slice(-n_levels, None))


def at_zero(without: Estimate) -> Estimate:
    """Return a fit without frailty as one whose log variance is minus infinity."""
    return replace(
        without,
        params=np.append(without.params, LOG_OF_ZERO),
        covariance=np.pad(without.covariance, (0, 1)),
        estimable=np.append(without.estimable, True),
        infinite=np.append(without.infinite, -1),
    )


def is_no_better_than_none(estimate: Estimate, without: Estimate) -> bool:
    """Say whether a search has ended at a maximum that is no higher than that of the model without a frailty."""
    return estimate.converged and estimate.loglik <= without.loglik + 1e-11 * abs(without.loglik)


def variances(log_theta: Array) -> Array:
    """Return each variance ``theta``, which is zero below `LEAST_LOG_THETA`."""
    return np.where(log_theta < LEAST_LOG_THETA, 0.0, np.exp(log_theta))


def natural(params: Array, n_levels: int = 1) -> Array:
    """Return the parameters with each ``theta`` in place of its log."""
    block = Blocks.of(n_levels)
    return np.append(params[block.fixed], variances(params[block.variances]))


def natural_slopes(params: Array, n_levels: int = 1) -> Array:
    """Return the derivative of each element of `natural`."""
    return np.append(np.ones(len(params) - n_levels), variances(params[Blocks.of(n_levels).variances]))


_NEARLY_ZERO = -5.0
_NEXT_TO_ZERO = -10.0
_PROFILE_STEPS = 3
_SMALL_GAIN = 0.01  # at which the quadratic approximation gives the rest of the rise


@dataclass(frozen=True)
class VarianceSearch:
    """``objective`` returns the likelihood, given which parameters it must be differentiated by.

    ``reach``, ``farthest`` and ``accuracy`` are as for `maximize`. With one level, the fit ``without`` a frailty may be
    given: it is then the fit at zero, and any other maximum must beat it.
    """

    objective: Callable[[Array], Objective]
    n_levels: int
    reach: Array
    farthest: Array
    accuracy: Accuracy = EXACT
    without: Estimate | None = None

    @property
    def _is_variance(self) -> Array:
        return np.arange(len(self.reach)) >= len(self.reach) - self.n_levels

    def _is_zero(self, params: Array) -> Array:
        return self._is_variance & (params < LEAST_LOG_THETA)

    def maximum(self, start: Array, free: Array, maxiter: int = MAX_ITERATIONS) -> Estimate:
        """Return the estimate. A variance that is not ``free`` stays at its start."""
        params, has_risen, n_iterations = start.copy(), np.zeros(len(start), dtype=bool), 0
        while True:
            is_moving = free & ~self._is_zero(params)
            is_bounded = self._is_variance & is_moving & ~has_risen
            estimate = self._maximize(params, is_moving, is_bounded, maxiter)
            n_iterations += estimate.iterations
            # An infinite coefficient shows by how far it goes, so it starts afresh.
            params = np.where(self._is_variance | (estimate.infinite == 0), estimate.params, start)
            has_fallen = self._is_variance & is_moving & ((estimate.infinite < 0) | self._is_zero(params))
            if has_fallen.any():
                params[has_fallen] = LOG_OF_ZERO
                continue
            if (is_beyond := is_bounded & (estimate.infinite > 0)).any():  # the bound is meant for a falling variance
                has_risen |= is_beyond
                continue
            if maxiter and is_moving[-1] and self.without and is_no_better_than_none(estimate, self.without):
                params[-1], has_risen[-1] = LOG_OF_ZERO, True
                continue
            untried = np.flatnonzero(self._is_zero(params) & free & ~has_risen & (maxiter > 0)).tolist()
            if (rising := next((j for j in untried if self._rises_from_zero(estimate.params, j)), None)) is None:
                infinite = np.where(self._is_zero(params), -1, estimate.infinite)
                return replace(estimate, estimable=free, infinite=infinite, iterations=n_iterations)
            params[rising], has_risen[rising] = _NEARLY_ZERO + 1, True

    def _maximize(self, start: Array, free: Array, is_bounded: Array, maxiter: int) -> Estimate:
        if self.without is not None and self._is_zero(start).any():
            return at_zero(self.without)
        farthest = np.where(is_bounded, -_NEARLY_ZERO, self.farthest)
        return maximize(
            self.objective(free), start, self.reach, maxiter, free, farthest=farthest, accuracy=self.accuracy
        )

    def _rises_from_zero(self, params: Array, j: int) -> bool:
        is_tried = np.arange(len(params)) == j
        with np.errstate(all="ignore"):
            return bool(self.objective(is_tried)(np.where(is_tried, _NEXT_TO_ZERO, params)).gradient[j] > 0)

    def profile(self, estimate: Estimate, level: int) -> Callable[[float], float]:
        """Return the log-likelihood at a level's log variance, maximised over the other parameters."""
        j = len(self.reach) - self.n_levels + level
        free = estimate.estimable & (np.arange(len(self.reach)) != j)
        is_finite = estimate.infinite == 0
        slope = is_finite * estimate.covariance[:, j] / (estimate.covariance[j, j] or 1.0)

        def at(log_theta: float) -> float:
            """Start on the line along which the others move with this variance."""
            change = np.exp(np.minimum(log_theta - estimate.params[j], 1)) - 1
            start = estimate.params + np.clip(slope * change, -1 / self.reach, 1 / self.reach)
            start[j] = log_theta
            close = None if (free & self._is_zero(start)).any() else self._from_close_by(start, free & is_finite)
            return self.maximum(start, free).loglik if close is None else close

        return at

    def _from_close_by(self, params: Array, free: Array) -> float | None:
        """Return the maximum if a few whole Newton steps come close to it."""
        objective = self.objective(free)
        for _ in range(_PROFILE_STEPS):
            with np.errstate(all="ignore"):
                point = objective(params)
            step = invert_positive(point.information, free) @ point.gradient if point.is_finite() else np.nan
            if not (size := np.abs(step * self.reach).max()) < 1:
                return None
            if (gain := np.sum(step * point.gradient)) < _SMALL_GAIN and size < 0.1:
                return float(point.loglik + gain / 2)
            params = params + step
        return None
