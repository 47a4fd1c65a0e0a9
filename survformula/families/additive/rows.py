"""The rows of an additive model, shifted towards zero so that their products keep their digits.

The baselines are the intercept, or the indicators of the strata. In stratum ``s``, column ``j`` of ``W`` is that of
the design less ``shifts[s, j]``. The baseline absorbs this, so the hazards stay the same, and the increments of the
design's own time-varying columns are ``T d``::

    (T d)[s] = dB[s] - sum over j of shifts[s, j] d[j]    for a baseline
    (T d)[j] = dB[j]                                      for any other column

Proportional columns are centred at their means instead, which multiplies every increment by ``exp(center'theta)``.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.numerics.linalg import column_range, sums_by
from survformula.numerics.risksets import RiskSets, Slots

from .sweeps import Schedule


@dataclass
class Columns:
    """How a design becomes ``W``: its columns in ``order``, less their ``shifts``.

    The first ``len(shifts)`` columns are the baselines, and ``shifts`` has a row for each.
    """

    order: Array
    only_stratum: Array  # for each time-varying column, the one stratum in which it can be other than zero, or -1
    shifts: Array
    center: Array  # of the fixed columns if they are proportional, and otherwise zero
    is_proportional: bool  # whether the fixed columns are proportional

    @classmethod
    def of(cls, X: Array, varying: Array, n_baselines: int, by_stratum: Array, is_proportional: bool) -> "Columns":
        """Shift each column by the point of its range nearest zero. One that spans zero, as a level's does, stays."""
        order = np.argsort(~varying, kind="stable")
        q = int(varying.sum())
        low, high = column_range(X)
        shifts = np.tile(np.clip(0, low, high)[order], (n_baselines, 1))
        only_stratum = np.where(np.arange(q) < n_baselines, np.arange(q), -1)
        # An interaction with the strata is zero outside its own, so its range is taken there.
        for j in np.flatnonzero(by_stratum[order][:q] & (only_stratum < 0)):
            is_nonzero = X[:, order[j]] != 0
            strata = np.flatnonzero(X[is_nonzero][:, order[:n_baselines]].any(axis=0))
            if len(strata) == 1:
                s = only_stratum[j] = strata[0]
                values = X[X[:, order[s]] == 1, order[j]]
                shifts[s, j] = np.clip(0, values.min(), values.max())
        shifts[:, :n_baselines] = 0
        if is_proportional:
            shifts[:, q:] = 0
            center = X[:, order[q:]].mean(axis=0)
        else:
            center = np.zeros(len(order) - q)
        return cls(order, only_stratum, shifts, center, is_proportional)

    @property
    def q(self) -> int:
        """The number of time-varying columns."""
        return len(self.only_stratum)

    @property
    def n_baselines(self) -> int:
        """The number of strata; without strata, 1 if there is an intercept and otherwise 0."""
        return len(self.shifts)

    @property
    def unshift(self) -> Array:
        """``T``, which is ``q`` x ``(q + p)``."""
        T = np.eye(self.q, len(self.order))
        T[: self.n_baselines] -= self.shifts
        return T

    def shifted(self, X: Array) -> Array:
        """Return ``W``, which is ``X`` itself if nothing moves."""
        is_reordered = (np.diff(self.order) < 0).any()
        if not (self.shifts.any() or self.center.any() or is_reordered):
            return X
        W = X.take(self.order, axis=1)
        if self.shifts.any():
            W -= W[:, : self.n_baselines] @ self.shifts
        W[:, self.q :] -= self.center
        return W


class Deaths(NamedTuple):
    """The rows with an event, in order of time, and the slot of each."""

    rows: Array
    slots: Array


