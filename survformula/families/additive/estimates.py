"""An additive fit in the terms of the user's own columns, and each row's influence on it.

The fit works on shifted columns. Write ``dB*`` for the increments of the unshifted ones, and ``T = (Tx, Tz)`` for the
matrix of `rows`, split after column ``q``. For proportional terms ``Tz = 0``, and ``T`` takes in the factor
``exp(-center'theta - offset)``. In each slot, with ``H`` from `state`::

    dB* = T d
    E   = Tz dt          for constant terms       the derivative of dB* with respect to theta, with dB held still
          -dB* center'   for proportional terms
    H*  = Tx H - E                                minus its whole derivative

The *influence* of a row is the derivative of an estimate with respect to the row's weight. With sums over slots::

    on theta:              f = J^-1 sum of (z - P'x) dM
    on dB*:                Tx S^-1 x dM  -  H* f
    on the sum of K dB*:   sum of K Tx S^-1 x dM  -  (sum of K H*) f

``K`` is a diagonal matrix of weights in each slot, which are taken as known. Each sum of ``L W dM`` is computed as
the row's own death less its compensator::

    sum of L W dM = sum of L W dN  -  r sum of Y L W W'd

The robust variance uses both parts. The model-based variance, which is the optional variation of the martingale, uses
the first alone.

References
----------
Martinussen, T. and Scheike, T. H. (2006). *Dynamic Regression Models for Survival Data*. Springer.
"""

from functools import reduce

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.numerics.product_limit import ratio

from . import sweeps
from .solver import Solution


