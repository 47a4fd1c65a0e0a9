"""Solve the least squares problem of every slot."""

import numpy as np
from scipy.linalg import lapack

from ..._typing import Array
from ..jit import inlined, kernel
from ..linalg import independent_columns
from ..threads import least_rows_of, over_rows

_LANES = 32
_MOST_COLUMNS_IN_LANES = 64


def eliminate(grams: Array, least_pivot: Array, kept: Array) -> None:
    """Pivot on the leading columns in place: ``[[S, C], [C', D]]`` becomes ``[[S^-1, P], [-P', D - C'P]]``.

    Here ``P = S^-1 C``. A column whose pivot is too small is zeroed, and not ``kept``.
    """
    solver = _in_lanes if kept.shape[1] <= _MOST_COLUMNS_IN_LANES else _one_by_one
    over_rows(lambda at: solver(grams[at], least_pivot[at], kept[at]), len(grams), least_rows_of(2 * grams[0].size))


def _one_by_one(grams: Array, least_pivot: Array, kept: Array) -> None:
    q = kept.shape[1]
    for gram, least, keep in zip(grams, least_pivot, kept, strict=True):
        own = np.flatnonzero(gram.diagonal()[:q] > least)
        own = own[independent_columns(gram[own][:, own], least[own], 1.0)]
        keep[:], inverse, cross = np.isin(np.arange(q), own), np.zeros((q, q)), gram[:q, q:].copy()
        if len(own):
            upper = lapack.dpotri(lapack.dpotrf(gram[own][:, own])[0])[0]
            inverse[np.ix_(own, own)] = upper + np.triu(upper, 1).T
        gram[:q, :q], gram[:q, q:] = inverse, inverse @ cross
        gram[q:, :q] = -gram[:q, q:].T
        gram[q:, q:] -= cross.T @ gram[:q, q:]


@kernel
def _in_lanes(grams: Array, least_pivot: Array, kept: Array) -> None:
    """Many small matrices advance together, so that the inner loops vectorise."""
    width = grams.shape[1]
    block, scale, factor = np.zeros((width, width, _LANES)), np.zeros(_LANES), np.zeros(_LANES)
    for low in range(0, len(grams), _LANES):
        n = min(_LANES, len(grams) - low)
        for lane in range(n):
            for a in range(width):
                for b in range(width):
                    block[a, b, lane] = grams[low + lane, a, b]
        for j in range(kept.shape[1]):
            for lane in range(n):
                kept[low + lane, j] = block[j, j, lane] > least_pivot[low + lane, j]
                scale[lane] = 1 / block[j, j, lane] if kept[low + lane, j] else 0.0
                block[j, j, lane] = 1.0
            _pivot(block, j, scale, factor)
        for lane in range(n):
            for a in range(width):
                for b in range(width):
                    grams[low + lane, a, b] = block[a, b, lane]


@inlined
def _pivot(block: Array, j: int, scale: Array, factor: Array) -> None:
    width, lanes = block.shape[1], block.shape[2]
    for b in range(width):
        for lane in range(lanes):
            block[j, b, lane] *= scale[lane]
    for a in range(width):
        if a != j:
            for lane in range(lanes):
                factor[lane], block[a, j, lane] = block[a, j, lane], 0.0
            for b in range(width):
                for lane in range(lanes):
                    block[a, b, lane] -= factor[lane] * block[j, b, lane]
