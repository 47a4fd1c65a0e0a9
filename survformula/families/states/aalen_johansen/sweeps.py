"""Compiled recursions over time. `occupation` has the formulas.

A *map* has ``M`` above ``-C``, so that a unit's ``z = (U, b)`` times it is its next ``U``. Node ``m + k`` of a segment
tree over ``m`` slots is the map of slot ``k``, and a lower node is that of its two children, one after the other. ``M``
can be singular, so a product over a run of slots cannot be had by division.
"""

import numpy as np

from survformula._typing import Array
from survformula.numerics.jit import helper, kernel


@kernel
def propagate(M: Array, p: Array) -> None:
    """Fill the rows of ``p`` after the first, which are zero."""
    for u in range(len(M)):
        for j in range(M.shape[1]):
            for k in range(M.shape[1]):
                p[u + 1, k] += p[u, j] * M[u, j, k]


@kernel
def remaining(M: Array, B: Array) -> None:
    """Add ``M B`` to the ``B`` before it, from the last slot back."""
    S = M.shape[1]
    for u in range(len(M) - 1, -1, -1):
        for j in range(S):
            for middle in range(S):
                for k in range(S):
                    B[u, j, k] += M[u, j, middle] * B[u + 1, middle, k]


@helper
def _apply(z: Array, step: Array, work: Array) -> None:
    """Move ``z`` through a map, in place."""
    for k in range(len(work)):
        total = 0.0
        for j in range(len(z)):
            total += z[j] * step[j, k]
        work[k] = total
    for k in range(len(work)):
        z[k] = work[k]


@helper
def _fill_tree(maps: Array, tree: Array, z: Array, work: Array) -> None:
    """Each row of a node is where a ``z`` of a single 1 ends up."""
    m = len(maps)
    for node in range(2 * m - 1, 0, -1):
        for row in range(len(z)):
            for j in range(len(z)):
                z[j] = j == row
            if node >= m:
                _apply(z, maps[node - m], work)
            else:
                _apply(z, tree[2 * node], work)
                _apply(z, tree[2 * node + 1], work)
            for k in range(len(work)):
                tree[node, row, k] = z[k]


@helper
def _advance(z: Array, first: int, last: int, tree: Array, later: Array, work: Array) -> None:
    """Move ``z`` through the slots from ``first`` up to ``last``. The nodes on the right are met in reverse order."""
    left, right, n_later = first + len(tree) // 2, last + len(tree) // 2, 0
    while left < right:
        if left & 1:
            _apply(z, tree[left], work)
        if right & 1:
            later[n_later] = right - 1
            n_later += 1
        left, right = (left + 1) >> 1, right >> 1
    for position in range(n_later - 1, -1, -1):
        _apply(z, tree[later[position]], work)


@kernel
def running_squares(maps: Array, when: Array, unit: Array, n_units: int, changes: Array, out: Array) -> None:
    """Write the sum over units of ``U^2`` before each slot and after the last.

    A ``unit`` has its ``z`` changed once ``when`` slots have passed, and these come in order of time.
    """
    m, size, S = len(maps), maps.shape[1], maps.shape[2]
    work, later, tree = np.empty(S), np.empty(64, np.intp), np.empty((2 * m, size, S))
    _fill_tree(maps, tree, np.empty(size), work)
    z, passed, Q = np.zeros((n_units, size)), np.zeros(n_units, np.intp), np.zeros((size, size))
    i = 0
    for u in range(m + 1):
        while i < len(when) and when[i] == u:
            own, change = z[unit[i]], changes[i]
            _advance(own, passed[unit[i]], u, tree, later, work)
            passed[unit[i]] = u
            for j in range(size):
                for k in range(size):
                    Q[j, k] += own[j] * change[k] + change[j] * (own[k] + change[k])
            for j in range(size):
                own[j] += change[j]
            i += 1
        for k in range(S):
            out[u, k] = Q[k, k]
        for _ in range(2 if u < m else 0):  # Q becomes T'QT: map its rows, transpose it, and do the same again
            for j in range(size):
                _apply(Q[j], maps[u], work)
            for j in range(size):
                for k in range(j):
                    Q[j, k], Q[k, j] = Q[k, j], Q[j, k]
