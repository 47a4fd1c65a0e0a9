"""What estimating the censoring curve adds to a row's influence.

At a time ``c``, the share ``h`` of the weight ``n`` at risk is censored, and a row has the residual ``dM = dN - h``.
More censoring there lowers the weight ``G(t-) / G(s-)`` of each row that stays at risk across ``c``. In the symbols of
`cox.likelihood`, a row so adds to its score (Fine and Gray, 1999)::

    psi  = sum over its times c of  q(c) dM / n
    q(c) = sum over s < c <= t of  w r / G(s-) (x - m(t)) G(t-) hazard(t)

The two sums in ``q`` separate. The inequalities are those of the paper, R's cmprsk and Stata.

The baseline at ``t`` has the influence ``e``. With ``a`` the running sum of ``hazard / S0``, ``b`` that of
``G hazard / S0``, and ``Z(c)`` the sum of ``w r / G(s-)`` over ``s <= c``::

    e(t) = [died by t] / S0  -  r a(min(t, s))  -  [stays] r (b(t) - b(s)) / G(s-)
           +  sum over its times c < t of  Z(c) (b(t) - b(c)) dM / (n (1 - h))

The last sum is the same ``-k(t)`` for all who are still at risk. So ``e`` is a combination of ``(1, a, b, k)`` that
changes only when the row ends.
"""

import numpy as np

from survformula._typing import Array
from survformula.families.cox.residuals import CoxState
from survformula.inference.influence import StepwiseInfluence
from survformula.numerics.coded import Matrix
from survformula.numerics.linalg import sums_by
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import at_slots

from .risksets import SubRiskSets, Timeline


def _staying(state: CoxState, timeline: Timeline, sets: SubRiskSets, X: Matrix, center: Array) -> Array:
    """Return, at each of all the times, the sum of ``w r (1, x) / G(s-)`` over the rows that stay from then."""
    ends, weight = timeline.all_times, state.rows.weight * state.risk * sets.inverse_G
    return sums_by(np.where(timeline.is_competing, ends.exit, -1), len(ends.slots), weight, X, center)


def _censoring_sums(values: Array, timeline: Timeline, sets: SubRiskSets) -> Array:
    """Return each row's sum of ``values dM`` over its times."""
    ends = timeline.all_times
    return at_slots(values, ends.death_slot) - ends.totals(values * sets.censoring.hazard[:, None])


def censoring_scores(state: CoxState, timeline: Timeline, sets: SubRiskSets) -> Array:
    """Return ``psi``, each row's score through its influence on the censoring curve."""
    at_time = _staying(state, timeline, sets, state.rows.X, state.rows.center)
    before = timeline.all_times.slots.running(at_time) - at_time
    from_here = timeline.next_slot.copy()
    from_here[timeline.own_time] = np.arange(len(timeline.own_time))
    hazard, of_mean = (
        at_slots(sets.from_each_slot(each), from_here) for each in (state.terms.hazard, state.terms.hazard_gradient())
    )
    q = before[:, 1:] * hazard[:, None] - before[:, :1] * of_mean
    return _censoring_sums(q * ratio(1.0, sets.censoring.n)[:, None], timeline, sets)


def baseline_influence(state: CoxState, timeline: Timeline, sets: SubRiskSets) -> StepwiseInfluence:
    """Return ``e``, each row's influence on the baseline's increments."""
    slots, ends, terms, censoring = sets.slots, timeline.all_times, state.terms, sets.censoring
    r = state.risk if state.tiers is None else np.full(len(sets), np.nan)  # narrowed risks are not the baseline's
    a, b = (slots.running(G * terms.hazard * terms.inverse_s0) for G in (1.0, sets.G))
    Z = ends.slots.running(_staying(state, timeline, sets, np.empty((len(sets), 0)), np.empty(0))[:, 0])
    by_b = ratio(Z, censoring.n - censoring.d)
    of_censoring = np.column_stack([by_b, -by_b * at_slots(b, timeline.last_slot)])  # multiples of b, and of 1
    so_far = ends.slots.running(of_censoring * censoring.hazard[:, None])[timeline.own_time]
    basis = np.column_stack([np.ones(len(slots)), a, b, so_far[:, 0] * b + so_far[:, 1]])

    zero, stays = np.zeros(len(sets)), r * sets.inverse_G * timeline.is_competing
    own_b, own_1 = _censoring_sums(of_censoring, timeline, sets).T
    at_risk = np.column_stack([zero, -r, zero, zero - 1])
    dying = np.column_stack([at_slots(terms.inverse_s0, sets.death_slot), zero, zero, zero])
    after = np.column_stack(
        [own_1 - r * at_slots(a, sets.exit) + stays * at_slots(b, sets.exit), zero, own_b - stays, zero]
    )
    next_slot = timeline.next_slot[ends.exit]
    first_slot = np.where(sets.exit >= 0, slots.first[sets.exit], next_slot)
    when = np.concatenate([first_slot, sets.death_slot, next_slot])
    return StepwiseInfluence(
        slots, basis, np.tile(np.arange(len(sets)), 3), when, np.vstack([at_risk, dying, after - at_risk])
    )
