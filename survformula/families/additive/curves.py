"""The cumulative coefficients as plain arrays, which predict without the fitted rows.

Let ``t_k`` be the last slot at or before ``t``, and ``A(t)`` the sum of the increments ``d`` up to ``t``. Constant
terms act between the slots too, where ``dB = -P theta dt``, with the ``P`` of the next slot. So::

    A(t)      = A(t_k) + (t - t_k) F theta       F = (-P, I), one above the other; without constant terms, zero
    cumhaz(t) = r W'A(t)

Its variance is ``gradient' V gradient``, by the delta method. ``V`` is the covariance of ``(B(t_k), theta)``, and with
``clock`` the sum of ``dt`` up to ``t_k`` the gradient is::

    constant terms:       (x,    clock z + (t - t_k) F'W)
    proportional terms:   (r x,  cumhaz(t) z)

References
----------
Martinussen, T. and Scheike, T. H. (2006). *Dynamic Regression Models for Survival Data*. Springer.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import Matrix, dense
from survformula.numerics.cumulative import BaselineTerms, Cumulative, Linearised, RiskKey

from .rows import Columns
from .state import AdditiveState

_CELLS_PER_CHUNK = 2**21
_ROUNDING = 1e-12  # a curve within this share of a value has reached it


@dataclass
class AdditiveCurves:
    """The predictor of an additive fit: ``A`` at the origin and at each slot. Nothing is known after ``horizon``."""

    columns: Columns
    times: Array
    values: Array  # A at each of the times
    clock: Array  # the time over which constant terms have acted by then
    slopes: Array  # F from then until the next time
    theta: Array
    offset: float
    horizon: float
    covariance: Array | None = None  # V at each slot; see `Influence.joint_covariance`
    monotone: bool = False  # whether a cumulative hazard is replaced by its highest value so far
    is_uninformed: Callable[[Array], Array] | None = None  # marks the rows of a design whose curves have no variance

    @classmethod
    def of(cls, state: AdditiveState, offset: float) -> "AdditiveCurves":
        """Accumulate a fit whose offset was centred at ``offset``."""
        rows = state.rows
        d = state.increments
        return cls(
            columns=rows.columns,
            times=np.append(rows.origin, rows.risksets.slots.time),
            values=np.vstack([np.zeros(d.shape[1]), d.cumsum(axis=0)]),
            clock=np.append(0, state.gaps.cumsum()),
            slopes=_slopes_between_slots(state),
            theta=state.theta,
            offset=offset,
            horizon=_horizon(state),
        )

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """Return the place ``k`` of each ``t_k`` in `times`, and ``t - t_k``. Both are zero before the origin."""
        k = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        return k, np.maximum(times - self.times[k], 0)

    def at(self, times: Array) -> Array:
        """Return ``A(t) = A(t_k) + (t - t_k) F theta`` at any times, or NaN after the horizon."""
        k, elapsed = self._locate(times)
        n_constant = self.slopes.shape[2]
        slope = self.slopes[k] @ self.theta[:n_constant]
        A = self.values[k] + elapsed[..., None] * slope
        return np.where(times[..., None] <= self.horizon, A, np.nan)

    def _covariates(self, X: Array, offset: Array) -> tuple[Array, Array]:
        """Return ``r W``, in as many columns as ``A`` has, and ``z``, for rows of the design."""
        W = self.columns.shifted(X)
        z = W[:, self.columns.q :]
        if not self.columns.is_proportional:
            return W, z
        x = W[:, : self.columns.q]
        r = np.exp(z @ self.theta + offset - self.offset)
        return x * r[:, None], z

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return ``r W'A(t)`` for each row at its own row of ``times``. The strata are among the columns of ``X``."""
        rW, z = self._covariates(X, offset)
        cumhaz = np.einsum("ia,ita->it", rW, self.at(times))
        if self.monotone:
            peaks = self._peak_times(rW, times, cumhaz)
            return replace(self, monotone=False).cumulative(X, offset, strata, peaks, errors)
        if not errors:
            return Cumulative(cumhaz)
        k, elapsed = self._locate(times)
        by_B, by_theta = self._gradients(rW, z, cumhaz, k, elapsed)
        if self.is_uninformed is not None:
            by_B[self.is_uninformed(X)] = np.nan
        return Cumulative(cumhaz, by_theta, BaselineTerms(k[:, :, None] - 1, by_B[:, :, None]))

    def _gradients(self, rW: Array, z: Array, cumhaz: Array, k: Array, elapsed: Array) -> tuple[Array, Array]:
        """Return the gradients of ``cumhaz`` by ``B(t_k)`` and by ``theta``, each as rows x times x parameters."""
        is_after_origin = k > 0  # at the origin B is zero, without error
        by_B = rW[:, None, : self.columns.q] * is_after_origin[:, :, None]
        if self.columns.is_proportional:
            by_theta = cumhaz[:, :, None] * z[:, None, :]
        else:
            since_slot = np.einsum("it,ia,itam->itm", elapsed, rW, self.slopes[k])
            by_theta = self.clock[k][:, :, None] * z[:, None, :] + since_slot
        return by_B, by_theta

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them.

        The baseline's values are ``B(t_k)``, and the parameters are ``theta``.
        """
        rW, z = self._covariates(X, offset)
        cumhaz = rW @ self.at(times).T
        k, elapsed = self._locate(times)

        def gradient_of_sum(A: Array) -> Array:
            total = A.T @ rW
            by_B = total[:, : self.columns.q] * (k > 0)[:, None]
            if self.columns.is_proportional:
                return np.hstack([by_B, (A * cumhaz).T @ z])
            since_slot = np.einsum("t,ta,tam->tm", elapsed, total, self.slopes[k])
            return np.hstack([by_B, self.clock[k][:, None] * (A.T @ z) + since_slot])

        return Linearised(cumhaz, gradient_of_sum, self.columns.q)

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart.

        Each column has a curve of its own.
        """
        return RiskKey(offset, dense(X))

    def slots_at(self, times: Array) -> Array:
        """Return, in a column, the last slot at or before each time, or -1."""
        return self._locate(times)[0][:, None] - 1

    def _whole_curves(self, rW: Array) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of the rows, with their cumulative hazards at all of `times`."""
        chunk_size = max(_CELLS_PER_CHUNK // len(self.times), 1)
        for first in range(0, len(rW), chunk_size):
            rows = slice(first, first + chunk_size)
            yield rows, rW[rows] @ self.values.T

    def _peak_times(self, rW: Array, times: Array, cumhaz: Array) -> Array:
        """Return, for each time ``t``, the slot at which the curve was highest so far, or ``t`` if it is no lower."""
        k, _ = self._locate(times)
        # The zero of a curve is placed just before the origin, since there can be deaths at the origin itself.
        moments = np.append(np.nextafter(self.times[0], -np.inf), self.times[1:])
        peaks = times.copy()
        for rows, curves in self._whole_curves(rW):
            is_record = curves == np.maximum.accumulate(curves, axis=1)
            latest_record = np.maximum.accumulate(is_record * np.arange(len(moments)), axis=1)
            peak = np.take_along_axis(latest_record, k[rows], 1)
            was_higher = np.take_along_axis(curves, peak, 1) > cumhaz[rows]
            peaks[rows] = np.where(was_higher, moments[peak], times[rows])
        return peaks

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return the first of the fit's times at which each row's cumulative hazard reaches a value, or NaN."""
        rW, _ = self._covariates(X, offset)
        found = np.full(len(X), np.nan)
        for rows, curves in self._whole_curves(rW):
            reached = curves >= cumhaz[rows, None] * (1 - _ROUNDING)
            found[rows] = np.where(reached.any(axis=1), self.times[reached.argmax(axis=1)], np.nan)
        return found


def _slopes_between_slots(state: AdditiveState) -> Array:
    """Return ``F = (-P, I)`` from the origin and from each slot. It is zero after the last, and before one unusable."""
    n_slots, n_increments = state.increments.shape
    if not state.rows.has_constant_terms:
        return np.zeros((n_slots + 1, n_increments, 0))
    p = len(state.theta)
    dt = np.where(state.gaps > 0, state.gaps, 1)
    F = np.zeros((n_slots + 1, n_increments, p))
    F[:-1, : state.q] = -state.sensitivity / dt[:, None, None]  # the sensitivity is P dt
    F[:-1, state.q :] = np.eye(p) * state.window.usable[:, None, None]
    return F


def _horizon(state: AdditiveState) -> float:
    """Return the time of the last usable slot if there are deaths after it, and otherwise ``max_time``."""
    rows = state.rows
    last = np.flatnonzero(state.window.usable)[-1]
    has_later_deaths = rows.risksets.deaths(rows.weight)[last + 1 :].any()
    return float(rows.risksets.slots.time[last]) if has_later_deaths else rows.max_time
