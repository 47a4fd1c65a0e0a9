"""Compiled passes over rows and slots. `risksets` defines the terms, and gives the formulas that they serve.

A table of sums of ``weight * (1, X - center)`` has the weights in column 0, and column ``j`` of ``X`` in ``j + 1``.

A *segment tree* over ``n`` slots has ``2 n`` nodes. Node ``n + k`` is slot ``k``, and a node ``m`` below ``n`` covers
what nodes ``2m`` and ``2m + 1`` do. Any run of slots is then the union of about ``2 log2(n)`` nodes at most.

The Cholesky factorisation and its triangular solves [1]_ are here for kernels, which do not call SciPy's.

References
----------
.. [1] Golub, G. H. and Van Loan, C. F. (2013). Matrix Computations, 4th edition. Johns Hopkins University Press.
"""

import numpy as np

from survformula._typing import Array

from .jit import inlined, kernel

NARROW = 32  # the most columns for which `narrow_gram` is used
_SEARCHES_PER_BLOCK = 256
_ROWS_PER_BLOCK = 64
_ROWS_PER_TILE = 248  # a power of 2 would map a block's columns to the same lines of the cache
_SPARE_NODE = 0  # of a segment tree; it covers no slot


@kernel
def count_not_above(ordered: Array, values: Array, out: Array) -> None:
    """``searchsorted(side="right")`` into a zeroed ``out``.

    A block of searches advances together and without branches, which is several times faster.
    """
    for first in range(0, len(values), _SEARCHES_PER_BLOCK):
        block = values[first : first + _SEARCHES_PER_BLOCK]
        low = out[first : first + _SEARCHES_PER_BLOCK]
        size = len(ordered)  # each answer lies from low to low + size
        while size > 1:
            half = size >> 1
            for i in range(len(block)):
                middle = np.uintp(low[i] + half)  # unsigned, which spares the test for a negative index
                low[i] += half * (ordered[middle] <= block[i])
            size -= half
        for i in range(len(block)):
            low[i] += ordered[low[i]] <= block[i]


@kernel
def linear_predictor(X: Array, center: Array, beta: Array, offset: Array, out: Array) -> None:
    """Write ``(X - center) beta + offset``. Equal rows get equal values, to the last bit."""
    for i in range(len(X)):
        total = 0.0
        for j in range(X.shape[1]):
            total += (X[i, j] - center[j]) * beta[j]
        out[i] = total + offset[i]


@kernel
def add_rows(slots: Array, weight: Array, X: Array, center: Array, out: Array) -> None:
    """Add ``weight * (1, X - center)`` to each row's slot, unless that is -1."""
    for i in range(len(slots)):
        k = slots[i]
        if k >= 0 and weight[i] != 0:
            w, slot = weight[i], np.uintp(k)
            out[slot, 0] += w
            for j in range(X.shape[1]):
                out[slot, np.uintp(j + 1)] += w * (X[i, j] - center[j])


@kernel
def accumulate(values: Array, first: Array, backward: bool) -> None:
    """Take running sums in place, starting afresh in each stratum."""
    for step in range(1, len(values)):
        k = len(values) - 1 - step if backward else step
        previous = k + 1 if backward else k - 1
        if first[k] == first[previous]:
            for j in range(values.shape[1]):
                values[k, j] += values[previous, j]


@kernel
def range_totals(running: Array, entry: Array, exit: Array, out: Array) -> None:
    """Write ``running[exit] - running[entry]``. Slot ``k`` is in row ``k + 1``, after a row of zeros for slot -1."""
    if running.shape[1] == 1:  # the usual case, in which starting the inner loop would be most of the work
        for i in range(len(exit)):
            out[i, 0] = running[np.uintp(exit[i] + 1), 0] - running[np.uintp(entry[i] + 1), 0]
        return
    for i in range(len(exit)):
        last, before = np.uintp(exit[i] + 1), np.uintp(entry[i] + 1)
        for j in range(running.shape[1]):
            out[i, j] = running[last, j] - running[before, j]


@kernel
def scaled_rows(X: Array, center: Array, weight: Array, out: Array) -> int:
    """Write ``sqrt(weight) * (X - center)`` for the rows of positive weight, and return their number."""
    filled = 0
    for i in range(len(X)):
        if weight[i] > 0:
            root = np.sqrt(weight[i])
            for j in range(X.shape[1]):
                out[filled, j] = root * (X[i, j] - center[j])
            filled += 1
    return filled


@kernel
def narrow_gram(X: Array, center: Array, weight: Array) -> Array:
    """Return ``(X - center)' diag(weight) (X - center)``, for the rows of positive weight.

    BLAS spends most of its time packing so few columns. Here a block of rows is transposed once, and each pass over it
    gives a tile of 2 x 4 products of the lower triangle.
    """
    width = X.shape[1]
    padded = width + -width % 4  # to whole tiles
    Z, lower = np.zeros((padded, _ROWS_PER_TILE)), np.zeros((padded, padded))
    for first in range(0, len(X), _ROWS_PER_TILE):
        n = np.uintp(0)
        for i in range(first, min(first + _ROWS_PER_TILE, len(X))):
            if weight[i] > 0:
                root, row = np.sqrt(weight[i]), X[i]
                for j in range(len(row)):
                    Z[j, n] = root * (row[j] - center[j])
                n += np.uintp(1)
        for a in range(0, width, 2):
            for b in range(0, a + 2, 4):
                _add_tile(Z, n, a, b, lower)
    gram = np.empty((width, width))
    for a in range(width):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = lower[a, b]
    return gram