class Unshifted:
    """Increments and their averages, measured from covariates at zero. The fit's offset was centred at ``offset``.

    With another ``center`` than the columns' own, they are measured from that far below the proportional columns' mean.
    """

    def __init__(self, fit: Solution, offset: float = 0.0, center: Array | None = None) -> None:
        """Compute ``T``, which is `unshift`."""
        self.fit = fit
        self.state = fit.state
        self.rows = fit.state.rows
        self.q = fit.state.q
        columns = self.rows.columns
        self.center = columns.center if center is None else center
        with np.errstate(over="ignore"):
            self.unshift = columns.unshift * np.exp(-self.center @ fit.state.theta - offset)
        self._is_identity = np.array_equal(self.unshift, np.eye(self.q))

    def at_mean_event(self) -> "Unshifted":
        """Return the solution measured from the events' mean of the proportional columns and the offset.

        That point moves with a shifted covariate, and stays when rows are split or repeated.
        """
        dead = self.rows.deaths.rows
        share = self.rows.weight[dead] / self.rows.weight[dead].sum()
        return Unshifted(self.fit, -float(share @ self.rows.offset[dead]), -share @ self.rows.W[dead, self.q :])

    @property
    def Tx(self) -> Array:
        """The columns of ``T`` that multiply ``dB``."""
        return self.unshift[:, : self.q]

    @cached_property
    def increments(self) -> Array:
        """``dB* = T d`` in each slot."""
        d = self.state.increments
        if self._is_identity:
            return d
        T = self.unshift[:, : d.shape[1]]
        return d @ T.T

    @cached_property
    def partial_derivative(self) -> Array:
        """``E`` in each slot: the derivative of ``dB*`` with respect to ``theta``, with ``dB`` held still."""
        if self.rows.has_constant_terms:
            Tz = self.unshift[:, self.q :]
            return self.state.gaps[:, None, None] * Tz
        return -self.increments[:, :, None] * self.center

    @cached_property
    def sensitivity(self) -> Array:
        """``H* = Tx H - E`` in each slot: minus the whole derivative of ``dB*`` with respect to ``theta``."""
        return self.Tx @ self.state.sensitivity - self.partial_derivative

    @cached_property
    def maps(self) -> Array:
        """``Tx S^-1`` in each slot: the maps of ``dB*``."""
        return self.Tx @ self.state.inverse

    @cached_property
    def jumps(self) -> Array:
        """``Tx S^-1 x`` for each of the `AdditiveRows.deaths`: what it adds to ``dB*``, without its weight."""
        return self.state.jumps if self._is_identity else self.state.jumps @ self.Tx.T

    def of_own_stratum(self, totals: Array) -> Array:
        """Return, for each time-varying column, the totals of the one stratum it belongs to, or else of all rows.

        ``totals`` has the columns of `AdditiveRows.at_risk`: all rows, and then each stratum.
        """
        stratum = self.rows.columns.only_stratum  # -1 for a column of all the strata
        return totals[:, stratum + 1]

    @cached_property
    def person_time(self) -> Array:
        """The time lived before each usable slot and, in a last row, after the last slot if that is usable."""
        usable = self.state.window.usable
        return self.rows.person_time * np.append(usable, usable[-1])[:, None]

    @cached_property
    def average_weights(self) -> Array:
        """``K = weight at risk / total person-time``, in each slot and for each column."""
        return self.of_own_stratum(self.rows.at_risk * ratio(1.0, self.person_time.sum(axis=0)))

    @cached_property
    def averages(self) -> Array:
        """The sum of ``K dB*`` with those weights: each coefficient's mean over time, weighted by those at risk."""
        return np.einsum("kj,kj->j", self.average_weights, self.increments)

    def coefficients(self) -> Array:
        """Return the averages, and then ``theta``."""
        return np.append(self.averages, self.state.theta)

    def by_row(self, of_deaths: Array) -> Array:
        """Spread values of the `AdditiveRows.deaths` over all the rows, with zeros for the others."""
        out = np.zeros((len(self.rows.W), of_deaths.shape[1]))
        out[self.rows.deaths.rows] = of_deaths
        return out

    def compensators(self, maps: Array) -> Array:
        """Return each row's sum over slots of ``Y r L W W'd``."""
        out = np.zeros((len(self.rows.W), maps.shape[1]))
        sweeps.compensators(self.rows.schedule, maps, self.state.increments, self.rows.W, out)
        return out * self.state.risk[:, None]

    def theta_influence(self, robust: bool) -> Array:
        """Return each row's ``f = J^-1 sum of (z - P'x) dM``; unless ``robust``, with ``dN`` for ``dM``."""
        if not len(self.state.theta):
            return np.zeros((len(self.rows.W), 0))
        scores = self.by_row(self.state.of_deaths(self.state.score_maps))
        if robust:
            scores -= self.compensators(self.state.score_maps)
        J_inverse = self.fit.fixed.covariance
        return scores @ J_inverse.T

    def weighted_jumps(self, weights: Array) -> Array:
        """Return ``K Tx S^-1 x`` for each of the `AdditiveRows.deaths`. ``weights`` has each diagonal of ``K``."""
        weighted = weights.take(self.rows.deaths.slots, axis=0)
        weighted *= self.jumps
        return weighted

    def sum_influence(self, weights: Array, robust: bool) -> Array:
        """Return each row's influence on the sum of ``K dB*``: ``sum of K Tx S^-1 x dM - (sum of K H*) f``.

        ``weights`` has each slot's diagonal of ``K``. Unless ``robust``, ``dN`` stands for ``dM``.
        """
        influence = self.by_row(self.weighted_jumps(weights))
        if robust:
            influence -= self.compensators(weights[:, :, None] * self.maps)
        if len(self.state.theta):
            sum_KH = np.einsum("kj,kjm->jm", weights, self.sensitivity)
            influence -= self.theta_influence(robust) @ sum_KH.T
        return influence

    def shifted_influence(self, K: Array, by_theta: Array, robust: bool) -> Array:
        """Return rows x estimates of influence on ``sum of K'dB + by_theta theta``, for the shifted columns.

        ``K`` is slots x columns x estimates, and ``by_theta`` has a row for each estimate.
        """
        state, slots = self.state, self.rows.deaths.slots
        influence = self.by_row(reduce(np.add, (K[slots, j] * jump[:, None] for j, jump in enumerate(state.jumps.T))))
        if robust:
            influence -= self.compensators(K.mT @ state.inverse)
        if len(state.theta):
            influence += self.theta_influence(robust) @ (by_theta.T - np.einsum("kje,kjm->me", K, state.sensitivity))
        return influence

    def expected(self) -> Array:
        """Return each row's expected number of events in the usable slots: ``r W' (sum of Y d)``."""
        d = self.state.increments
        W = self.rows.W[:, : d.shape[1]]
        return self.state.risk * np.einsum("ij,ij->i", self.rows.risksets.totals(d), W)
