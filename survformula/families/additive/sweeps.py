"""Sums over rows and slots, each in one pass over the slots, so that no array of rows x slots is needed.

In the symbols of the package, with ``g`` a vector of factors that belongs to the row's unit::

    running_grams   for each slot, the sum over rows of   Y w r W W'
    compensators    for each row, the sum over slots of   Y L W W'd
    multiplied      for each slot, the sum over rows of   w L W dM g'

Every term is a part that depends on the row alone times a part that depends on the slot alone, and a row is at risk in
a run of neighbouring slots. So a running sum is enough, and a row is visited only as it enters and as it leaves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.jit import helper, kernel
from survformula.numerics.linalg import weighted_gram
from survformula.numerics.risksets import RiskSets
from survformula.numerics.threads import least_rows_of, over_rows

from .elimination import LANES

_CELLS_PER_BLOCK = 2**17
Visitor = Callable[[slice, Array, Array], None]


class Schedule(NamedTuple):
    """The rows whose first slot is ``k`` are ``entering[first[k]:first[k + 1]]``; likewise ``leaving`` and ``last``."""

    entering: Array
    first: Array
    leaving: Array
    last: Array

    @classmethod
    def of(cls, sets: RiskSets) -> "Schedule":
        """Sort the rows that are ever at risk."""
        first_slot = np.where(sets.exit < 0, -1, sets.entry + 1)
        entering, first = _sorted_by_slot(first_slot, len(sets.slots))
        leaving, last = _sorted_by_slot(sets.exit, len(sets.slots))
        return cls(entering, first, leaving, last)

    def first_if_late(self) -> Array:
        """Return ``first`` without the rows that enter at slot 0, which a backward pass need never subtract."""
        return np.maximum(self.first, self.first[1])


def _sorted_by_slot(slot: Array, n_slots: int) -> tuple[Array, Array]:
    """Return the rows in order of slot, and where each slot begins, by a counting sort.

    Rows with the slot -1 are left out: their places, before the first bound, hold nothing.
    """
    bounds = np.cumsum(np.bincount(slot + 1, minlength=n_slots + 1))
    order = np.zeros(len(slot), dtype=np.intp)
    _place(slot, bounds.copy(), order)
    return order, bounds


@kernel
def _place(slot: Array, position: Array, order: Array) -> None:
    """Write each row into ``order`` at the next free ``position`` of its slot."""
    for i in range(len(slot)):
        if slot[i] >= 0:
            order[position[slot[i]]] = i
            position[slot[i]] += 1


@helper
def add_outer(out: Array, left: Array, right: Array, weight: float) -> None:
    """Add ``weight * left right'`` to ``out``, using as many leading entries of each vector as fit."""
    for a in range(out.shape[0]):
        scaled = weight * left[a]
        if scaled != 0:
            for b in range(out.shape[1]):
                out[a, b] += scaled * right[b]


class Gathered(NamedTuple):
    """Copies of rows in order of slot. Those of a block's slot ``k`` are at ``bounds[k]:bounds[k + 1]``."""

    bounds: Array
    W: Array
    weight: Array