@inlined
def _add_tile(Z: Array, n: np.uintp, a: int, b: int, out: Array) -> None:
    """Add the products of two rows of ``Z`` from ``a`` with four from ``b``, over its first ``n`` columns."""
    u, v, z0, z1, z2, z3 = Z[a], Z[a + 1], Z[b], Z[b + 1], Z[b + 2], Z[b + 3]
    u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
    for i in range(n):
        u0, v0 = u0 + u[i] * z0[i], v0 + v[i] * z0[i]
        u1, v1 = u1 + u[i] * z1[i], v1 + v[i] * z1[i]
        u2, v2 = u2 + u[i] * z2[i], v2 + v[i] * z2[i]
        u3, v3 = u3 + u[i] * z3[i], v3 + v[i] * z3[i]
    for k, (of_u, of_v) in enumerate(((u0, v0), (u1, v1), (u2, v2), (u3, v3))):
        out[a, b + k] += of_u
        out[a + 1, b + k] += of_v


@kernel
def column_summary(X: Array, total: Array, low: Array, high: Array) -> None:
    """Update the sum, minimum and maximum of each column, a block of rows at a time."""
    added = np.empty(len(total))
    for first in range(0, len(X), _ROWS_PER_BLOCK):
        added[:] = 0.0
        for i in range(first, min(first + _ROWS_PER_BLOCK, len(X))):
            row = X[i]
            for j in range(len(row)):
                added[j] += row[j]
                low[j] = row[j] if row[j] < low[j] else low[j]
                high[j] = row[j] if row[j] > high[j] else high[j]
        for j in range(len(added)):
            total[j] += added[j]


@inlined
def _end_nodes(left: int, right: int) -> tuple[int, int]:
    """Return the end nodes of the run from ``left`` up to ``right`` whose parents also cover nodes outside it.

    The rest of the run is that of the parents, from ``(left + 1) // 2`` up to ``right // 2``. The spare node stands in
    for an end that is not needed, so that the caller does not branch.
    """
    first = left if left & 1 else _SPARE_NODE
    last = right - 1 if right & 1 else _SPARE_NODE
    return first, last


@kernel
def tree_add_rows(low: Array, high: Array, weight: Array, X: Array, center: Array, tree: Array) -> None:
    """Add ``weight * (1, X - center)`` to slots ``low`` up to ``high``, with no subtraction.

    A row is added to the nodes of a zeroed segment ``tree`` that cover its slots. Each node is then passed down.
    """
    size = len(tree) // 2
    for i in range(len(low)):
        left, right = low[i] + size, high[i] + size
        while left < right:
            for node in _end_nodes(left, right):
                tree[node, 0] += weight[i]
                for j in range(X.shape[1]):
                    tree[node, j + 1] += weight[i] * (X[i, j] - center[j])
            left, right = (left + 1) >> 1, right >> 1
    for node in range(2, 2 * size):
        for j in range(tree.shape[1]):
            tree[node, j] += tree[node >> 1, j]


@kernel
def tree_range_totals(low: Array, high: Array, tree: Array, out: Array) -> None:
    """Add up slots ``low`` up to ``high``, with no subtraction. ``tree`` comes with zeros in all but the slots."""
    size = len(tree) // 2
    for node in range(size - 1, 0, -1):
        for j in range(tree.shape[1]):
            tree[node, j] = tree[2 * node, j] + tree[2 * node + 1, j]
    for i in range(len(low)):
        left, right = low[i] + size, high[i] + size
        while left < right:
            for node in _end_nodes(left, right):
                for j in range(tree.shape[1]):
                    out[i, j] += tree[node, j]
            left, right = (left + 1) >> 1, right >> 1


@inlined
def cholesky(matrix: Array, magnitude: Array, tolerance: float) -> bool:
    """Overwrite the lower triangle of ``A`` with ``L``, where ``A = L L'``, and say whether that succeeded.

    With ``value = A[i, j] - sum over m < j of L[i, m] L[j, m]``, ``L[j, j]`` is its root, and ``L[i, j]`` is
    ``value / L[j, j]``. It fails if a pivot, the value at ``i = j``, is not above ``tolerance * magnitude[j]``.
    """
    for j in range(len(matrix)):
        for i in range(j, len(matrix)):
            value = matrix[i, j]
            for m in range(j):
                value -= matrix[i, m] * matrix[j, m]
            if i == j and not value > tolerance * magnitude[j]:
                return False
            matrix[i, j] = np.sqrt(value) if i == j else value / matrix[j, j]
    return True


@inlined
def cholesky_solve(lower: Array, vector: Array) -> None:
    """Overwrite ``vector`` with ``(L L')^-1 vector``, by forward and then back substitution."""
    for i in range(len(vector)):
        value = vector[i]
        for m in range(i):
            value -= lower[i, m] * vector[m]
        vector[i] = value / lower[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= lower[i, i]
        for m in range(i):
            vector[m] -= lower[i, m] * vector[i]
