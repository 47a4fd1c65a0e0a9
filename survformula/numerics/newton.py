"""The one Newton solver: step halving, collinear columns and infinite estimates.

With ``U`` the gradient of the log-likelihood and ``I`` its information, an iteration is [1]_::

    step   = I^-1 U
    params = params + fraction * step

The fraction starts at 1, or less for a very long step, and is halved until the log-likelihood does not fall. Two
numbers describe a step, and neither depends on the units of the columns::

    size = max over j of |step[j]| reach[j]     the most that one parameter moves a linear predictor
    gain = U' step                              the squared Newton decrement, twice the predicted rise

Near a finite maximum the size shrinks quadratically, and the search ends when it is negligible. Where the likelihood
is monotone [2]_, the gain falls to rounding error while the size does not shrink. The likelihood is then *flat*, and
the parameters that are still moving have infinite estimates.

One outlying value makes a reach vast, so that rounding error looks like movement, and takes most of the information
with it as its row drops out. Such a parameter is told from an infinite one by its variance, which has *settled*.

References
----------
.. [1] Nocedal, J. and Wright, S. J. (2006). Numerical Optimization. Springer.
.. [2] Bryson, M. C. and Johnson, M. E. (1981). The incidence of monotone likelihood in the Cox model.
   Technometrics, 23, 381-383.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from survformula._progress import count_step
from survformula._typing import Array

from .linalg import COLLINEARITY, independent_columns, invert_positive, solve_positive

MAX_ITERATIONS = 100
_MOST_TRIALS = 40  # fractions of one step

# Sizes of steps.
_NEGLIGIBLE_STEP = 1e-8
_DIVERGING_STEP = 5e-3
_SHORT_STEP = 1.0  # along which the likelihood is nearly quadratic
_FIRST_STEP_LIMIT = 8.0

# Changes in the log-likelihood. The noise is the change that rounding error could explain.
_NOISE = 1e-11  # as a share of the log-likelihood
_NEARLY_FLAT = 10  # a gain, in units of noise
_FLAT_IF_STUCK = 1e4  # the same, when no fraction of the step can be taken

# A step is not shrinking if it keeps this share of the previous size.
_STALLED_IF_LARGE = 0.5
_STALLED_IF_SMALL = 0.95
_OVERSHOOT = 0.3  # the downward slope at the end of a step, as a share of the upward slope at its start

# Signs of an infinite estimate.
_MANY_ITERATIONS = 10
_VARIANCE_GROWTH = 1e6  # since the start
_FAR = 5  # from the start, in the linear predictor
_SETTLED = 0.01  # the relative change of a variance over a whole step; towards infinity it grows about e-fold
_UNDETERMINED = 0.01  # see `with_undetermined`


class Point(NamedTuple):
    """A log-likelihood with its gradient and observed information."""

    loglik: float
    gradient: Array
    information: Array
    magnitude: Array | None = None  # the information's diagonal before cancellation; see `independent_columns`

    def is_finite(self) -> bool:
        """Say whether nothing overflowed."""
        return bool(np.isfinite(self.loglik + self.gradient.sum() + self.information.sum()))


def added(points: Iterable[Point]) -> Point:
    """Return the sum of the parts of a log-likelihood."""
    return reduce(_plus, points)


def _plus(one: Point, other: Point) -> Point:
    """Add two points, field by field."""
    return Point(
        loglik=one.loglik + other.loglik,
        gradient=one.gradient + other.gradient,
        information=one.information + other.information,
        magnitude=None if one.magnitude is None or other.magnitude is None else one.magnitude + other.magnitude,
    )


Objective = Callable[[Array], Point]


class Accuracy(NamedTuple):
    """The accuracy of approximate derivatives: a ``fall`` in the objective that means nothing, and a last ``step``."""

    fall: float = 0.0
    step: float = _NEGLIGIBLE_STEP


EXACT = Accuracy()


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where a fit ended. A collinear column has 0 in ``params`` and in ``covariance``."""

    params: Array
    covariance: Array  # model-based
    loglik: float
    estimable: Array
    infinite: Array  # +1 or -1 where the likelihood rises without end, NaN where that leaves no estimate, else 0
    converged: bool = True
    iterations: int = 0
    score_statistic: float = np.nan  # after no iterations, the score test, if the likelihood is concave there

    def limits(self) -> Array:
        """Return the parameters with their limits: infinity where they diverge, NaN where there is none."""
        diverged = np.where(self.infinite == 0, self.params, np.copysign(np.inf, self.infinite))
        return np.where(self.estimable & ~np.isnan(self.infinite), diverged, np.nan)


