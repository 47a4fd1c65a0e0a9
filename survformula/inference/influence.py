"""Each row's influence on some estimates, in the forms that the families supply.

A row's influence ``phi_i`` is the derivative of an estimate by the row's weight ``w_i``. It is linear, so that of a
group ``g`` of rows is a sum::

    z_g = sum over the rows of g of  w_i phi_i

The influence on a curve would be rows x times, and is never stored. An `Influence` gives the two sums over groups
that any variance needs: of ``z_g z_g'``, and of ``z_g`` times other columns. It does not know what the groups are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from survformula._errors import check_size
from survformula._typing import Array
from survformula.formula.sample import SurvivalData
from survformula.numerics.coded import Scores, dense
from survformula.numerics.linalg import group_sums, membership
from survformula.numerics.product_limit import (
    ProductLimit,
    ratio,
    running_robust_variance,
    running_squares,
    squared_residuals,
)
from survformula.numerics.risksets import RiskSets, Slots, at_slots

_ESTIMATES_PER_BLOCK = 16
_MANY_UNITS = 4  # for each column


class Influence(Protocol):
    """The influence of each row on some estimates.

    Without ``groups`` each row is a group of its own, and without ``weight`` every ``w_i`` is 1.
    """

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return the sum over groups of ``z_g z_g'``; for a curve, of ``z_g^2`` at each time."""


class LinearInfluence(Influence, Protocol):
    """An influence to which another can be added, as the cross products of the two can be found."""

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""


class CurveInfluence(LinearInfluence, Protocol):
    """The influence on a curve that adds up an increment in each slot."""

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""


def row_multipliers(data: SurvivalData) -> Array | None:
    """Return the ``weight`` with which `Influence.sum_of_squares` takes the rows to be independent.

    A row of frequency ``k`` and sampling weight ``w`` is ``k`` rows, and adds ``k w^2 phi^2``.
    """
    return None if data.weights is None and data.counts is None else data.total_weights / np.sqrt(data.frequencies)


def _weighted(others: Array, weight: Array | None) -> Array:
    return others if weight is None else others * weight[:, None]


