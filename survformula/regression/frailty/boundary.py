"""Estimates that end in ``log(theta)``, one for each level, and the ordinary outcome that a ``theta`` is zero."""

from dataclasses import replace

import numpy as np

from survformula._typing import Array
from survformula.numerics.newton import Estimate

FIRST_LOG_THETA = float(np.log(0.5))
LEAST_LOG_THETA = -18.0  # below this a frailty changes nothing but rounding error
LOG_OF_ZERO = 2 * LEAST_LOG_THETA


def better_than_none(estimate: Estimate, without: Estimate) -> bool:
    """Say whether a fit found a positive variance, or else is unfinished."""
    if estimate.params[-1] < LEAST_LOG_THETA or estimate.infinite[-1] < 0:
        return False
    return estimate.loglik > without.loglik + 1e-11 * abs(without.loglik) or not estimate.converged


def at_zero(without: Estimate) -> Estimate:
    """Return a fit without frailty as one whose log variance is minus infinity."""
    return replace(
        without,
        params=np.append(without.params, LOG_OF_ZERO),
        covariance=np.pad(without.covariance, (0, 1)),
        estimable=np.append(without.estimable, True),
        infinite=np.append(without.infinite, -1),
    )


def variances(log_theta: Array) -> Array:
    """Return each ``theta``."""
    return np.where(log_theta < LEAST_LOG_THETA, 0.0, np.exp(log_theta))


def natural(params: Array, n_levels: int = 1) -> Array:
    """Return the parameters with each ``theta`` in place of its log."""
    return np.append(params[:-n_levels], variances(params[-n_levels:]))


def natural_slopes(params: Array, n_levels: int = 1) -> Array:
    """Return the derivative of each element of `natural`."""
    return np.append(np.ones(len(params) - n_levels), variances(params[-n_levels:]))
