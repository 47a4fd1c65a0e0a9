"""From influence values to a variance. Coefficients, curves, areas and the concordance all come through `variance`.

A row's influence ``phi_i`` is the derivative of an estimate by the row's weight ``w_i``. With the rows in independent
units ``g``, the infinitesimal jackknife, or sandwich, is::

    z_g      = sum over the rows of g of  w_i phi_i
    variance = sum over g of  z_g z_g'

Under a survey design the units are its PSUs, and `survey` centres them in their strata.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from survformula._errors import check_size
from survformula._typing import Array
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

from .survey import Supplied, linearised, replicate_variance
from .units import Units

_ESTIMATES_PER_BLOCK = 16
_MANY_UNITS = 4  # for each column


class Influence(Protocol):
    """The influence of each row on some estimates. That on a curve is never stored, as it is rows x times."""

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return the sum of ``z_g z_g'``. Without ``groups`` each row is one, and without ``weight`` all are 1."""


def variance(influence: Influence, units: Units) -> Array:
    """Return the variance of the estimates between independent units."""
    if units.sampling is not None:
        assert units.codes is not None and units.weights is not None
        return linearised(units.sampling, units.codes, units.weights, influence.sum_of_squares)
    squares = influence.sum_of_squares(units.codes, units.multipliers)
    return squares if units.correction == 1 else units.correction * squares


def variance_by_replicates(estimate: Callable[[Array], Array], units: Units | None) -> Array | None:
    """Return the variance of ``estimate(weights)`` under a survey's replicate weights, or None if there are none."""
    if units is None or units.sampling is None or units.sampling.replicate_factors is None:
        return None
    plan = Supplied.of(units.sampling)
    factors = (plan.factors(replicate)[units.codes] for replicate in range(len(plan.scales)))
    return replicate_variance(np.array([estimate(units.weights * each).ravel() for each in factors]), plan.scales)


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
        """Return each ``z_g``."""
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
        """See `Influence`. Sparse values of many units are multiplied together before they are transformed."""
        z, T = self._sums(groups, weight), self.transform
        if not isinstance(z, np.ndarray) and T is not None and z.shape[0] > _MANY_UNITS * z.shape[1]:
            return T.T @ (z.T.tocsr() @ z @ T)
        z = dense(z) if T is None else z @ T
        return z.T @ z


@dataclass(frozen=True)
class SparseInfluence:
    """The influence on many estimates, of which each row moves few. Their variances alone are computed.

    ``phi = values @ transform``, with a row of ``values`` for each row of the data.
    """

    values: sparse.csr_array
    transform: sparse.csr_array | None = None

    def sum_of_squares(self, groups: Array | None, weight: Array | None) -> Array:
        """Return a value for each estimate; see `Influence`."""
        rows = np.arange(self.values.shape[0])
        weight = np.ones(len(rows)) if weight is None else weight
        z = sparse.csr_array((weight, (rows if groups is None else groups, rows))) @ self.values
        z = z if self.transform is None else z @ self.transform
        return z.multiply(z).sum(axis=0)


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
        """Return, in each slot, the weighted sum over rows of the influence times a row of ``others``."""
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
        """Return, in each slot, the weighted sum over rows of the influence times a row of ``others``."""
        row, slot, changes = self._weighted(weight)
        sums = (group_sums(change[:, None] * others[row], slot, len(self.slots)) for change in changes.T)
        return np.sum(
            [f[:, None] * self.slots.running(each) for f, each in zip(self.basis.T, sums, strict=True)], axis=0
        )

    def on_sums(self, K: Array) -> Array:
        """Return rows x estimates of influence, where each estimate sums a column of ``K`` times the increments."""
        is_last = np.append(self.slots.first[1:] != self.slots.first[:-1], True)
        of_values = K - np.where(is_last[:, None], 0, np.roll(K, -1, axis=0))  # summation by parts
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