@dataclass(frozen=True)
class RowInfluence:
    """Influence values that are at hand: ``phi = values @ transform``, as scores times an inverse information are.

    ``values`` is a vector for a single estimate, and else has a row for each row of the data.
    """

    values: Scores
    transform: Array | None = None

    def on_first(self, n_estimates: int) -> Array:
        """Return ``phi`` for the leading estimates."""
        if self.transform is None:
            return dense(self.values)[:, :n_estimates]
        check_size(self.values.shape[0] * n_estimates, "Each row's influence on each estimate", "Use fewer levels.")
        return self.values @ self.transform[:, :n_estimates]

    def _sums(self, groups: Array | None, weight: Array | None) -> Scores:
        if not isinstance(self.values, np.ndarray):
            n_rows = self.values.shape[0]
            unit = np.arange(n_rows) if groups is None else groups
            return membership(unit, int(unit.max()) + 1, np.ones(n_rows) if weight is None else weight) @ self.values
        z = self.values if weight is None else (self.values.T * weight).T
        return z if groups is None else group_sums(z, groups, int(groups.max()) + 1)

    def totals(self, groups: Array | None, weight: Array | None) -> Array:
        """Return each group's total influence ``z_g``."""
        z = self._sums(groups, weight)
        return dense(z) if self.transform is None else z @ self.transform

    def totals_in_blocks(self, groups: Array | None, weight: Array | None) -> Iterator[Array]:
        """Yield `totals` for a few estimates at a time, where all would take far more memory than the values."""
        if isinstance(self.values, np.ndarray) or self.transform is None:
            yield self.totals(groups, weight)
            return
        z = self._sums(groups, weight)
        for first in range(0, self.transform.shape[1], _ESTIMATES_PER_BLOCK):
            yield z @ self.transform[:, first : first + _ESTIMATES_PER_BLOCK]

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return the sum over groups of ``z_g z_g'``; for a curve, of ``z_g^2`` at each time.

        Sparse values of many units are multiplied together before they are transformed.
        """
        z, T = self._sums(groups, weight), self.transform
        if not isinstance(z, np.ndarray) and T is not None and z.shape[0] > _MANY_UNITS * z.shape[1]:
            return T.T @ (z.T.tocsr() @ z @ T)
        z = dense(z) if T is None else z @ T
        return z.T @ z

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        products = self.values.T @ _weighted(others, weight)
        return products if self.transform is None else self.transform.T @ products

    def on_combinations(self, v: Array) -> Array:
        """Return rows x combinations of influence, where each row of ``v`` combines the leading estimates."""
        transform = np.eye(self.values.shape[1]) if self.transform is None else self.transform
        width = min(v.shape[1], transform.shape[1])
        return self.values @ (transform[:, :width] @ v[:, :width].T)


@dataclass(frozen=True)
class SparseInfluence:
    """The influence on many estimates, of which each row moves few. Their variances alone are computed.

    ``phi = values @ transform``, with a row of ``values`` for each row of the data.
    """

    values: sparse.csr_array
    transform: sparse.csr_array | None = None

    @classmethod
    def on_own_group(cls, phi: Array, group: Array, transform: sparse.csr_array | None = None) -> "SparseInfluence":
        """Return the influence on an estimate for each group, where a row moves that of its own ``group`` alone."""
        shape = len(group), int(group.max()) + 1
        return cls(sparse.csr_array((phi, group, np.arange(len(group) + 1)), shape), transform)

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each estimate; see `Influence`."""
        rows = np.arange(self.values.shape[0])
        weight = np.ones(len(rows)) if weight is None else weight
        z = sparse.csr_array((weight, (rows if groups is None else groups, rows))) @ self.values
        z = z if self.transform is None else z @ self.transform
        return z.multiply(z).sum(axis=0)

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        return RowInfluence(self.values, self.transform).products(weight, others)


@dataclass(frozen=True)
class RunningInfluence:
    """Each row's influence on its stratum's curve: ``-risk * compensator`` while at risk, and a last ``jump``."""

    sets: RiskSets
    compensator: Array  # for each slot
    jump: Array  # for each row
    risk: Array | float = 1.0

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each slot; see `Influence`."""
        n_rows = len(self.sets)
        unit = np.arange(n_rows) if groups is None else groups
        w = np.ones(n_rows) if weight is None else weight
        return running_robust_variance(self.sets, unit, self.compensator, w * self.risk, w * self.jump)

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        sets, w = self.sets, np.ones(len(self.sets)) if weight is None else weight
        jumps = group_sums((w * self.jump)[:, None] * others, np.maximum(sets.exit, 0), len(sets.slots))
        at_risk = sets.sums(w * self.risk, others, np.zeros(others.shape[1]))[:, 1:]
        return sets.slots.running(jumps - self.compensator[:, None] * at_risk)

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""
        at_risk = self.sets.totals(K * self.compensator[:, None], guide=self.compensator)
        return self.jump[:, None] * at_slots(K, self.sets.exit) - np.reshape(self.risk, (-1, 1)) * at_risk


@dataclass(frozen=True)
class StepwiseInfluence:
    """Each row's influence on its stratum's curve is ``c' basis``, with a few columns of ``basis`` in each slot.

    ``c`` starts at zero. It ``changes`` for some ``row`` from some ``slot`` on, and the slot -1 stands for never.
    """

    slots: Slots
    basis: Array
    row: Array
    slot: Array
    changes: Array

    def _weighted(self, weight: Array | None) -> tuple[Array, Array, Array]:
        used = self.slot >= 0
        row, changes = self.row[used], self.changes[used]
        return row, self.slot[used], changes if weight is None else changes * weight[row, None]

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each slot; see `Influence`."""
        row, slot, changes = self._weighted(weight)
        return running_squares(self.slots, self.basis, row if groups is None else groups[row], slot, changes)

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        row, slot, changes = self._weighted(weight)
        sums = (group_sums(change[:, None] * others[row], slot, len(self.slots)) for change in changes.T)
        return np.sum(
            [f[:, None] * self.slots.running(each) for f, each in zip(self.basis.T, sums, strict=True)], axis=0
        )

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""
        of_values = self.slots.by_running_sums(K)
        row, slot, changes = self._weighted(None)
        later = (self.slots.running(f[:, None] * of_values, backward=True)[slot] for f in self.basis.T)
        return group_sums(
            np.sum([c[:, None] * each for c, each in zip(changes.T, later, strict=True)], axis=0),
            row,
            self.row.max() + 1,
        )