@dataclass
class AdditiveRows:
    """Rows, with the follow-up that ends at ``max_time``."""

    columns: Columns
    W: Array
    start: Array | None
    stop: Array
    event: Array
    weight: Array
    offset: Array
    max_time: float

    def reweighted(self, weight: Array) -> "AdditiveRows":
        """Return the rows whose new weight is positive."""
        at = np.flatnonzero(weight)
        return replace(
            self,
            W=self.W[at],
            start=None if self.start is None else self.start[at],
            stop=self.stop[at],
            event=self.event[at],
            weight=weight[at],
            offset=self.offset[at],
        )

    @property
    def has_constant_terms(self) -> bool:
        """Whether there are constant terms, which act between the events too."""
        return self.W.shape[1] > self.columns.q and not self.columns.is_proportional

    @cached_property
    def origin(self) -> float:
        """When follow-up begins."""
        return 0.0 if self.start is None else float(self.start.min())

    @cached_property
    def end(self) -> float:
        """When follow-up ends."""
        return float(min(self.max_time, self.stop.max()))

    @cached_property
    def risksets(self) -> RiskSets:
        """The risk sets at the events; with constant terms, wherever they change, so that integrals are exact sums."""
        event = self.event & (self.stop <= self.max_time)
        if self.has_constant_terms:
            changes = self.stop if self.start is None else np.append(self.stop, self.start)
            times = np.minimum(changes, self.end)
        else:
            times = self.stop[event]
        return RiskSets.of(self.start, self.stop, event, slots=Slots.at(times))

    @cached_property
    def schedule(self) -> Schedule:
        """The order in which rows enter and leave."""
        return Schedule.of(self.risksets)

    @cached_property
    def deaths(self) -> Deaths:
        """The rows with an event, and their slots."""
        ever_at_risk = self.schedule.leaving[self.schedule.last[0] :]
        rows = ever_at_risk[self.risksets.event[ever_at_risk]]
        return Deaths(rows, self.risksets.exit[rows])

    @cached_property
    def gaps(self) -> Array:
        """The time to each slot from the one before it, or from the origin."""
        return np.diff(self.risksets.slots.time, prepend=self.origin)

    @cached_property
    def death_sums(self) -> Array:
        """The sum of ``w W dN`` in each slot."""
        sums = weighted_sums(self.risksets.death_slot, len(self.risksets.slots), self.weight, self.W)
        return np.ascontiguousarray(sums)

    @cached_property
    def _baselines(self) -> Array:
        """The baseline columns of ``W``."""
        return np.ascontiguousarray(self.W[:, : self.columns.n_baselines])

    @cached_property
    def at_risk(self) -> Array:
        """The sum of ``Y w`` in each slot: over all rows in the first column, and then over each stratum."""
        return self.risksets.sums(self.weight, self._baselines, np.zeros(self.columns.n_baselines))

    @property
    def total_at_risk(self) -> Array:
        """The sum of ``Y w`` over all rows, in each slot."""
        return self.at_risk[:, 0]

    @cached_property
    def person_time(self) -> Array:
        """The weighted time lived since the previous slot, in the columns of `at_risk`.

        A last row has what follows the last slot. By time ``t`` a row has lived
        ``max(t - start, 0) - max(t - stop, 0)``.
        """
        times = np.append(self.risksets.slots.time, self.end)
        edges = Slots(times, np.zeros(len(times), dtype=np.intp))
        if self.start is None:
            total_weight = np.append(self.weight.sum(), self.weight @ self._baselines)
            lived = np.outer(times, total_weight)
        else:
            lived = self._time_since(self.start, edges.last_up_to(self.start), edges)
        # Without late entry, the risk sets have already searched for each stop.
        last_edge = self.risksets.exit + (self.stop >= self.end) if self.start is None else edges.last_up_to(self.stop)
        lived -= self._time_since(self.stop, last_edge, edges)
        return np.diff(lived, axis=0, prepend=0)

    def _time_since(self, times: Array, last_edge: Array, edges: Slots) -> Array:
        """Return the sum of ``w max(t - time, 0)`` at each ``t`` of ``edges``, in the columns of `at_risk`."""
        next_edge = last_edge + 1
        zero = np.zeros(self.columns.n_baselines)

        def sum_before(values: Array) -> Array:
            """Return the sum over the rows with ``time < t``."""
            return sums_by(next_edge, len(edges) + 1, values, self._baselines, zero)[:-1].cumsum(axis=0)

        t = edges.time[:, None] - self.origin
        return sum_before(self.weight) * t - sum_before(self.weight * (times - self.origin))


def weighted_sums(groups: Array, n_groups: int, weight: Array, values: Array) -> Array:
    """Return the sum of ``weight * values`` in each group. Group -1 is skipped."""
    with_total_weight = sums_by(groups, n_groups, weight, values, np.zeros(values.shape[1]))
    return with_total_weight[:, 1:]
