"""The least squares problem of every slot, solved by the sweep operator.

Sweeping a Gram matrix on its ``q`` leading columns gives, with ``P = S^-1 C``::

    [ S   C ]        [ S^-1   P       ]
    [ C'  D ]   ->   [ -P'    D - C'P ]

``P`` holds the regression coefficients of the other columns on the leading ones, and the Schur complement ``D - C'P``
the sums of squares and products of their residuals. A leading column whose pivot is too small is left out of the
regression, and its row and column become zero.

References
----------
Goodnight, J. H. (1979). A tutorial on the SWEEP operator. *The American Statistician* 33, 149-158.
"""

import numpy as np
from scipy.linalg import lapack

from survformula._typing import Array
from survformula.numerics.jit import inlined, kernel
from survformula.numerics.linalg import independent_columns

# A lane is one of the matrices that are swept side by side.
LANES = 64  # the compiler unrolls a loop over fewer, and then fails to vectorise it
PADDED_LANES = LANES + 8  # with a power of 2, one lane of every entry would compete for a few lines of the cache
_MOST_COLUMNS_IN_LANES = 64


def eliminate(grams: Array, least_pivot: Array, kept: Array) -> None:
    """Sweep each of ``grams`` in place, and write to ``kept`` (slots x ``q``) which pivots exceed ``least_pivot``."""
    if kept.shape[1] <= _MOST_COLUMNS_IN_LANES:
        _in_lanes(grams, least_pivot, kept)
    else:
        _one_by_one(grams, least_pivot, kept)


def _one_by_one(grams: Array, least_pivot: Array, kept: Array) -> None:
    """Eliminate the varying columns of wide matrices, block by block, with ``S^-1`` from a Cholesky factor."""
    q = kept.shape[1]
    for gram, least, keep in zip(grams, least_pivot, kept, strict=True):
        columns = np.flatnonzero(gram.diagonal()[:q] > least)
        columns = columns[independent_columns(gram[columns][:, columns], least[columns], tolerance=1.0)]
        keep[:] = np.isin(np.arange(q), columns)
        S_inverse = np.zeros((q, q))
        if len(columns):
            S_inverse[np.ix_(columns, columns)] = _positive_inverse(gram[columns][:, columns])
        C = gram[:q, q:].copy()
        P = S_inverse @ C
        gram[:q, :q] = S_inverse
        gram[:q, q:] = P
        gram[q:, :q] = -P.T
        gram[q:, q:] -= C.T @ P


def _positive_inverse(S: Array) -> Array:
    """Return the inverse of a positive definite matrix."""
    factor, _ = lapack.dpotrf(S)
    upper, _ = lapack.dpotri(factor)
    return upper + np.triu(upper, 1).T


@kernel
def _in_lanes(grams: Array, least_pivot: Array, kept: Array) -> None:
    """Eliminate the varying columns of narrow matrices, many at a time, so that the inner loops vectorise.

    `_pivot` leads to ``[[-S^-1, P], [P', D - C'P]]``, which is symmetric, so ``A`` holds lower triangles alone.
    The sign of the leading columns is turned as they are copied back.
    """
    width = grams.shape[1]
    q = kept.shape[1]
    A = np.zeros((width, width, PADDED_LANES))
    c = np.zeros((width, LANES))
    reciprocal = np.zeros(LANES)
    scaled = np.zeros(LANES)
    for low in range(0, len(grams), LANES):
        batch = grams[low : low + LANES]
        least = least_pivot[low:]
        keep = kept[low:]
        for a in range(width):
            for b in range(a + 1):
                for lane in range(len(batch)):
                    A[a, b, lane] = batch[lane, a, b]
        for j in range(q):
            for lane in range(len(batch)):
                keep[lane, j] = A[j, j, lane] > least[lane, j]
                reciprocal[lane] = 1 / A[j, j, lane] if keep[lane, j] else 0.0
            _pivot(A, j, reciprocal, c, scaled)
        for a in range(width):
            for b in range(a + 1):
                sign_a = -1.0 if a < q else 1.0
                sign_b = -1.0 if b < q else 1.0
                for lane in range(len(batch)):
                    entry = A[a, b, lane]
                    batch[lane, a, b] = sign_b * entry
                    batch[lane, b, a] = sign_a * entry


@inlined
def _pivot(A: Array, j: int, reciprocal: Array, c: Array, scaled: Array) -> None:
    """Apply the symmetric sweep operator to column ``j``, given the ``reciprocal`` of ``A[j, j]``::

        A[j, j] <- -1 / A[j, j]
        A[a, j] <- A[a, j] / A[j, j]
        A[a, b] <- A[a, b] - A[a, j] A[b, j] / A[j, j]

    One update does all three: move column ``j`` into ``c``, leaving zeros, set ``c[j] = -1``, and subtract
    ``c c' / A[j, j]``. ``c`` and ``scaled`` are working space.
    """
    for a in range(len(A)):
        row = np.uintp(max(a, j))  # unsigned, to spare the test for a negative index
        column = np.uintp(min(a, j))
        for lane in range(LANES):
            c[a, lane] = A[row, column, lane] if a != j else -1.0
            A[row, column, lane] = 0.0
    for a in range(len(A)):
        for lane in range(LANES):
            scaled[lane] = c[a, lane] * reciprocal[lane]
        for b in range(a + 1):
            for lane in range(LANES):
                A[a, b, lane] -= scaled[lane] * c[b, lane]
