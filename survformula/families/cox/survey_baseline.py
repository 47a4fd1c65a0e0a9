"""The design-based variance of a Cox model's baseline, and its covariance with the coefficients.

In the symbols of `likelihood`, the increment ``a0 / S0`` of a slot changes with the weight of a row at risk, whose risk
is ``r``, and of one of the slot's own deaths, by::

    at risk:  -r b0 / S0^2
    dying:    -r b0 / S0^2  +  r b1 / S0^2  +  a0 / (W S0)

The running sum of these is the row's influence ``e(t)`` on the baseline, if the coefficients were known. With ``phi``
its influence on those, a subject's cumulative hazard, in the symbols of `baseline`, has the variance::

    r^2 var(e)  +  2 r v' cov(e, phi)  +  v' C v
"""

from typing import NamedTuple, Protocol

import numpy as np

from survformula._typing import Array
from survformula.inference.units import Units
from survformula.inference.variance import Influence, RowInfluence, RunningInfluence, variance
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import at_slots

from .residuals import CoxState


class OnIncrements(Influence, Protocol):
    """Each row's influence on a baseline."""

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return, in each slot, the weighted sum over rows of the influence times a row of ``others``."""

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""


class BaselineInfluence(NamedTuple):
    """``e``, ``phi``, and the independent units."""

    e: OnIncrements
    phi: RowInfluence
    units: Units

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return, in each slot, the sum over groups of ``e^2`` and then of ``e phi``; see `Influence`."""
        blocks = self.phi.totals_in_blocks(groups, weight)
        products = (self.e.products(weight, np.ascontiguousarray(z if groups is None else z[groups])) for z in blocks)
        return np.column_stack([self.e.sum_of_squares(groups, weight), *products])

    def errors(self) -> tuple[Array, Array]:
        """Return ``var(e)`` and ``cov(e, phi)`` in each slot."""
        joint = variance(self, self.units)
        return np.maximum(joint[:, 0], 0), joint[:, 1:]

    def added_variance(self, K: Array, v: Array) -> Array:
        """Return ``var(e) + 2 cov(e, phi)' v``, for each column of ``K`` with its row of ``v``."""
        assert self.phi.transform is not None
        through_coefficients = self.phi.values @ (self.phi.transform @ v.T)
        whole, of_coefficients = (
            np.diag(variance(RowInfluence(each), self.units))
            for each in (self.e.on_sums(K) + through_coefficients, through_coefficients)
        )
        return whole - of_coefficients


def influence_on_baseline(state: CoxState) -> RunningInfluence:
    """Return ``e``."""
    sets, terms, risk = state.rows.risksets, state.terms, state.risk
    if state.tiers is not None:  # the risks span more than a float can hold, and are not on the baseline's scale
        risk = np.full(len(risk), np.nan)
    per_death = ratio(terms.hazard, sets.deaths(state.rows.weight))
    jump = at_slots(per_death, sets.death_slot) + risk * at_slots(terms.b1 * terms.inverse_s0**2, sets.death_slot)
    return RunningInfluence(sets, terms.b0 * terms.inverse_s0**2, jump, risk)
