"""``S^-1 x`` for every death, in one backward pass that neither inverts nor stores any ``S``.

Each ``S`` is factored as ``C D^-1 C'``, where ``C`` is lower triangular and ``D`` is its diagonal of pivots [1]_. As in
`elimination`, many slots are done side by side, and a column whose pivot is too small is left out.

References
----------
.. [1] Golub, G. H. and Van Loan, C. F. (2013). Matrix Computations, 4th edition. Johns Hopkins University Press.
"""

from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.numerics.jit import inlined, kernel
from survformula.numerics.threads import least_rows_of, over_rows

from .elimination import LANES, PADDED_LANES
from .rows import AdditiveRows
from .sweeps import Gathered, gather, sums_after

_SLOTS_PER_BLOCK = 32 * LANES


class _Lanes(NamedTuple):
    """Working space, whose last axis is the lane. ``C`` is packed: its entry ``a, b`` is at ``a (a + 1) / 2 + b``."""

    C: Array
    least_pivot: Array
    reciprocal: Array  # D^-1, with zero for a column that is left out
    x: Array


def solve_deaths(rows: AdditiveRows, risk: Array, least_share: Array, kept: Array) -> tuple[Array, Array]:
    """Return ``S^-1 x`` for the ``rows.deaths``, and its weighted sum in each slot.

    ``kept`` is told which columns each slot identifies: those whose pivot exceeds the ``least_share`` of their sum of
    squares.
    """
    schedule, W, weighted_risk = rows.schedule, rows.W, rows.weight * risk
    n_slots, q = kept.shape
    first_if_late = schedule.first_if_late()
    death_bounds = np.append(0, np.cumsum(np.bincount(rows.deaths.slots, minlength=n_slots)))
    death_weight = rows.weight[rows.deaths.rows]
    lower = np.array(np.tril_indices(q), dtype=np.uintp)
    jumps, dB = W.take(rows.deaths.rows, axis=0), np.zeros((n_slots, q))

    def sweep(slots: slice) -> None:
        """Solve for the jumps in one thread's share of the slots."""
        S, magnitude = sums_after(schedule, W, weighted_risk, slots.stop)
        packed = S[lower[0], lower[1]]
        lanes = _Lanes(np.zeros((len(packed), PADDED_LANES)), *np.zeros((3, q, PADDED_LANES)))
        for stop in range(slots.stop, slots.start, -_SLOTS_PER_BLOCK):
            block = slice(max(stop - _SLOTS_PER_BLOCK, slots.start), stop)
            leaving = gather(schedule.leaving, schedule.last, block, W, weighted_risk)
            entering = gather(schedule.entering, first_if_late, block, W, weighted_risk)
            dying = Gathered(death_bounds[block.start : stop + 1], jumps, death_weight)
            _sweep(leaving, entering, dying, lower, least_share, packed, magnitude, lanes, kept[block], dB[block])

    over_rows(sweep, n_slots, least_rows_of(2 * q**2))
    return jumps, dB


@kernel
def _sweep(
    leaving: Gathered, entering: Gathered, dying: Gathered, lower: Array, least_share: Array, S: Array,
    magnitude: Array, lanes: _Lanes, kept: Array, dB: Array,
) -> None:  # fmt: skip
    """Carry the packed ``S`` backwards through some slots, and turn each ``x`` of the ``dying`` into ``S^-1 x``."""
    C, least_pivot, reciprocal, x = lanes
    last, W, weight = leaving
    first, late_W, late_weight = entering
    bounds, jumps, death_weight = dying
    q = len(x)
    for stop in range(len(dB), 0, -LANES):
        start = max(stop - LANES, 0)
        most_deaths = 0
        for k in range(stop - 1, start - 1, -1):
            lane = np.uintp(k - start)
            for i in range(np.uintp(last[k]), np.uintp(last[k + 1])):
                _add_lower(S, lower, W, i, weight[i])
                for a in range(q):
                    magnitude[a] += weight[i] * W[i, a] * W[i, a]
            for entry in range(len(S)):
                C[entry, lane] = S[entry]
            for a in range(q):
                least_pivot[a, lane] = least_share[a] * magnitude[a]
            for i in range(np.uintp(first[k]), np.uintp(first[k + 1])):
                _add_lower(S, lower, late_W, i, -late_weight[i])
            most_deaths = max(most_deaths, bounds[k + 1] - bounds[k])
        _factor(C, least_pivot, reciprocal, x)
        for k in range(start, stop):
            for a in range(q):
                kept[np.uintp(k), a] = reciprocal[a, np.uintp(k - start)] != 0
        for turn in range(most_deaths):  # the first death of every slot, then the second, and so on
            for k in range(start, stop):
                death = np.uintp(bounds[k] + turn)
                for a in range(q):
                    x[a, np.uintp(k - start)] = jumps[death, a] if bounds[k] + turn < bounds[k + 1] else 0.0
            _solve(C, reciprocal, x)
            for k in range(start, stop):
                death = np.uintp(bounds[k] + turn)
                for a in range(q if bounds[k] + turn < bounds[k + 1] else 0):
                    jumps[death, a] = jump = x[a, np.uintp(k - start)]
                    dB[np.uintp(k), a] += death_weight[death] * jump


@inlined
def _add_lower(S: Array, lower: Array, W: Array, i: np.uintp, weight: float) -> None:
    """Add ``weight * W[i] W[i]'`` to ``S``, whose entries have the rows and columns ``lower``."""
    for entry in range(len(S)):
        S[entry] += weight * W[i, lower[0, entry]] * W[i, lower[1, entry]]


@inlined
def _at(a: int, b: int) -> np.uintp:
    return np.uintp(a * (a + 1) // 2 + b)


@inlined
def _factor(C: Array, least_pivot: Array, reciprocal: Array, scaled: Array) -> None:
    """Turn each ``S`` into ``C``, and write ``D^-1``. ``scaled`` is working space."""
    for j in range(len(scaled)):
        jj = _at(j, j)
        for lane in range(LANES):
            reciprocal[j, lane] = 1 / C[jj, lane] if C[jj, lane] > least_pivot[j, lane] else 0.0
        for a in range(j + 1, len(scaled)):
            aj = _at(a, j)
            for lane in range(LANES):
                scaled[np.uintp(a), lane] = C[aj, lane] * reciprocal[j, lane]
            for b in range(j + 1, a + 1):
                ab = _at(a, b)
                for lane in range(LANES):
                    C[ab, lane] -= C[aj, lane] * scaled[np.uintp(b), lane]


@inlined
def _solve(C: Array, reciprocal: Array, x: Array) -> None:
    """Turn each ``x`` into ``S^-1 x``, by substituting forwards and then backwards."""
    for j in range(len(x)):
        for b in range(j):
            jb = _at(j, b)
            for lane in range(LANES):
                x[j, lane] -= C[jb, lane] * x[b, lane]
        for lane in range(LANES):
            x[j, lane] *= reciprocal[j, lane]
    for a in range(len(x) - 1, 0, -1):
        for j in range(a):
            aj = _at(a, j)
            for lane in range(LANES):
                x[j, lane] -= reciprocal[j, lane] * C[aj, lane] * x[np.uintp(a), lane]
