"""Compiled recursions of one subject's state probabilities. `probabilities` has the formulas.

A *step* is a time at which some transitions have events. Those are the slots from ``bounds[u]`` up to ``bounds[u +
1]``.
"""

import numpy as np

from survformula._typing import Array
from survformula.numerics.jit import helper, kernel

_LARGEST_NORM = 0.5  # of a matrix whose exponential is summed as a series; a larger one is halved first
_NEGLIGIBLE = 1e-17


@helper
def _add_product(left: Array, right: Array, factor: float, out: Array) -> None:
    for i in range(left.shape[0]):
        for m in range(left.shape[1]):
            if left[i, m] != 0:
                for j in range(right.shape[1]):
                    out[i, j] += factor * left[i, m] * right[m, j]


@helper
def _move(source: Array, target: Array) -> None:
    """Copy one matrix to another, and clear the first."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j], source[i, j] = source[i, j], 0.0


@helper
def _exponential(A: Array, E: Array, norm: float, M: Array, L: Array, work: Array) -> None:
    """Write ``M = exp(A)`` and its derivative ``L`` in the direction ``E``, by Taylor's series, scaled and squared."""
    term, slope, spare = work[0], work[1], work[2]
    n_squarings, scale = 0, 1.0
    while norm * scale > _LARGEST_NORM and n_squarings < 1100:
        n_squarings, scale = n_squarings + 1, scale / 2
    for i in range(len(A)):
        for j in range(len(A)):
            M[i, j] = term[i, j] = i == j
            L[i, j] = slope[i, j] = spare[i, j] = 0.0
    n, bound = 1, 1.0
    while bound > _NEGLIGIBLE and n < 30:
        _add_product(slope, A, scale / n, spare)
        _add_product(term, E, scale / n, spare)
        _move(spare, slope)
        _add_product(term, A, scale / n, spare)
        _move(spare, term)
        for i in range(len(A)):
            for j in range(len(A)):
                M[i, j] += term[i, j]
                L[i, j] += slope[i, j]
        bound, n = bound * norm * scale / n, n + 1
    for _ in range(n_squarings):
        _add_product(L, M, 1.0, spare)
        _add_product(M, L, 1.0, spare)
        _move(spare, L)
        _add_product(M, M, 1.0, spare)
        _move(spare, M)


@kernel
def path(
    bounds: Array, origin: Array, destination: Array, r: Array, hazard: Array, p: Array, M: Array, D: Array
) -> None:
    """Given the first row of ``p``, write the others, each step's ``M``, and each slot's ``D``."""
    S = p.shape[1]
    A, E, L, work = np.zeros((S, S)), np.zeros((S, S)), np.empty((S, S)), np.empty((3, S, S))
    for u in range(len(bounds) - 1):
        norm = 0.0
        for slot in range(bounds[u], bounds[u + 1]):
            A[origin[slot], destination[slot]] += r[slot] * hazard[slot]
            A[origin[slot], origin[slot]] -= r[slot] * hazard[slot]
            norm += 2 * r[slot] * hazard[slot]
        for slot in range(bounds[u], bounds[u + 1]):
            E[origin[slot], destination[slot]], E[origin[slot], origin[slot]] = r[slot], -r[slot]
            _exponential(A, E, norm, M[u], L, work)
            E[origin[slot], destination[slot]] = E[origin[slot], origin[slot]] = 0.0
            for k in range(S):
                D[slot, k] = p[u + 1, k] = 0.0
                for j in range(S):
                    D[slot, k] += p[u, j] * L[j, k]
                    p[u + 1, k] += p[u, j] * M[u, j, k]
        _move(A, L)


@kernel
def forward(
    bounds: Array,
    M: Array,
    D: Array,
    variance: Array,
    slopes: Array,
    steps: Array,
    by_parameter: Array,
    of_baseline: Array,
) -> None:
    """Write ``G`` and the diagonal of ``V`` once each of some numbers of ``steps``, in rising order, have passed."""
    S, P = D.shape[1], slopes.shape[1]
    G, V, next_G, next_V = np.zeros((P, S)), np.zeros((S, S)), np.zeros((P, S)), np.zeros((S, S))
    u = 0
    for t in range(len(steps)):
        while u < steps[t]:
            _add_product(G, M[u], 1.0, next_G)
            _move(next_G, G)
            for _ in range(2):  # M'V M, as V is symmetric
                _add_product(V, M[u], 1.0, next_V)
                for j in range(S):
                    for k in range(S):
                        V[k, j], next_V[j, k] = next_V[j, k], 0.0
            for slot in range(bounds[u], bounds[u + 1]):
                for k in range(S):
                    for j in range(S):
                        V[j, k] += variance[slot] * D[slot, j] * D[slot, k]
                    for j in range(P):
                        G[j, k] += slopes[slot, j] * D[slot, k]
            u += 1
        for k in range(S):
            of_baseline[t, k] = V[k, k]
            for j in range(P):
                by_parameter[t, k, j] = G[j, k]


@kernel
def backward(bounds: Array, M: Array, D: Array, weights: Array, K: Array) -> None:
    """Add to a zeroed ``K[e, slot]`` the derivative of ``weights[e] @ p`` by that slot's increment."""
    S = D.shape[1]
    B, spare = np.zeros((S, S)), np.zeros((S, S))
    for e in range(len(weights)):
        _move(spare, B)
        has_begun = False
        for u in range(len(M) - 1, -1, -1):
            has_begun = has_begun or weights[e, u + 1] != 0
            if has_begun:
                for j in range(S):
                    B[j, j] += weights[e, u + 1]
                _add_product(D[bounds[u] : bounds[u + 1]], B, 1.0, K[e, bounds[u] : bounds[u + 1]])
                _add_product(M[u], B, 1.0, spare)
                _move(spare, B)
