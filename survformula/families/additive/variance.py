"""The covariance of the cumulative coefficients, and random draws of their errors.

A *unit* is a row or a cluster, and units are independent. With sums over a unit's rows, and the symbols of `state`::

    e(k) = sum over the slots up to k of w S^-1 x dM      its influence on B(k), if theta were known
    f    = J^-1 sum over all slots of w (z - P'x) dM      its influence on theta

Its whole influence on ``B(k)`` is ``e(k) - Hc(k) f``, where ``Hc(k)`` is the sum of ``H`` up to slot ``k``. So with
``Vee``, ``Vef`` and ``Vff`` the sums over units of ``e e'``, ``e f'`` and ``f f'``::

    var(theta)    = Vff
    cov(B, theta) = Vef - Hc Vff
    var(B)        = Vee - Hc Vef' - Vef Hc' + Hc Vff Hc'
                  = Vee - Hc Vef' - cov(B, theta) Hc'

That is the robust variance. The model-based one has ``dN`` in place of ``dM``, and each row is its own unit; without
fixed terms it is Aalen's sum over the deaths of ``w^2 S^-1 x x' S^-1``.

To simulate the error of a whole curve, each unit's influence is multiplied by a standard normal factor ``g``, and
the products are added up (Lin, Wei and Ying).

References
----------
Aalen, O. O. (1989). A linear regression model for the analysis of life times. *Statistics in Medicine* 8, 907-925.

Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of martingale-based residuals.
*Biometrika* 80, 557-572.

Martinussen, T. and Scheike, T. H. (2006). *Dynamic Regression Models for Survival Data*. Springer.
"""

from dataclasses import replace

import numpy as np

from survformula._caching import cached_property
from survformula._errors import check_size
from survformula._typing import Array
from survformula.numerics.linalg import group_sums

from .estimates import Unshifted
from .rows import weighted_sums
from .squares import column_pairs, running_squares
from .sweeps import Schedule, running_grams

_SMALL_SWEEP = 10**6  # rows x slots that take less time than loading a kernel
_SLOT_OVERHEAD = 2000  # the cost of a slot's calls to NumPy, in rows


