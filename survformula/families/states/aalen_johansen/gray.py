"""Gray's test [1]_ that groups have the same cumulative incidence of a cause.

At a time, a group has ``n`` at risk, ``d1`` events of the cause and ``d2`` of others. Just before it, ``S`` is its
survival and ``F`` its incidence. Those who had another event stay in its risk set, whose size is estimated as::

    R = n (1 - F) / S        U = sum over times of  d1 - R (sum of d1) / (sum of R)

``U`` is summed over any strata, and so is its variance ``V``. Then ``chi2 = U' V^- U``.

Gray's ``V`` takes the groups to share an incidence ``F0``, with increments ``(sum of d1) / (sum of h)``, where
``h = n / S``. With ``S`` now after the time, an event in group ``k`` moves ``U`` by a multiple of::

    of the cause:  a[k] + (1 - (1 - F0) / S) c[k]        of another:  (1 - F0) / S c[k]
    a[k] = h[k] (e[k] - h / sum of h)                    c[k] = sum over later times of a[k] dF0 / (1 - F0 before)

``V`` adds up their squares, each times the variance of that increment of incidence, with a hypergeometric factor for
ties. With weights, clusters or a design, it is instead the `variance` of the derivative of ``U`` by each row's weight.

References
----------
.. [1] Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a competing risk. Annals
   of Statistics, 16, 1141-1154.
"""

from dataclasses import dataclass

import numpy as np

from survformula._errors import check_size
from survformula._typing import Array
from survformula.families.curves.groups import Groups
from survformula.inference.influence import RowInfluence
from survformula.inference.uncertainty import Statistic
from survformula.numerics.product_limit import ProductLimit, ratio
from survformula.numerics.risksets import RiskSets, Slots, at_slots


@dataclass(frozen=True)
class _Counts:
    """Groups x slots of the module's symbols. ``S`` and ``F`` are those just before a time."""

    slots: Slots
    n: Array
    d1: Array
    d2: Array
    S: Array

    def so_far(self, values: Array) -> Array:
        """Return sums up to and including each slot, along the last axis."""
        return self.slots.running(values.T).T

    def later(self, values: Array) -> Array:
        """Return sums over the slots after each."""
        return self.slots.running(values.T, backward=True).T - values

    @property
    def dF(self) -> Array:
        return self.S * ratio(self.d1, self.n)

    @property
    def F(self) -> Array:
        return self.so_far(self.dF) - self.dF

    @property
    def h(self) -> Array:
        return ratio(self.n, self.S)

    @property
    def R(self) -> Array:
        return self.h * (1 - self.F)

    @property
    def share(self) -> Array:
        """``R / sum of R``."""
        return self.R * ratio(1.0, self.R.sum(axis=0))


def gray_test(groups: Groups, is_cause: Array) -> tuple[float, int]:
    """Return ``chi2`` and the rank of ``V``."""
    data, codes = groups.data, groups.codes
    sets = RiskSets.of(data.start, data.stop, data.event, data.strata)
    members = [np.flatnonzero(codes == k) for k in range(codes.max() + 1)]
    test = f"A test of {len(members):,} groups"
    check_size(12 * len(members) * len(sets.slots), test, "Merge groups.")
    curves = [ProductLimit.of(sets[rows], data.total_weights[rows]) for rows in members]
    d1 = np.array([sets[rows].deaths((data.total_weights * is_cause)[rows]) for rows in members])
    n, d, S = (np.array([getattr(curve, name) for curve in curves]) for name in ("n", "d", "survival_before"))
    counts = _Counts(sets.slots, n, d1, d - d1, S)
    U = d1.sum(axis=1) - counts.share @ d1.sum(axis=0)

    def influence() -> RowInfluence:
        check_size(12 * len(members) * len(sets), test, "Merge groups.")
        phi = np.empty((len(sets), len(members)))
        for k, rows in enumerate(members):
            phi[rows] = _influence(counts, k, sets[rows], is_cause[rows])
        return RowInfluence(phi)

    V = groups.inference.variance(Statistic(influence, lambda: _null_variance(counts)))
    statistic, df = groups.score_test(U, V, np.full(len(V), np.diag(V).max()), d1.sum(axis=1), d1.sum(axis=1) - U)
    return statistic if df else np.nan, df


def _null_variance(counts: _Counts) -> Array:
    """Return Gray's variance ``V`` under the null hypothesis."""
    n, d2, S, h = counts.n, counts.d2, counts.S, counts.h
    d1, total = counts.d1.sum(axis=0), h.sum(axis=0)
    dF0 = ratio(d1, total)
    left = 1 - counts.so_far(dF0)  # 1 - F0
    S_after, V = S * (1 - ratio(counts.d1 + d2, n)), np.zeros((len(n), len(n)))
    for k, e in enumerate(np.eye(len(n))):
        a = h[k] * (e[:, None] - h * ratio(1.0, total))
        c = counts.later(a * ratio(dF0, left + dF0))
        odds = ratio(left, S_after[k])
        of_cause = ratio(S[k] * dF0, n[k]) * (1 - ratio(np.maximum(d1 - 1, 0), total * S[k] - 1))
        of_others = ratio(S[k] ** 2 * d2[k], n[k] ** 2) * (1 - ratio(d2[k] - 1, n[k] - 1))
        for move, spread in ((a + (1 - odds) * c, of_cause), (odds * c, of_others)):
            V += (move * spread) @ move.T
    return V


def _influence(counts: _Counts, k: int, sets: RiskSets, is_cause: Array) -> Array:
    """Return the derivative of ``U`` by the weights of a group's rows, through its ``d1``, ``d1 + d2`` and ``n``."""
    n, S, F, h, R = (each[k] for each in (counts.n, counts.S, counts.F, counts.h, counts.R))
    hazard1, hazard = ratio(counts.d1[k], n), ratio(counts.d1[k] + counts.d2[k], n)
    direct = np.eye(len(counts.n))[k][:, None] - counts.share
    by_R = -direct * ratio(counts.d1.sum(axis=0), counts.R.sum(axis=0))
    by_later_F = -counts.later(by_R * h)
    by_hazard1 = S * by_later_F
    by_hazard = (counts.later(by_R * (R + h * F)) + (F + S * hazard1) * by_later_F) * ratio(1.0, 1 - hazard)
    at_risk = (by_R * R - by_hazard1 * hazard1 - by_hazard * hazard) * ratio(1.0, n)
    of_cause, of_any = direct + by_hazard1 * ratio(1.0, n), by_hazard * ratio(1.0, n)
    jumps = is_cause[:, None] * at_slots(of_cause.T, sets.death_slot) + at_slots(of_any.T, sets.death_slot)
    return jumps + sets.totals(np.ascontiguousarray(at_risk.T))
