"""The robust variance of ``B`` at every slot, with ``theta`` known, without visiting every unit in every slot.

The variance at slot ``k`` is the sum over units of ``e(k) e(k)'``, where a unit's influence is::

    e(k) = sum over its rows, and over the slots up to k, of  w S^-1 x dN  -  Y w r S^-1 x W'd

The first term is the row's weighted *jump*, and comes once, at its death. The second changes in every slot, but it is
linear in the products of pairs of the row's columns. For the pairs ``(a, b)`` with ``a < q`` and ``a <= b < len(d)``::

    v[(a, b)]     = w r W[a] W[b]                       depends on the row alone
    dG[j, (a, b)] = S^-1[j, a] d[b]                     depends on the slot alone
                    + S^-1[j, b] d[a]  if a < b < q     (x[a] x[b] occurs twice in x W'd)

    w r S^-1 x W'd = dG v

With ``G(k)`` the sum of ``dG`` up to slot ``k``, the second terms of a row add up to ``(G(k) - G(first - 1)) v`` while
it is at risk, and to ``(G(last) - G(first - 1)) v`` afterwards. So ``e(k) = A - G(k) V``, where the unit's *state*
``s = (A, V)`` starts at zero and changes only when one of its rows enters or leaves::

    on entering:   V += v,   A += G(first - 1) v
    on leaving:    V -= v,   A += jump - G(last) v

Then, with ``R = (I, -G(k))`` and ``Q`` the sum over units of ``s s'``::

    variance(k) = R Q R'

``Q`` is updated twice for each row. ``Influence._squares_slot_by_slot`` in `variance` computes the same from the
definition of ``e``.
"""

import numpy as np

from survformula._typing import Array
from survformula.numerics.jit import helper, kernel

from .sweeps import Schedule, add_outer

_PAIR_A, _PAIR_B = range(2)  # the columns of ``pairs``


def column_pairs(q: int, n_increments: int) -> Array:
    """Return a row for each pair ``(a, b)`` with ``a < q`` and ``a <= b < n_increments``."""
    return np.column_stack(np.triu_indices(q, m=n_increments))


@kernel
def running_squares(
    schedule: Schedule, S_inverse: Array, d: Array, W: Array, jumps: Array, w_r: Array, unit: Array, pairs: Array,
    states: Array, out: Array,
) -> None:  # fmt: skip
    """Write ``R Q R'`` for each slot.

    For each row, ``jumps`` has ``w S^-1 x dN`` and ``w_r`` has ``w r``. ``states`` starts at zero, and has a row ``s``
    for each unit: ``A`` in the first ``q`` places, and then ``V``.
    """
    q = S_inverse.shape[1]
    size = states.shape[1]
    Q = np.zeros((size, size))
    R = np.zeros((q, size))
    for j in range(q):
        R[j, j] = 1.0
    v = np.zeros(len(pairs))
    no_jump = np.zeros(q)
    for k in range(len(S_inverse)):
        for i in schedule.entering[schedule.first[k] : schedule.first[k + 1]]:
            _update_state(states[unit[i]], W[i], w_r[i], no_jump, pairs, R, v, Q)
        for j in range(q):
            for m in range(len(pairs)):
                a = pairs[m, _PAIR_A]
                b = pairs[m, _PAIR_B]
                dG = S_inverse[k, j, a] * d[k, b] + (S_inverse[k, j, b] * d[k, a] if a < b < q else 0.0)
                R[j, q + m] -= dG
        for i in schedule.leaving[schedule.last[k] : schedule.last[k + 1]]:
            _update_state(states[unit[i]], W[i], -w_r[i], jumps[i], pairs, R, v, Q)
        np.dot(np.dot(R, Q), R.T, out[k])


@helper
def _update_state(s: Array, W: Array, w_r: float, jump: Array, pairs: Array, R: Array, v: Array, Q: Array) -> None:
    """Add one row to its unit's state, ``V += v`` and ``A += jump + G v``, and replace the unit's ``s s'`` in ``Q``.

    A row that leaves comes with ``-w r``, which turns the sign of ``v``. The array ``v`` is working space.
    """
    q = len(R)
    add_outer(Q, s, s, -1.0)
    for m in range(len(pairs)):
        v[m] = w_r * W[pairs[m, _PAIR_A]] * W[pairs[m, _PAIR_B]]
        s[q + m] += v[m]
    for j in range(q):
        dA = jump[j]
        for m in range(len(pairs)):
            dA -= R[j, q + m] * v[m]  # R holds -G
        s[j] += dA
    add_outer(Q, s, s, 1.0)