def running_grams(schedule: Schedule, W: Array, weight: Array, out: Array, visit: Visitor | None = None) -> None:
    """Compute the sum of ``weight W W'`` over each risk set, into ``out``.

    The pass runs backwards, so that nothing is subtracted unless rows enter late. ``visit`` gets each block of slots
    while it is in cache: the slots, their matrices, and their *magnitudes*. Those are the diagonals as they would be
    had no row been subtracted, against which rounding error is judged.
    """
    width = W.shape[1]
    n_slots = len(schedule.last) - 1
    first_if_late = schedule.first_if_late()
    block_size = LANES * max(_CELLS_PER_BLOCK // (LANES * width**2), 1)

    def sweep(slots: slice) -> None:
        """Accumulate the cross products over one thread's share of the slots."""
        gram, magnitude = sums_after(schedule, W, weight, slots.stop)
        for stop in range(slots.stop, slots.start, -block_size):
            block = slice(max(stop - block_size, slots.start), stop)
            grams = out[block]
            magnitudes = np.empty((len(grams), width))
            leaving = gather(schedule.leaving, schedule.last, block, W, weight)
            entering = gather(schedule.entering, first_if_late, block, W, weight)
            _block_of_grams(leaving, entering, gram, magnitude, grams, magnitudes)
            if visit:
                visit(block, grams, magnitudes)

    over_rows(sweep, n_slots, least_rows_of(2 * width**2))


def sums_after(schedule: Schedule, W: Array, weight: Array, slot: int) -> tuple[Array, Array]:
    """Return the Gram matrix and its magnitude as the backward pass would have them, having just done ``slot``."""
    zero = np.zeros(W.shape[1])
    is_added = np.zeros(len(W))
    is_added[schedule.leaving[schedule.last[slot] : schedule.last[-1]]] = 1
    gram = weighted_gram(W, zero, weight * is_added) if is_added.any() else np.outer(zero, zero)
    magnitude = gram.diagonal().copy()
    subtracted = schedule.entering[schedule.first[slot] : schedule.first[-1]]
    if len(subtracted):
        gram -= weighted_gram(W[subtracted], zero, weight[subtracted])
    return gram, magnitude


def gather(order: Array, bounds: Array, block: slice, W: Array, weight: Array) -> Gathered:
    """Copy the rows of a block of slots next to each other, which halves the time of the pass."""
    rows = order[bounds[block.start] : bounds[block.stop]]
    return Gathered(bounds[block.start : block.stop + 1] - bounds[block.start], W.take(rows, axis=0), weight[rows])


@kernel
def _block_of_grams(
    leaving: Gathered, entering: Gathered, gram: Array, magnitude: Array, grams: Array, magnitudes: Array
) -> None:
    """Carry ``gram`` and ``magnitude`` backwards through a block, and record them at each slot."""
    last, W, weight = leaving
    first, late_W, late_weight = entering
    width = len(gram)
    for k in range(len(grams) - 1, -1, -1):
        for i in range(last[k], last[k + 1]):
            add_outer(gram, W[i], W[i], weight[i])
            for a in range(width):
                magnitude[a] += weight[i] * W[i, a] * W[i, a]
        for a in range(width):
            magnitudes[k, a] = magnitude[a]
            for b in range(width):
                grams[k, a, b] = gram[a, b]
        for i in range(first[k], first[k + 1]):
            add_outer(gram, late_W[i], late_W[i], -late_weight[i])


@kernel
def mapped(L: Array, slot: Array, W: Array, out: Array) -> None:
    """Write ``L W`` for each row, with the map of the row's ``slot``."""
    for i in range(len(slot)):
        for j in range(L.shape[1]):
            total = 0.0
            for a in range(L.shape[2]):
                total += L[slot[i], j, a] * W[i, a]
            out[i, j] = total


@kernel
def compensators(schedule: Schedule, L: Array, d: Array, W: Array, out: Array) -> None:
    """Add to ``out`` each row's sum of ``L W W'd`` over the slots in which it is at risk.

    With ``L[j]`` the ``j``-th row of a map, entry ``j`` of a term is the quadratic form ``W' (d L[j]) W``. So::

        F[j](k)   = sum over the slots up to k of d L[j]
        out[i, j] = W' F[j](last slot of i) W  -  W' F[j](first slot of i - 1) W
    """
    F = np.zeros((L.shape[1], d.shape[1], L.shape[2]))
    for k in range(len(L)):
        if k > 0:  # F is zero before the first slot
            for i in schedule.entering[schedule.first[k] : schedule.first[k + 1]]:
                _add_quadratic_forms(F, W[i], -1.0, out[i])
        for j in range(len(F)):
            add_outer(F[j], d[k], L[k, j], 1.0)
        for i in schedule.leaving[schedule.last[k] : schedule.last[k + 1]]:
            _add_quadratic_forms(F, W[i], 1.0, out[i])


@helper
def _add_quadratic_forms(F: Array, W: Array, sign: float, out: Array) -> None:
    """Add ``sign * W' F[j] W`` to each ``out[j]``, for one row ``W``."""
    for j in range(len(F)):
        form = 0.0
        for b in range(F.shape[1]):
            for a in range(F.shape[2]):
                form += F[j, b, a] * W[a] * W[b]
        out[j] += sign * form


@kernel
def multiplied(
    schedule: Schedule, L: Array, d: Array, W: Array, w_dN: Array, w_r: Array, unit: Array, g: Array, out: Array
) -> None:
    """Add to ``out``, in each slot, the sum over rows of ``w L W dM g'``, where a row's factors are ``g[unit]``.

    ``w_dN`` is each row's ``w dN`` in its last slot, and ``w_r`` its ``w r``. As ``dM = dN - Y r sum of W[b] d[b]``::

        R[b]     = sum over the risk set of w r W[b] W g'
        residual = sum over the deaths of w W g'  -  sum over b of d[b] R[b]
        out      = L residual

    ``R`` is a running sum, from the last slot backwards.
    """
    n_columns = L.shape[2]
    n_factors = g.shape[1]
    size = n_columns * n_factors  # of the matrices, which are flattened so that the loops are long
    R = np.zeros((d.shape[1], size))
    residual, Wg = np.zeros(size), np.zeros(size)
    for k in range(len(L) - 1, -1, -1):
        for cell in range(size):
            residual[cell] = 0.0

        # The rows whose last slot this is may die in it, and they join R.
        for i in schedule.leaving[schedule.last[k] : schedule.last[k + 1]]:
            _join(R, W[i], g[unit[i]], w_r[i], Wg)
            for cell in range(size):
                residual[cell] += w_dN[i] * Wg[cell]

        for b in range(len(R)):
            d_b = d[k, b]
            for cell in range(size):
                residual[cell] -= d_b * R[b, cell]
        for j in range(L.shape[1]):
            for a in range(n_columns):
                L_ja, first = L[k, j, a], np.uintp(a * n_factors)
                for m in range(n_factors):
                    out[k, j, m] += L_ja * residual[first + np.uintp(m)]

        # The rows whose first slot this is are not at risk in the earlier ones, if there are any.
        if k > 0:
            for i in schedule.entering[schedule.first[k] : schedule.first[k + 1]]:
                _join(R, W[i], g[unit[i]], -w_r[i], Wg)


@helper
def _join(R: Array, W: Array, g: Array, weight: float, Wg: Array) -> None:
    """Write one row's ``W g'`` to ``Wg``, flattened, and add ``weight W[b] W g'`` to each ``R[b]``."""
    for a in range(len(Wg) // max(len(g), 1)):
        W_a, first = W[a], np.uintp(a * len(g))
        for m in range(len(g)):
            Wg[first + np.uintp(m)] = W_a * g[m]
    add_outer(R, W, Wg, weight)