@dataclass(frozen=True)
class IncrementInfluence:
    """Each row's influence on ``d / n`` in each slot where it is at risk: ``(dN - d / n) / n``."""

    sets: RiskSets
    curve: ProductLimit

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each slot; see `Influence`."""
        n_rows = len(self.sets)
        unit = np.arange(n_rows) if groups is None else groups
        w = np.ones(n_rows) if weight is None else weight
        return ratio(squared_residuals(self.sets, unit, self.curve.hazard, w), self.curve.n**2)

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        sets, per_row = self.sets, ratio(1.0, self.curve.n)
        running = RunningInfluence(sets, per_row * self.curve.hazard, at_slots(per_row, sets.death_slot))
        return sets.slots.increments(running.products(weight, others))


@dataclass(frozen=True)
class CopiesInfluence:
    """The influence of rows that a model has copied. Each copy has an ``owner`` among the ``n_rows``."""

    of_copies: CurveInfluence
    owner: Array
    n_rows: int

    def _of_copies(self, values: Array | None) -> Array | None:
        return None if values is None else values[self.owner]

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return the sum over groups of ``z_g z_g'``; for a curve, of ``z_g^2`` at each time."""
        group_of_copy = self.owner if groups is None else groups[self.owner]
        return self.of_copies.sum_of_squares(group_of_copy, self._of_copies(weight))

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        return self.of_copies.products(self._of_copies(weight), others[self.owner])

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""
        return group_sums(self.of_copies.on_sums(K), self.owner, self.n_rows)


@dataclass(frozen=True)
class JointInfluence:
    """The influence ``e`` on a curve, beside the influence ``phi`` on some other estimates."""

    e: LinearInfluence
    phi: RowInfluence

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return, in each slot, the sum over groups of ``e^2`` and then of ``e phi``; see `Influence`."""
        blocks = self.phi.totals_in_blocks(groups, weight)
        products = (self.e.products(weight, np.ascontiguousarray(z if groups is None else z[groups])) for z in blocks)
        return np.column_stack([self.e.sum_of_squares(groups, weight), *products])


@dataclass(frozen=True)
class ExtendedInfluence:
    """The influence ``e + D psi`` on a curve that also depends on some estimates, whose influence is ``psi``.

    ``D`` has, for each of the ``slots``, the curve's derivative by each of those estimates.
    """

    e: CurveInfluence
    slots: Slots
    D: Array
    psi: RowInfluence

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each slot; see `Influence`."""
        joint = JointInfluence(self.e, self.psi).sum_of_squares(groups, weight)
        through_psi = 2 * joint[:, 1:] + self.D @ self.psi.sum_of_squares(groups, weight)
        return joint[:, 0] + np.sum(self.D * through_psi, axis=1)

    def products(self, weight: Array | None, others: Array) -> Array:
        """Return the sum over rows of ``w_i phi_i`` times the row's ``others``, whose columns are the last axis."""
        return self.e.products(weight, others) + self.D @ self.psi.products(weight, others)

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""
        return self.e.on_sums(K) + self.psi.on_combinations(K.T @ self.slots.increments(self.D))
