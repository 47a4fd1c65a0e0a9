"""Aalen and Johansen's estimate [1]_ of the probabilities ``p`` of being in each state, with its infinitesimal
jackknife.

At a time, ``n[j]`` are at risk in state ``j`` and ``d[j, k]`` of them move to ``k``. Tied moves share that risk set::

    dA[j, k] = d[j, k] / n[j]      dA[j, j] = -sum of the others
    p        = p(before) M         M = I + dA

The first ``p`` is the share in each state of those at risk at the first move. A row at risk in ``j`` has the
influence::

    U = U(before) M  -  C[j]  +  c[j] (e[k] - e[j]) if it moves to k
    c[j] = p(before)[j] / n[j]     C[j] = c[j] dA[j]

where ``e[k]`` marks a state. A unit's ``z = (U, b)``, with ``b`` its weight at risk in each state, so changes by a
linear map except where one of its rows enters or leaves. `sweeps` carries the sum of ``z z'`` through those maps, and
no array is rows x times.

The time in each state up to ``tau`` is the sum of ``p`` times the width of each step. With ``B`` the time that remains
in each state from each, ``B(before) = width I + M B``, the influence on it is the sum over times of
``(c[j] (e[k] - e[j]) - C[j]) B``.

References
----------
.. [1] Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov chains based on
   censored observations. Scandinavian Journal of Statistics, 5, 141-150.
"""

from dataclasses import dataclass

import numpy as np

from survformula._caching import cached_property
from survformula._errors import check_size
from survformula._typing import Array
from survformula.numerics.linalg import group_sums
from survformula.numerics.pooling import Cells
from survformula.numerics.product_limit import ratio
from survformula.numerics.risksets import RiskSets

from . import sweeps

_ROUNDING = 1e-12  # a share this small that stays in a state is what fractional weights leave of nobody


@dataclass(frozen=True, eq=False)
class Occupation:
    """The rows of one group, with a slot at every time when one ends.

    A row of `p` stands before each and after the last.
    """

    sets: RiskSets
    origin: Array
    destination: Array
    weight: Array
    n_states: int

    def __post_init__(self) -> None:
        check_size(8 * len(self.sets.slots) * self.n_states**2, f"Curves of {self.n_states} states", "Round the times.")

    def at_risk(self, sets: RiskSets) -> Array:
        """Return ``n`` in each slot of some risk sets of these rows."""
        return np.column_stack([sets.at_risk(self.weight * (self.origin == j)) for j in range(self.n_states)])

    @cached_property
    def n(self) -> Array:
        """The number at risk, as slots x states."""
        return self.at_risk(self.sets)

    @cached_property
    def d(self) -> Array:
        """Slots x states x states."""
        S, moved = self.n_states, self.sets.event
        cell = (self.sets.exit[moved] * S + self.origin[moved]) * S + self.destination[moved]
        return np.bincount(cell, self.weight[moved], len(self.sets.slots) * S * S).reshape(-1, S, S)

    @cached_property
    def M(self) -> Array:
        """Slots x states x states."""
        M = ratio(self.d, np.broadcast_to(self.n[:, :, None], self.d.shape))
        stays, j = 1 - M.sum(axis=2), np.arange(self.n_states)
        M[:, j, j] = np.where(stays > _ROUNDING, stays, 0.0)
        return M

    @cached_property
    def _first_shares(self) -> Array:
        """Each row's share, for a unit of its weight, of the first ``p``."""
        slot = self.sets.exit[self.sets.event].min(initial=len(self.sets.slots)) % len(self.sets.slots)
        return ((self.sets.entry < slot) & (slot <= self.sets.exit)) / self.n[slot].sum()

    @cached_property
    def p(self) -> Array:
        """Slots + 1, x states."""
        p = np.zeros((len(self.M) + 1, self.n_states))
        p[0] = np.bincount(self.origin, self.weight * self._first_shares, self.n_states)
        p[0] /= p[0].sum()
        sweeps.propagate(self.M, p)
        return p

    @cached_property
    def _c(self) -> Array:
        return ratio(self.p[:-1], self.n)

    @cached_property
    def _C(self) -> Array:
        return self._c[:, :, None] * (self.M - np.eye(self.n_states))

    def _first_influence(self, rows: Array | slice) -> Array:
        return self._first_shares[rows, None] * (np.eye(self.n_states)[self.origin[rows]] - self.p[0])

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each entry of `p`; see `Influence`. Rows with the same path have the same influence."""
        sets, w = self.sets, np.ones(len(self.sets)) if weight is None else weight
        cells = Cells.of(len(sets), sets.entry, sets.exit, self.origin, self.destination, groups)
        rows = cells.first_row
        if groups is None:
            unit, w = np.arange(cells.number), np.sqrt(cells.totals(w**2))
        else:
            unit, w = np.unique(groups[rows], return_inverse=True)[1], cells.totals(w)
        when, changes = self._changes(rows)
        order = np.argsort(when, kind="stable")
        changes *= np.tile(w, 3)[:, None]
        used = order[np.count_nonzero(changes, axis=1)[order] > 0]
        out = np.empty(self.p.shape)
        sweeps.running_squares(
            np.hstack([self.M, -self._C]), when[used], np.tile(unit, 3)[used], unit.max() + 1, changes[used], out
        )
        return out

    def products(self, others: Array) -> Array:
        """Return, for each entry of `p`, the sum over rows of the influence times a row of ``others``."""
        when, changes = self._changes(np.arange(len(self.sets)))
        repeated, maps = np.tile(others, (3, 1)), np.hstack([self.M, -self._C])
        z = np.stack([group_sums(change[:, None] * repeated, when, len(self.p)) for change in changes.T], axis=1)
        for passed, step in enumerate(maps):
            z[passed + 1, : self.n_states] += step.T @ z[passed]
            z[passed + 1, self.n_states :] += z[passed, self.n_states :]
        return z[:, : self.n_states]

    def _changes(self, rows: Array) -> tuple[Array, Array]:
        """Return when each row changes its unit's ``z``, and by what: at the start, as it enters, and as it leaves."""
        e, none = np.eye(self.n_states), np.zeros((len(rows), self.n_states))
        entry, exit, j, k = self.sets.entry[rows], self.sets.exit[rows], self.origin[rows], self.destination[rows]
        jump = (self._c[exit, j] * (k >= 0))[:, None] * (e[k] - e[j])
        changes = np.block([[self._first_influence(rows), none], [none, e[j]], [jump, -e[j]]])
        return np.concatenate([np.zeros_like(entry), entry + 1, exit + 1]), changes

    def widths(self, origin: float, tau: float) -> Array:
        """Return how long each row of `p` holds, between two times."""
        return np.diff(np.clip(self.sets.slots.time, origin, tau), prepend=origin, append=tau)

    def area_influence(self, widths: Array) -> Array:
        """Return rows x states of the influence on ``widths @ p``."""
        B = widths[:, None, None] * np.eye(self.n_states)
        sweeps.remaining(self.M, B)
        sets, j, k = self.sets, self.origin, self.destination
        influence = self._first_influence(slice(None)) @ B[0]
        influence += (self._c[sets.exit, j] * (k >= 0))[:, None] * (B[sets.exit + 1, k] - B[sets.exit + 1, j])
        running = np.concatenate([np.zeros((1, *B.shape[1:])), np.cumsum(self._C @ B[1:], axis=0)])
        return influence - (running[sets.exit + 1, j] - running[sets.entry + 1, j])