def with_undetermined(directions: Array, covariance: Array, reach: Array, noise: float) -> Array:
    """Return `Estimate.infinite`, from the directions in which parameters diverge.

    A level that goes to infinity takes its rows out of the likelihood, and so all information on its interactions.
    Those stay finite, but moving a linear predictor by 1 with them changes the likelihood by about
    ``1 / (variance reach^2)``. They are undetermined if that is under a hundred times the ``noise``.
    """
    is_flat = np.abs(np.diag(covariance)) * reach**2 * noise > _UNDETERMINED
    return np.where(is_flat & (directions == 0) & directions.any(), np.nan, directions)


def maximize(
    objective: Objective,
    start: Array,
    reach: Array,
    maxiter: int = MAX_ITERATIONS,
    free: Array | None = None,
    at_start: Point | None = None,
    farthest: Array | float = np.inf,
    accuracy: Accuracy = EXACT,
) -> Estimate:
    """Maximise a log-likelihood.

    ``reach`` is the most that a unit of each parameter can move a linear predictor. Parameters outside
    ``free`` stay at their start; by default those are the ones that are collinear there. A parameter that passes
    ``farthest`` in size, and is still growing, ends the search unconverged and is reported as infinite.

    With ``maxiter=0`` the estimate is the start, and carries the score statistic ``U' I^-1 U`` there.
    """
    with np.errstate(all="ignore"):
        point = objective(start) if at_start is None else at_start
        if not point.is_finite():
            raise FloatingPointError("the log-likelihood is not finite at the starting values")
        if free is None:
            free = independent_columns(point.information, point.magnitude)
        search = _Search(objective, start.astype(float), point, reach, free, accuracy)
        converged = search.run(maxiter, farthest)
        covariance = invert_positive(search.point.information, free)
        infinite = np.zeros(len(start), dtype=int)
        score_statistic = np.nan
        if maxiter:
            infinite = search.divergence(point, covariance)
            if not converged:
                infinite = np.where(search.runs_off(farthest), np.sign(search.params), infinite)
        elif independent_columns(point.information[np.ix_(free, free)]).all():
            score_statistic = float(point.gradient @ covariance @ point.gradient)
    return Estimate(
        params=search.params,
        covariance=covariance,
        loglik=search.point.loglik,
        estimable=free,
        infinite=infinite,
        converged=converged,
        iterations=search.iterations,
        score_statistic=score_statistic,
    )


