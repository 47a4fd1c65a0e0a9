"""The estimates of Kaplan and Meier [1]_ and of Nelson and Aalen [2]_, with their robust variance.

With ``n`` the weight at risk in a slot and ``d`` the weight of its events::

    hazard   = d / n                      the increment of the Nelson-Aalen estimate
    survival = product of (1 - d / n)     over the stratum's slots so far

The robust variance is the infinitesimal jackknife: the sum over independent units of their squared influence.

References
----------
.. [1] Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations. Journal of the
   American Statistical Association, 53, 457-481.
.. [2] Aalen, O. (1978). Nonparametric inference for a family of counting processes. Annals of Statistics, 6, 701-726.
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array

from .linalg import group_sums
from .risksets import RiskSets, Slots, at_slots


@dataclass
class ProductLimit:
    """The weight at risk, ``n``, and the weight of the events, ``d``, in each slot."""

    slots: Slots
    n: Array
    d: Array

    @classmethod
    def of(cls, risksets: RiskSets, weight: Array) -> "ProductLimit":
        """Count a weighted sample."""
        n = risksets.at_risk(weight)
        d = risksets.deaths(weight)
        # Where nobody survives, fractional weights must not leave a rounding error alive.
        ones = np.ones(len(weight))
        all_die = risksets.at_risk(ones) == risksets.deaths(ones)
        return cls(risksets.slots, np.where(all_die, d, n), d)

    @property
    def hazard(self) -> Array:
        """The hazard in each slot, ``d / n``."""
        return ratio(self.d, self.n)

    @property
    def survival(self) -> Array:
        """The product of ``1 - d / n`` up to and including each slot."""
        all_die = self.hazard >= 1
        log_survival = self.slots.running(np.log1p(-np.where(all_die, 0, self.hazard)))
        return np.where(self.slots.running(all_die) > 0, 0.0, np.exp(log_survival))

    @property
    def survival_before(self) -> Array:
        """The survival just before each slot."""
        starts_stratum = self.slots.first == np.arange(len(self.slots))
        return np.where(starts_stratum, 1.0, np.roll(self.survival, 1))


def ratio(top: Array | float, bottom: Array) -> Array:
    """Divide, with zero where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.shape(bottom)), where=bottom > 0)


def running_robust_variance(risksets: RiskSets, units: Array, compensator: Array, w: Array, jump: Array) -> Array:
    """Return, in each slot, the sum over units of their squared influence so far.

    A row's influence falls by its ``w`` times the slot's ``compensator`` while it is at risk, and rises by its ``jump``
    as it leaves. With ``G`` the running sum of the compensator, a unit's influence is ``A - B G``, where ``A`` and
    ``B`` change only as its rows enter and leave::

        on entry:  A += w G           B += w
        on exit:   A += jump - w G    B -= w

        variance = sum(A^2) - 2 G sum(A B) + G^2 sum(B^2)

    The three sums over units are updated at those moments, so that no array is units x slots.
    """
    slots = risksets.slots
    G = slots.running(compensator)
    is_ever_at_risk = risksets.exit >= 0
    sets = risksets[is_ever_at_risk]

    # The moments are all the entries, and then all the exits.
    first_slot, _ = sets.span
    slot = np.concatenate([first_slot, sets.exit])
    w, jump = w[is_ever_at_risk], jump[is_ever_at_risk]
    change_in_A = np.concatenate([w * at_slots(G, sets.entry), jump - w * G[sets.exit]])
    changes = np.column_stack([change_in_A, np.concatenate([w, -w])])
    basis = np.column_stack([np.ones(len(slots)), -G])
    return running_squares(slots, basis, np.tile(units[is_ever_at_risk], 2), slot, changes, n_ending_at_zero=1)


def running_squares(
    slots: Slots, basis: Array, units: Array, slot: Array, changes: Array, n_ending_at_zero: int = 0
) -> Array:
    """Return, in each slot, the sum over units of ``(c' basis)^2``, where a unit's ``c`` ``changes`` in some slots.

    The sum of ``c c'`` is updated at those moments. A unit starts afresh in each stratum. The last entries of ``c`` may
    be known to end at zero. Those are summed from the end, so that a huge risk which has left leaves no rounding error.
    """
    unit = units * len(slots) + slots.first[slot]
    order = np.lexsort((slot, unit))
    slot, changes = slot[order], changes[order]
    moments, n_forward = Slots(slot, stratum=unit[order]), basis.shape[1] - n_ending_at_zero
    after = np.hstack([moments.running(changes[:, :n_forward]), -_later(moments, changes[:, n_forward:])])
    before = at_slots(after, np.where(moments.first == np.arange(len(slot)), -1, np.arange(len(slot)) - 1))
    i, j = np.triu_indices(basis.shape[1])
    growth = group_sums(after[:, i] * after[:, j] - before[:, i] * before[:, j], slot, len(slots))
    products = np.where(j < n_forward, slots.running(growth), -_later(slots, growth))
    return np.maximum((products * basis[:, i] * basis[:, j]) @ np.where(i == j, 1, 2), 0)


def _later(slots: Slots, increments: Array) -> Array:
    """Return the sum of the increments after each slot, within its stratum."""
    return slots.of_next(slots.running(increments, backward=True))


def squared_residuals(risksets: RiskSets, units: Array, hazard: Array, w: Array) -> Array:
    """Return, in each slot, the sum over units of ``(d_g - hazard n_g)^2``, from their own events and rows at risk.

    Seen from the last slot backward, a row joins ``n_g`` at its exit and leaves at its entry, and ``n_g`` is constant
    between those moments.
    """
    slots = risksets.slots
    slot = np.concatenate([risksets.exit, risksets.entry])
    joining_and_dying = np.column_stack([np.concatenate([w, -w]), np.concatenate([w * risksets.event, 0 * w])])
    moments, moment = np.unique((np.tile(units, 2) * len(slots) + slot)[slot >= 0], return_inverse=True)
    change, d = group_sums(joining_and_dying[slot >= 0], moment, len(moments)).T
    unit, slot = np.divmod(moments, len(slots))
    n = Slots(slot, stratum=unit * len(slots) + slots.first[slot]).running(change, backward=True)
    dd, dn, change_in_nn = group_sums(np.column_stack([d * d, d * n, n**2 - (n - change) ** 2]), slot, len(slots)).T
    return np.maximum(dd - 2 * hazard * dn + hazard**2 * slots.running(change_in_nn, backward=True), 0)
