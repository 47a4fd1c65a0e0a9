"""Each row's influence on a Cox model's baseline, and that baseline as inference sees it.

In the symbols of `likelihood`, the increment ``a0 / S0`` of a slot changes with the weight of a row at risk, whose risk
is ``r``, and of one of the slot's own deaths, by::

    at risk:  -r b0 / S0^2
    dying:    -r b0 / S0^2  +  r b1 / S0^2  +  a0 / (W S0)

The running sum of these is the row's influence ``e(t)`` on the baseline, if the coefficients were known. Its influence
``phi`` on those reaches a curve through the curve's gradient; see `inference.baselines`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.inference.influence import CurveInfluence, Influence, RowInfluence, RunningInfluence
from survformula.inference.uncertainty import Statistic
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import Slots, at_slots

from .residuals import CoxState


def influence_on_baseline(state: CoxState) -> RunningInfluence:
    """Return ``e``. Where risks are narrowed into tiers, each slot's part is brought back to the baseline's scale."""
    sets, terms = state.rows.risksets, state.terms
    to_baseline = ratio(state.baseline_terms()[0].inverse_s0, terms.inverse_s0)
    per_death = ratio(terms.hazard, terms.deaths.weight) * to_baseline
    at_risk, spared = (each * terms.inverse_s0**2 * to_baseline for each in (terms.b0, terms.b1))
    jump = at_slots(per_death, sets.death_slot) + state.risk * at_slots(spared, sets.death_slot)
    return RunningInfluence(sets, at_risk, jump, state.risk)


class BaselineInfluence(NamedTuple):
    """The rows' influence ``e`` on the baseline's increments, and ``phi`` on the parameters."""

    e: CurveInfluence
    phi: RowInfluence

    def on_sums(self, K: Array, v: Array) -> Array:
        """Return rows x estimates of influence, on each column of ``K`` times the increments plus ``v' params``."""
        return self.e.on_sums(K) + self.phi.on_combinations(v)


@dataclass(frozen=True, eq=False)
class BaselineSums:
    """The `Baseline` of a Cox fit. Its model-based increments are independent, so `sums` need no model variance.

    ``find_influence`` needs the rows, and is called once. It gives the influence on the sums of a ``K`` and a ``v``.
    """

    slots: Slots
    n_parameters: int
    find_influence: Callable[[], Callable[[Array, Array], Influence]]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of curves ``q``, and of parameters ``p``."""
        return 1, self.n_parameters

    @cached_property
    def _influence(self) -> Callable[[Array, Array], Influence]:
        return self.find_influence()

    def sums(self, K: Array, v: Array) -> Statistic:
        """Return some estimates: each is its ``K`` (slots x q x estimates) times the increments, plus ``v' params``."""
        return Statistic(lambda: self._influence(np.ascontiguousarray(K[:, 0]), v))