class Influence:
    """The influence of independent units. Row ``i`` belongs to ``unit[i]``.

    ``weight`` is the ``w`` that multiplies each ``dM``. A row that stands for ``n`` independent units has its weight
    divided by ``sqrt(n)``, so that its square counts ``n`` times.
    """

    def __init__(self, fit: Unshifted, unit: Array, weight: Array, robust: bool) -> None:
        """Keep the two parts of each row's ``w dM = w dN - Y w r W'd``. Unless ``robust``, the second is zero."""
        self.fit = fit
        self.state = fit.state
        self.rows = fit.rows
        self.unit = unit
        self.n_units = int(unit.max()) + 1
        self.weight = weight
        self.robust = robust
        self._w_dN = weight * fit.rows.risksets.event
        self._w_r = weight * fit.state.risk if robust else np.zeros(len(weight))

    @cached_property
    def theta(self) -> Array:
        """``f``: each unit's influence on ``theta``."""
        return group_sums(self.fit.theta_influence(self.robust) * self.weight[:, None], self.unit, self.n_units)

    def multiplied(self, maps: Array, factors: Array) -> Array:
        """Return, in each slot, the sum over rows of ``w L W dM g'``. ``factors`` has a row ``g`` for each unit."""
        return self.state.multiplied(maps, self._w_dN, self._w_r, self.unit, factors)

    def drawn_increments(self, factors: Array) -> Array:
        """Return slots x columns x draws of the error of the unshifted increments ``dB*`` of `estimates`.

        That is the sum over rows of ``w Tx S^-1 x dM g'``, less ``H*`` times the sum over units of ``f g'``.
        """
        draws = self.multiplied(self.fit.maps, factors)
        if len(self.state.theta):
            theta_draws = self.theta.T @ factors
            draws -= self.fit.sensitivity @ theta_draws
        return draws

    def joint_covariance(self) -> Array:
        """Return, in each slot, the covariance matrix of ``(B, theta)``, where ``B`` is that of the shifted columns."""
        Vee = self._squares()
        if not len(self.state.theta):
            return Vee
        f = self.theta
        Vef = self.multiplied(self.state.inverse, factors=f).cumsum(axis=0)
        Vff = f.T @ f
        Hc = self.state.sensitivity.cumsum(axis=0)
        cov_B_theta = Vef - Hc @ Vff
        var_B = Vee  # updated in place, as it is large
        var_B -= Hc @ Vef.mT + cov_B_theta @ Hc.mT
        var_theta = np.broadcast_to(Vff, (len(var_B), *Vff.shape))
        return np.block([[var_B, cov_B_theta], [cov_B_theta.mT, var_theta]])

    def joint_products(self, others: Array) -> Array:
        """Return, in each slot, the sum over units of the influence on ``(B, theta)`` times a row of ``others``."""
        with_theta = self.theta.T @ others
        with_B = self.multiplied(self.state.inverse, others) - self.state.sensitivity @ with_theta
        return np.hstack([with_B.cumsum(axis=0), np.broadcast_to(with_theta, (len(with_B), *with_theta.shape))])

    def _squares(self) -> Array:
        """Return ``Vee`` in each slot: the covariance that ``B`` would have if ``theta`` were known."""
        q = self.state.q
        out = np.zeros((len(self.rows.gaps), q, q))
        if not self.robust:
            return self._squares_of_deaths(out)
        pairs = column_pairs(q, self.state.increments.shape[1])
        if self._is_quicker_slot_by_slot(len(pairs)):
            return self._squares_slot_by_slot(out)
        return self._squares_from_states(pairs, out)

    def _is_quicker_slot_by_slot(self, n_pairs: int) -> bool:
        """Say whether the definition beats `running_squares`: with many columns and few slots, or with little data."""
        n_slots, n_increments = self.state.increments.shape
        has_many_columns = n_slots * self.state.q * n_increments < n_pairs**2 / 2  # the work of each, for a row
        is_small = n_slots * (len(self.unit) + _SLOT_OVERHEAD) < _SMALL_SWEEP
        return has_many_columns or is_small

    def _row_jumps(self) -> Array:
        """Return each row's ``w S^-1 x dN``, which is zero unless it dies."""
        return self.fit.by_row(self.state.jumps) * self.weight[:, None]

    def _squares_of_deaths(self, out: Array) -> Array:
        """Return the model-based ``Vee``: the sum of ``jump jump'`` over the deaths up to each slot.

        With time reversed, those deaths are a risk set, so `running_grams` adds them up. ``out`` is working space.
        """
        sets = self.rows.risksets
        reversed_slot = np.where(sets.event, len(sets.slots) - 1 - sets.exit, -1)
        reversed_sets = replace(sets, entry=np.full(len(sets), -1), exit=reversed_slot)
        running_grams(Schedule.of(reversed_sets), self._row_jumps(), np.ones(len(sets)), out)
        return out[::-1].copy()

    def _squares_slot_by_slot(self, out: Array) -> Array:
        """Fill ``out`` with the robust ``Vee`` from its definition, bringing every ``e`` up to date in every slot."""
        first, after_last = self.rows.risksets.span
        d = self.state.increments
        W = self.rows.W[:, : d.shape[1]]
        x = self.rows.W[:, : self.state.q].copy()
        e = np.zeros((self.n_units, self.state.q))
        for k, S_inverse in enumerate(self.state.inverse):
            is_last = after_last == k + 1
            Y = (first <= k) & (k < after_last)
            w_dM = self._w_dN * is_last - self._w_r * Y * (W @ d[k])
            e += weighted_sums(self.unit, self.n_units, w_dM, x) @ S_inverse.T
            out[k] = e.T @ e
        return out

    def _squares_from_states(self, pairs: Array, out: Array) -> Array:
        """Fill ``out`` with the robust ``Vee`` by the recursion of `squares`, which visits each row twice."""
        state = self.state
        size = state.q + len(pairs)
        check_size(
            size * (size + self.n_units), f"The robust variance of {state.q} curves", "Use const(), or the bootstrap."
        )
        running_squares(
            schedule=self.rows.schedule,
            S_inverse=state.inverse,
            d=state.increments,
            W=self.rows.W,
            jumps=self._row_jumps(),
            w_r=self._w_r,
            unit=self.unit,
            pairs=pairs,
            states=np.zeros((self.n_units, size)),
            out=out,
        )
        return out

    def increment_variance(self) -> Array:
        """Return the model-based variance of each ``dB*`` with ``theta`` known: the sum of ``(w Tx S^-1 x dN)^2``."""
        deaths = self.rows.deaths
        jumps = self.fit.jumps * self.weight[deaths.rows, None]
        return group_sums(np.square(jumps, out=jumps), deaths.slots, len(self.rows.gaps))


def unshifted_variance(fit: Unshifted, joint: Array) -> Array:
    """Return the variance of each unshifted cumulative coefficient, given `Influence.joint_covariance`.

    By the delta method, it is the diagonal of ``gradient joint gradient'``. In the symbols of `estimates`, the
    gradient with respect to ``(B, theta)`` is ``(Tx, sum of E up to the slot)``.
    """
    by_B = np.broadcast_to(fit.Tx, (len(joint), fit.q, fit.q))
    by_theta = fit.partial_derivative.cumsum(axis=0)
    gradient = np.concatenate([by_B, by_theta], axis=2)
    variance = np.einsum("kja,kja->kj", gradient @ joint, gradient)
    return np.maximum(variance, 0)  # rounding can take a zero below zero
