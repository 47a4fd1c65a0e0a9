"""Refits from the estimate of the whole sample, for resampling.

Under a replicate's weights some columns may be *lost*: collinear with the *free* ones. With ``I`` the information::

    X_lost = X_free B,    where B = I[free, free]^-1 I[free, lost]

The fit without them estimates ``b_free + B b_lost``. So a free coefficient keeps its meaning only if its row of ``B``
is zero, and the others are reported as NaN.
"""

import numpy as np

from survformula._typing import Array

from .linalg import independent_columns, solve_positive
from .newton import Estimate, Objective, Point, maximize

_NEGLIGIBLE_ALIAS = 1e-6  # an entry of B, when both columns are scaled to a reach of 1


def warm_start(full: Estimate, cold: Array | float = 0.0) -> Array:
    """Return where a refit starts. An infinite estimate is no guide, so then all start ``cold``."""
    if full.infinite.any():
        return np.where(full.estimable, cold, 0.0)
    return full.params


def identified(point: Point, candidates: Array, reach: Array) -> tuple[Array, Array]:
    """Return the columns that can be fitted, and the columns that keep the meaning they had in the whole sample.

    They differ when a reference level vanishes: one more level is dropped, and the rest are measured from that.
    """
    information = point.information
    columns = np.flatnonzero(candidates)
    magnitude = None if point.magnitude is None else point.magnitude[columns]
    free = candidates.copy()
    free[columns] = independent_columns(information[np.ix_(columns, columns)], magnitude)
    lost = candidates & ~free
    same = free.copy()
    if lost.any():
        B = solve_positive(information[np.ix_(free, free)], information[np.ix_(free, lost)])
        is_aliased = np.abs(B) * reach[free, None] > _NEGLIGIBLE_ALIAS * reach[lost]
        same[free] = ~is_aliased.any(axis=1)
    return free, same


def refit(objective: Objective, start: Array, full: Estimate, reach: Array, design: Point | None = None) -> Array:
    """Return the new estimates: infinite where they diverge, and NaN where they are lost or the fit fails.

    Collinearity is judged on ``design`` if that is given, as it must be where the likelihood is not concave.
    """
    try:
        with np.errstate(all="ignore"):
            point = objective(start)
            free, same = identified(point if design is None else design, full.estimable, reach)
            estimate = maximize(objective, start, reach, free=free, at_start=point)
    except (FloatingPointError, np.linalg.LinAlgError):
        return np.full(len(start), np.nan)
    return np.where(same & estimate.converged, estimate.limits(), np.nan)