class _Search:
    """The state of one run of `maximize`."""

    def __init__(
        self, objective: Objective, start: Array, point: Point, reach: Array, free: Array, accuracy: Accuracy
    ) -> None:
        self.objective = objective
        self.accuracy = accuracy
        self.start = start
        self.reach = reach
        self.free = free
        self.block = None if free.all() else np.ix_(free, free)
        self.noise = _NOISE * abs(point.loglik)

        self.params = start
        self.point = point
        self.before_whole_step: Point | None = None  # where the last step that was not shortened began
        self.step = np.zeros(len(start))
        self.size_limit = _FIRST_STEP_LIMIT
        self.iterations = 0
        self.is_flat = False

    def run(self, maxiter: int, farthest: Array | float) -> bool:
        """Iterate, and say whether the likelihood reached its supremum."""
        previous_size = np.inf  # of the last step, if that gained next to nothing
        while True:
            self.step = self._newton_step()
            size = np.abs(self.step * self.reach).max(initial=0.0)
            if size < self.accuracy.step:
                if maxiter > 0:
                    self.params = self.params + self.step
                return True
            gain = float(self.step @ self.point.gradient)
            stalled_share = _STALLED_IF_LARGE if size > _DIVERGING_STEP else _STALLED_IF_SMALL
            if gain <= self.noise and size > stalled_share * previous_size:
                self.is_flat = True
                return True
            if self.iterations >= maxiter or self.runs_off(farthest).any():
                return False
            if not self._line_search(size, gain):
                self.is_flat = bool(gain <= _FLAT_IF_STUCK * self.noise)
                return self.is_flat
            previous_size = size if gain <= _NEARLY_FLAT * self.noise else np.inf

    def runs_off(self, farthest: Array | float) -> Array:
        """Say which parameters are beyond ``farthest`` in size, and still growing."""
        return (np.abs(self.params) > farthest) & (self.step * self.params > 0)

    def _newton_step(self) -> Array:
        """Return ``I^-1 U`` for the free parameters, and zero for the others."""
        if self.block is None:
            return solve_positive(self.point.information, self.point.gradient)
        step = np.zeros(len(self.params))
        step[self.free] = solve_positive(self.point.information[self.block], self.point.gradient[self.free])
        return step

    def _line_search(self, size: float, gain: float) -> bool:
        """Take a fraction of the step that does not lower the likelihood, and say whether there was one."""
        fraction = min(1.0, self.size_limit / size)
        if fraction < 1:
            self.size_limit *= 2  # so that a distant maximum is still reached in few steps
        least_loglik = self.point.loglik - self.noise / 10 - self.accuracy.fall
        for _ in range(_MOST_TRIALS):
            trial = self.objective(self.params + fraction * self.step)
            if not (trial.loglik >= least_loglik and trial.is_finite()):
                fraction /= 2
                continue
            if fraction == 1 and size < _SHORT_STEP:
                # Where the information understates the curvature, as under a penalty, whole steps would zigzag. The
                # slope along the step goes from ``gain`` to ``end_slope``, so go to the zero of its secant.
                end_slope = trial.gradient @ self.step
                if end_slope < -_OVERSHOOT * gain:
                    fraction = float(gain / (gain - end_slope))
                    continue
            if fraction == 1:
                self.before_whole_step = self.point
            self.params = self.params + fraction * self.step
            self.point = trial
            self.iterations += 1
            count_step()
            return True
        return False

    def divergence(self, at_start: Point, covariance: Array) -> Array:
        """Return the direction in which each estimate diverges; see `Estimate.infinite`.

        A parameter diverges if it is still moving where the likelihood is flat. Near the limit its information is all
        rounding error, and so may its step be; it then shows by having gone far while its variance grew vastly.
        """
        if not self.is_flat and self.iterations < _MANY_ITERATIONS:
            return np.zeros(len(self.params), dtype=int)
        is_moving = self.is_flat & (np.abs(self.step) * self.reach > _DIVERGING_STEP)
        travelled = self.params - self.start
        is_far = np.abs(travelled) * self.reach > _FAR
        first_variance = np.diag(invert_positive(at_start.information, self.free))
        has_lost_information = np.diag(covariance) > _VARIANCE_GROWTH * first_variance
        directions = np.where(has_lost_information & is_far, np.sign(travelled), np.sign(self.step) * is_moving)
        if not directions.any():
            return directions
        is_settled = self._has_settled(np.diag(covariance))
        infinite = with_undetermined(np.where(is_settled, 0, directions), covariance, self.reach, self.noise)
        return np.where(is_settled, 0, infinite)

    def _has_settled(self, variance: Array) -> Array:
        """Say which variances are more than rounding error, and have not changed since before the last whole step."""
        if self.before_whole_step is None:
            return np.zeros(len(variance), dtype=bool)
        earlier = np.diag(invert_positive(self.before_whole_step.information, self.free))
        magnitude = np.diag(self.point.information) if self.point.magnitude is None else self.point.magnitude
        is_accurate = (magnitude > 0) & (COLLINEARITY * magnitude * variance < 1)
        return is_accurate & (np.abs(variance - earlier) < _SETTLED * variance)
