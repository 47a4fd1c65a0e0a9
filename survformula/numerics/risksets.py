"""Who is at risk when. Every estimator asks here, so none can disagree about entry, strata or ties.

A *slot* is a distinct event time within a stratum. Slots are ordered by stratum and then by time,
so a row is at risk in a run of neighbouring slots. The rows themselves are never sorted.

A row is at risk at time ``t`` if ``start < t <= stop``, as in the counting-process form of the Cox model [1]_. In
slots, that is ``entry < k <= exit``. So sums over a risk set, and over a row's time at risk, are differences of
running sums within a stratum::

    sum over the risk set of slot k = sum over rows with exit >= k  -  sum over rows with entry >= k
    sum over the slots of a row     = sum over slots up to exit     -  sum over slots up to entry

Where such a difference would lose too many digits, a segment tree gives the sum without subtraction.

References
----------
.. [1] Andersen, P. K. and Gill, R. D. (1982). Cox's regression model for counting processes: a large sample study.
   Annals of Statistics, 10, 1100-1120.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survformula._caching import cached_property
from survformula._errors import check_size
from survformula._typing import Array

from . import sweeps
from .coded import Matrix, dense
from .jit import FEW_ROWS
from .linalg import membership, sums_by
from .sorting import distinct_values
from .threads import over_rows

# A difference this many times smaller than its terms has about eight digits left.
MOST_CANCELLATION = 1e8


@dataclass
class Slots:
    """The time and stratum of each slot."""

    time: Array
    stratum: Array

    @classmethod
    def at(cls, times: Array, strata: Array | None = None) -> "Slots":
        """Return the distinct pairs of stratum and time."""
        distinct = distinct_values(times)
        if strata is None:
            return cls(distinct, np.zeros(len(distinct), dtype=np.intp))
        n_times = max(len(distinct), 1)
        keys = distinct_values(strata * n_times + _count_not_above(distinct, times) - 1)  # one number for each pair
        return cls(time=distinct[keys % n_times], stratum=keys // n_times)

    def __len__(self) -> int:
        """Return the number of slots."""
        return len(self.time)

    @cached_property
    def first(self) -> Array:
        """For each slot, the first slot of its stratum."""
        is_first = np.diff(self.stratum, prepend=-1) != 0
        return np.maximum.accumulate(np.arange(len(self)) * is_first)

    @cached_property
    def _keys(self) -> tuple[Array, Array]:
        """The distinct times, and the `_sort_key` of each slot."""
        distinct = distinct_values(self.time)
        return distinct, _sort_key(distinct, self.time, self.stratum).astype(float)

    def last_up_to(self, times: Array, strata: Array | None = None) -> Array:
        """Return the stratum's last slot at or before each time, or -1 if there is none."""
        if strata is None:
            return _count_not_above(self.time, times) - 1
        distinct, slot_keys = self._keys
        found = _count_not_above(slot_keys, _sort_key(distinct, times, strata)) - 1
        is_same_stratum = np.append(self.stratum, -1)[found] == strata
        return np.where(is_same_stratum, found, -1)

    def grid_up_to(self, times: Array, strata: Array | None) -> Array:
        """Return the last slot up to each time, for a matrix with a row of times for each entry of ``strata``."""
        repeated = None if strata is None else np.repeat(strata, times.shape[1])
        return self.last_up_to(times.ravel(), repeated).reshape(times.shape)

    def running(self, increments: Array, backward: bool = False) -> Array:
        """Return running sums over time within each stratum."""
        totals = np.array(increments, dtype=float, order="C")
        if totals.size:
            sweeps.accumulate(totals.reshape(len(self), -1), self.first, backward)
        return totals

    def increments(self, running: Array) -> Array:
        """Return what each slot adds to a running sum within its stratum."""
        is_first = self.first == np.arange(len(self))
        return running[: len(self)] - at_slots(running, np.where(is_first, -1, np.arange(len(self)) - 1))

    def of_next(self, values: Array) -> Array:
        """Return the value in the next slot of the same stratum, or zero after the stratum's last."""
        has_next = np.append(self.first[1:] == self.first[:-1], False)
        return at_slots(values, np.where(has_next, np.arange(len(self)) + 1, -1))

    def by_running_sums(self, by_increments: Array) -> Array:
        """Turn derivatives by the increments into derivatives by their running sums: summation by parts."""
        return by_increments - self.of_next(by_increments)


def _sort_key(distinct: Array, times: Array, strata: Array) -> Array:
    """Return a whole number that rises with the stratum, and then with the rank of the time among ``distinct``."""
    return strata * (len(distinct) + 1) + _count_not_above(distinct, times)


def _count_not_above(ordered: Array, values: Array) -> Array:
    """Return how many of ``ordered`` are at or below each value; none, for NaN."""
    if len(values) < FEW_ROWS or not len(ordered):
        return np.searchsorted(ordered, values, side="right") * ~np.isnan(values)
    out = np.zeros(len(values), dtype=np.intp)
    ordered = np.require(ordered, float, ["C", "W"])  # one type of array, so that the kernel is compiled once
    values = np.require(values, float, ["C", "W"])
    over_rows(lambda rows: sweeps.count_not_above(ordered, values[rows], out[rows]), len(values))
    return out


