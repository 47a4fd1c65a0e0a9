"""The design-based variance of a Cox model's baseline, and its covariance with the coefficients.

In the symbols of `likelihood`, the increment ``a0 / S0`` of a slot changes with the weight of a row at risk, whose risk
is ``r``, and of one of the slot's own deaths, by::

    at risk:  -r b0 / S0^2
    dying:    -r b0 / S0^2  +  r b1 / S0^2  +  a0 / (W S0)

The running sum of these is the row's influence ``e(t)`` on the baseline, if the coefficients were known. With ``phi``
its influence on those, a subject's cumulative hazard, in the symbols of `baseline`, has the variance::

    r^2 var(e)  +  2 r v' cov(e, phi)  +  v' C v
"""

from dataclasses import dataclass

import numpy as np

from survformula._typing import Array
from survformula.inference.units import Units
from survformula.inference.variance import RowInfluence, RunningInfluence, variance
from survformula.numerics.linalg import group_sums
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import at_slots

from .residuals import CoxState


@dataclass(frozen=True)
class _JointInfluence:
    """The influence on the baseline and on the coefficients."""

    e: RunningInfluence
    phi: RowInfluence

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return, in each slot, the sum over groups of ``e^2`` and then of ``e phi``; see `Influence`."""
        assert groups is not None and weight is not None
        sets, of_group = self.e.sets, self.phi.totals(groups, weight)[groups]
        jumps = group_sums((weight * self.e.jump)[:, None] * of_group, np.maximum(sets.exit, 0), len(sets.slots))
        at_risk = sets.sums(weight * self.e.risk, of_group, np.zeros(of_group.shape[1]))[:, 1:]
        products = sets.slots.running(jumps - self.e.compensator[:, None] * at_risk)
        return np.column_stack([self.e.sum_of_squares(groups, weight), products])


def baseline_influence(state: CoxState) -> RunningInfluence:
    """Return ``e``."""
    sets, terms, risk = state.rows.risksets, state.terms, state.risk
    if state.tiers is not None:  # the risks span more than a float can hold, and are not on the baseline's scale
        risk = np.full(len(risk), np.nan)
    per_death = ratio(terms.hazard, sets.deaths(state.rows.weight))
    jump = at_slots(per_death, sets.death_slot) + risk * at_slots(terms.b1 * terms.inverse_s0**2, sets.death_slot)
    return RunningInfluence(sets, terms.b0 * terms.inverse_s0**2, jump, risk)


def baseline_errors(state: CoxState, phi: RowInfluence, units: Units) -> tuple[Array, Array]:
    """Return ``var(e)`` and ``cov(e, phi)`` in each slot."""
    joint = variance(_JointInfluence(baseline_influence(state), phi), units)
    return np.maximum(joint[:, 0], 0), joint[:, 1:]
