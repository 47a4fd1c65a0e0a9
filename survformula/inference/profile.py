"""Profile-likelihood confidence limits."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize

from survformula._typing import Array
from survformula.numerics.newton import Estimate, Objective, maximize

from .hypotheses import critical_value

# A limit that would move a linear predictor farther than this is taken to be infinite.
_FARTHEST = 300.0
_FARTHEST_IF_FINITE = 1e12  # a finite estimate has finite limits, at which an outlying row may be very far out


def profile_limits(objective: Objective, estimate: Estimate, reach: Array, alpha: float) -> Array:
    """Return, for each parameter, where the likelihood maximised over the others has fallen by ``z^2 / 2``."""
    limits, z = np.full((len(estimate.params), 2), np.nan), critical_value(alpha)
    for j in np.flatnonzero(estimate.estimable).tolist():
        limits[j] = [_limit(objective, estimate, reach, j, side, z) for side in (-1, 1)]
    return limits


def _limit(objective: Objective, estimate: Estimate, reach: Array, j: int, side: int, z: float) -> float:
    if estimate.infinite[j] == side:
        return side * np.inf
    others = estimate.estimable & (np.arange(len(reach)) != j)

    def excess(distance: float) -> float:
        """The root of the deviance is nearly straight in the distance, so few fits find where it is z."""
        start = np.where(estimate.infinite == 0, estimate.params, 0.0)
        start[j] = estimate.params[j] + side * distance
        try:
            loglik = maximize(objective, start, reach, free=others).loglik if distance else estimate.loglik
        except FloatingPointError:
            return 1e3
        return np.sqrt(max(2 * (estimate.loglik - loglik), 0)) - z

    near, far = 0.0, min(1.1 * z * np.sqrt(estimate.covariance[j, j]), 8 / reach[j])
    while excess(far) < 0:
        near, far = far, 2 * far
        if near * reach[j] > (_FARTHEST_IF_FINITE if estimate.infinite[j] == 0 else _FARTHEST):
            return side * np.inf
    return estimate.params[j] + side * optimize.brentq(excess, near, far, xtol=1e-9 * far)


def variance_limits(
    profile: Callable[[float], float],
    theta: float,
    se: float,
    loglik: float,
    at_zero: float,
    alpha: float,
    largest: float,
) -> list[float]:
    """Return limits for a variance, given the profile likelihood of its log. The lower one may be zero.

    An upper one beyond ``largest`` is infinite.
    """
    z, centre = critical_value(alpha), np.sqrt(theta)

    @cache
    def excess(sd: float) -> float:
        """The root of the deviance is nearly straight in the standard deviation."""
        try:
            value = loglik if sd == centre else at_zero if sd < 1e-4 else profile(2 * np.log(sd))
        except FloatingPointError:
            return 1e3
        return np.sqrt(max(2 * (loglik - value), 0)) - z

    def limit(side: int) -> float:
        step, end = min(1.05 * z * se / (2 * centre), 1.0) if theta else 0.3, 0.9999 * np.sqrt(largest)
        near, far = centre, float(np.clip(centre + side * step, 0, end))
        while excess(far) < 0:
            if far == end:
                return np.inf
            near, far = far, float(np.clip(2 * far - centre, 0, end))
        return optimize.brentq(excess, near, far, xtol=1e-6) ** 2

    return [0.0 if excess(0.0) <= 0 else limit(-1), limit(1)]