def at_slots(values: Array, slots: Array) -> Array:
    """Return ``values[slots]``, with zero where the slot is -1."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[slots]


@dataclass
class RiskSets:
    """Row ``i`` is at risk in the slots after ``entry[i]`` up to and including ``exit[i]``.

    ``entry`` is -1 for a row that is there from its stratum's first slot, and both are -1 for a row
    that is never at risk.
    """

    slots: Slots
    entry: Array
    exit: Array
    event: Array

    @classmethod
    def of(
        cls,
        start: Array | None,
        stop: Array,
        event: Array,
        strata: Array | None = None,
        slots: Slots | None = None,
    ) -> "RiskSets":
        """Place rows that are at risk for ``start < t <= stop``; by default, at their own event times."""
        if slots is None:
            slots = Slots.at(stop[event], None if strata is None else strata[event])
        exit = slots.last_up_to(stop, strata)
        if start is None:
            return cls(slots, np.full(len(stop), -1), exit, event)
        entry = slots.last_up_to(start, strata)
        never_at_risk = entry == exit
        entry[never_at_risk] = exit[never_at_risk] = -1
        return cls(slots, entry, exit, event)

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.exit)

    def __getitem__(self, rows: slice | Array) -> "RiskSets":
        """Return some of the rows, in the same slots."""
        return RiskSets(self.slots, self.entry[rows], self.exit[rows], self.event[rows])

    @cached_property
    def has_entries(self) -> bool:
        """Whether any row enters late."""
        return bool(self.entry.max(initial=-1) >= 0)

    @cached_property
    def death_slot(self) -> Array:
        """The slot of each row's event, or -1."""
        slots = self.exit + 1
        slots *= self.event  # unlike np.where, this does not branch
        slots -= 1
        return slots

    @cached_property
    def span(self) -> tuple[Array, Array]:
        """Each row's first slot, and the one after its last."""
        if not self.has_entries and not self.slots.first.any():
            return np.zeros(len(self), dtype=np.intp), self.exit + 1
        first_of_stratum = np.append(self.slots.first, 0)[self.exit]
        return np.where(self.entry >= 0, self.entry + 1, first_of_stratum), self.exit + 1

    def deaths(self, weight: Array) -> Array:
        """Return the total weight of the events in each slot."""
        no_columns = np.empty((len(self), 0))
        return sums_by(self.death_slot, len(self.slots), weight, no_columns, center=np.empty(0))[:, 0].copy()

    def at_risk(self, weight: Array) -> Array:
        """Return the total weight at risk in each slot."""
        no_columns = np.empty((len(self), 0))
        return self.sums(weight, no_columns, center=np.empty(0))[:, 0]

    def sums(self, weight: Array, X: Matrix, center: Array, by_exit: Array | None = None) -> Array:
        """Return the sum of ``weight * (1, X - center)`` over each slot's risk set.

        A caller that has those sums over the rows of each ``exit`` passes them, and they are overwritten.
        """
        out = sums_by(self.exit, len(self.slots), weight, X, center) if by_exit is None else by_exit
        if not self.has_entries:
            sweeps.accumulate(out, self.slots.first, backward=True)
            return out
        gross = self.slots.running(out[:, 0], backward=True)  # the total weight, without the subtractions
        sums_by(self.entry, len(out), -weight, X, center, out)
        sweeps.accumulate(out, self.slots.first, backward=True)
        # Once a very high risk has been added and taken away again, what is left is rounding error.
        if np.all(gross <= MOST_CANCELLATION * out[:, 0]):
            return out
        tree = np.zeros((2 * len(out), out.shape[1]))
        sweeps.tree_add_rows(*self.span, weight, dense(X), center, tree)
        return tree[len(out) :]

    def totals(self, increments: Array, guide: Array | None = None) -> Array:
        """Return, for each row, the sum of the increments in the slots where it is at risk.

        Cancellation is judged on ``guide``, a hazard on the scale of the increments; by default, on themselves.
        """
        columns = increments if increments.ndim == 2 else increments[:, None]
        out = np.zeros((len(self), columns.shape[1]))
        if self.has_entries and self._cancels(increments if guide is None else guide):
            tree = np.concatenate([np.zeros(columns.shape), columns])
            sweeps.tree_range_totals(*self.span, tree, out)
        else:
            running = np.zeros((len(columns) + 1, columns.shape[1]))
            running[1:] = columns
            sweeps.accumulate(running[1:], self.slots.first, False)
            over_rows(lambda rows: sweeps.range_totals(running, self.entry[rows], self.exit[rows], out[rows]), len(out))
        return out if increments.ndim == 2 else out[:, 0]

    def totals_as_product(self, factor: Array, guide: Array) -> sparse.csr_array | None:
        """Return the matrix that turns running sums into `totals` times each row's ``factor``, unless that loses
        digits.
        """
        if self.has_entries and self._cancels(guide):
            return None
        n_slots = len(self.slots)
        return (membership(self.exit, n_slots, factor) - membership(self.entry, n_slots, factor)).T

    def _cancels(self, hazard: Array) -> bool:
        """Say whether an increment is lost in the running sum before it."""
        if hazard.ndim != 1:
            return False
        is_lost = (hazard > 0) & (self.slots.running(hazard) > MOST_CANCELLATION * hazard)
        return bool(is_lost.any())


def person_periods(first: Array, last: Array, n_columns: int) -> tuple[Array, Array]:
    """Return the row and the period of each person-period, refusing too many to hold with this many columns."""
    sizes = np.maximum(last - first + 1, 0)
    check_size(sizes.sum() * (n_columns + 4.0), f"A table of {sizes.sum():,} person-periods", "Use fewer cuts.")
    row = np.repeat(np.arange(len(sizes)), sizes)
    row_start = np.cumsum(sizes) - sizes
    return row, np.arange(len(row)) - (row_start - first)[row]
