"""Covariates that are functions of time, evaluated for a bounded batch of risk sets at a time.

With covariates ``x(t)``, the slot at time ``t`` compares the ``x(t)`` of the rows then at risk [1]_. So each row is
copied into each of its risk sets, as an *entry* that holds ``x(t)``, and each risk set becomes a stratum with one
slot. The ordinary likelihood of the entries is then the model's::

    loglik = sum over batches of the log-likelihood of their entries

Subtracting one vector from all the ``x(t)`` of a risk set changes no term of it.

References
----------
.. [1] Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B, 34, 187-220.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.numerics.coded import dense
from survformula.numerics.linalg import group_sums
from survformula.numerics.newton import Objective, added
from survformula.numerics.risksets import RiskSets, Slots

from .likelihood import CoxRows

_CELLS_PER_BATCH = 2**20
_CELLS_KEPT = 2**22  # an expansion this small is built once
_CELLS_BESIDE_X = 6  # an entry's owner, entry slot, exit slot, offset, weight and count


@dataclass
class Batch:
    """Some risk sets, each as a stratum of its own. ``owner`` is the original row of each entry."""

    rows: CoxRows
    owner: Array


class Expansion:
    """The risk sets of ``rows``, after ``transform(X, time)`` has rewritten ``X`` in place."""

    def __init__(self, rows: CoxRows, transform: Callable[[Array, Array], None]) -> None:
        self.rows = rows
        self.transform = transform
        n_at_risk = rows.risksets.at_risk(np.ones(len(rows.X)))
        cells_so_far = np.cumsum(n_at_risk) * (rows.X.shape[1] + _CELLS_BESIDE_X)
        batch_of_slot = cells_so_far // _CELLS_PER_BATCH
        self._bounds = np.flatnonzero(np.diff(batch_of_slot, prepend=-1, append=-1))
        self._kept = list(self._built()) if cells_so_far[-1] <= _CELLS_KEPT else None

    def __iter__(self) -> Iterator[Batch]:
        """Yield the batches, in the order of their slots."""
        return self._built() if self._kept is None else iter(self._kept)

    def _built(self) -> Iterator[Batch]:
        """Build the batches afresh, one at a time."""
        return map(self._batch, self._bounds[:-1], self._bounds[1:])

    def _batch(self, first: int, last: int) -> Batch:
        """Return the entries of the slots from ``first`` up to ``last``, which are numbered from 0 in the batch."""
        rows = self.rows
        sets = rows.risksets
        slots = Slots(time=sets.slots.time[first:last], stratum=np.arange(last - first))

        # Row i has an entry in each slot from low[i] up to high[i], and its entries lie side by side.
        low, high = (np.clip(bound, first, last) - first for bound in sets.span)
        n_entries = high - low
        owner = np.repeat(np.arange(len(low)), n_entries)
        first_entry = np.cumsum(n_entries) - n_entries
        slot = np.arange(len(owner)) - (first_entry - low)[owner]

        X = dense(rows.X[owner])
        self.transform(X, slots.time[slot])
        _center_in_slots(X, slot, len(slots))
        event = sets.death_slot[owner] == slot + first
        entries = CoxRows(
            risksets=RiskSets(slots, entry=np.full(len(slot), -1), exit=slot, event=event),
            X=X,
            center=np.zeros(X.shape[1]),
            offset=rows.offset[owner],
            weight=rows.weight[owner],
            count=rows.count[owner],
        )
        return Batch(entries, owner)

    def reach(self) -> Array:
        """Return the farthest that each column lies from its risk set's mean."""
        return np.max([np.abs(dense(batch.rows.X)).max(axis=0) for batch in self], axis=0)

    def likelihood(self, of: Callable[[CoxRows], Objective], rows: CoxRows) -> Objective:
        """Return the sum of the batches' likelihoods, under the weights of ``rows``."""

        def reweighted(batch: Batch) -> Objective:
            """Return the likelihood of one batch."""
            return of(replace(batch.rows, weight=rows.weight[batch.owner], count=rows.count[batch.owner]))

        return lambda beta: added(reweighted(batch)(beta) for batch in self)


def _center_in_slots(X: Array, slot: Array, n_slots: int) -> None:
    """Subtract each slot's mean from its entries, since a function of time can move far from any one centre."""
    _, first_entry = np.unique(slot, return_index=True)
    X -= X[first_entry][slot]  # makes a column that is constant in a slot exactly zero
    means = group_sums(X, slot, n_slots) / np.bincount(slot)[:, None]
    X -= means[slot]
