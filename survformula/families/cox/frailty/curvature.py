"""The information about the log frailties ``b`` of a Cox model, as products and solves; it is never formed.

``b`` are the coefficients of the groups' indicators, so the formulas and symbols of `cox.likelihood` apply. Let
``s(l)`` be its ``m(l)`` for those indicators, which is each group's share of the risk set. Then::

    E = each group's sum of w e
    M = sum over slots and l of (W / d) s(l) s(l)'
    H = diag(E) - M

For a vector ``v``, ``s(l)'v`` is the ``m(l)`` of the single column ``v[group]``. So ``M v`` costs one sweep, and
systems in ``C = H + diag(penalty)`` are solved by conjugate gradients (Hestenes and Stiefel, 1952).

References
----------
Hestenes, M. R. and Stiefel, E. (1952). Methods of conjugate gradients for solving linear systems. Journal of Research
of the National Bureau of Standards, 49, 409-436.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from survformula._caching import cached_property
from survformula._typing import Array
from survformula.families.cox.likelihood import PartialLikelihood, SlotTerms, assemble, row_cumhaz
from survformula.families.cox.tiers import Tiers
from survformula.numerics.coded import CodedMatrix, Matrix
from survformula.numerics.linalg import sums_by, weighted_gram
from survformula.numerics.newton import Point

_MOST_STEPS = 500


class Solved(NamedTuple):
    """An approximate solution of ``C solution = right``, and its ``residual = right - C solution``."""

    solution: Array
    residual: Array


class Precision(Protocol):
    """``C - H``, where that is no diagonal."""

    def times(self, vectors: Array) -> Array:
        """Return the precision matrix times each column."""

    def preconditioner(self, E: Array) -> Callable[[Array], Array]:
        """Return what solves systems in ``diag(E)`` plus this matrix."""


Penalty: TypeAlias = Array | Precision  # an array is the diagonal


class GroupInformation:
    """``H`` at the log risks ``linear``, which include ``b``."""

    def __init__(self, likelihood: PartialLikelihood, group: Array, n_groups: int, linear: Array) -> None:
        """Sum the risks ``w r`` over the risk sets."""
        self.likelihood = likelihood
        self.rows = likelihood.rows
        self.group = group
        self.n_groups = n_groups
        self.tiers = Tiers.of(linear)
        self.linear = linear if self.tiers is None else self.tiers.narrowed(linear)
        self.risk = np.exp(self.linear)
        self.weighted_risk = self.risk * self.rows.weight
        self.terms = self.slot_terms(np.empty((len(group), 0)))

    def slot_terms(self, columns: Matrix) -> SlotTerms:
        """Return the slots' terms for other columns than the design's."""
        return self.likelihood.slot_terms(self.weighted_risk, (columns, np.zeros(columns.shape[1])))

    @cached_property
    def row_expected(self) -> Array:
        """``w e``, each row's weighted expected events."""
        return self.weighted_risk * row_cumhaz(self.rows.risksets, self.terms.hazard, self.terms.tie_correction)

    @cached_property
    def expected(self) -> Array:
        """``E``, each group's weighted expected events."""
        return np.bincount(self.group, self.row_expected, self.n_groups)

    @property
    def log_partial(self) -> float:
        """The log partial likelihood."""
        death_weight = self.rows.weight * self.rows.risksets.event
        loglik = death_weight @ self.linear - self.terms.log_denominators
        if self.tiers is not None:
            loglik += self.tiers.scores(death_weight, self.row_expected) @ self.tiers.excess
        return float(loglik)

    def cox_point(self, beta: Array, b: Array) -> tuple[Point, SlotTerms]:
        """Return the Cox score and information of ``beta``, with ``b`` as an offset, and the design's terms."""
        terms = self.likelihood.slot_terms(self.weighted_risk)
        if self.tiers is not None:  # the sums below lose digits to the outlying values
            return self.likelihood.of_rows(replace(self.rows, offset=self.rows.offset + b[self.group]))(beta), terms
        gram = weighted_gram(self.rows.X, self.rows.center, self.row_expected)
        return assemble(beta, self.likelihood.death_totals, terms, gram), terms

    def _group_sums(self, weight: Array, columns: Matrix, center: Array) -> Array:
        """Return each group's sum of ``weight * (columns - center)``."""
        return sums_by(self.group, self.n_groups, weight, columns, center)[:, 1:]

    def _has_few_slots(self, n_columns: int) -> bool:
        """Say whether slots x groups is smaller than groups x columns, as with months and many levels."""
        return len(self.terms.a0) <= n_columns

    @cached_property
    def _shares(self) -> SlotTerms:
        """The terms of the groups' indicators, whose ``mean`` is each group's share of each risk set."""
        columns, is_full = self.group.astype(np.int32)[:, None], np.zeros(self.n_groups, dtype=bool)
        return self.slot_terms(CodedMatrix(np.ones(columns.shape), columns, is_full))

    def _products_with_shares(self, mean: Array, dying: Array) -> Array:
        """Return the products of the risk sets' means from `_shares`, with no pass over the rows."""
        shares, tied = self._shares, self._shares.tied
        b0, b1, b2 = shares.b0[:, None], shares.b1[tied, None], shares.b2[tied, None]
        with_mean = b0 * mean
        with_mean[tied] -= b1 * dying
        return np.vstack([shares.mean, shares.dying]).T @ np.vstack([with_mean, b2 * dying - b1 * mean[tied]])

    def _mean_products(self, terms: SlotTerms, factor: Array | None = None) -> Array:
        """Return the sum of ``factor (W / d) s(l) m(l)'``, for the ``m(l)`` of the columns behind ``terms``."""
        if factor is None and self._has_few_slots(terms.mean.shape[1]):
            return self._products_with_shares(terms.mean, terms.dying)
        gradient, of_ties = terms.hazard_gradient(), terms.tie_correction_gradient()
        if factor is not None:
            gradient, of_ties = factor[:, None] * gradient, factor[:, None] * of_ties
        by_row = row_cumhaz(self.rows.risksets, gradient, of_ties, terms.hazard)
        return self._group_sums(self.weighted_risk, by_row, np.zeros(by_row.shape[1]))

    def with_coefficients(self, terms: SlotTerms) -> Array:
        """Return the information between ``b`` and ``beta``, given the design's ``terms``.

        It is each group's sum of ``w e x``, less the sum of ``(W / d) s(l) m(l)'``.
        """
        return self._group_sums(self.row_expected, self.rows.X, self.rows.center) - self._mean_products(terms)

    def with_trends(self, terms: SlotTerms, g: Array) -> Array:
        """Return the information between the log frailties and the covariates ``g x``, for a ``g`` in each slot."""
        H = row_cumhaz(self.rows.risksets, g * terms.hazard, g * terms.tie_correction, terms.hazard)
        return self._group_sums(self.weighted_risk * H, self.rows.X, self.rows.center) - self._mean_products(terms, g)

    def hazard_slopes(self, factors: Array) -> Array:
        """Return minus the derivative by ``b`` of sums of the hazard's increments; ``factors`` is slots x sums."""
        terms = self.terms
        slope, of_ties = (factors * (each * terms.inverse_s0**2)[:, None] for each in (terms.b0, terms.b1))
        by_row = row_cumhaz(self.rows.risksets, slope, of_ties, terms.hazard)
        return self._group_sums(self.weighted_risk, by_row, np.zeros(by_row.shape[1]))

    def times(self, vectors: Array, penalty: Penalty) -> Array:
        """Return ``C vectors = diag(E + penalty) vectors - M vectors``."""
        if self._has_few_slots(vectors.shape[1]):
            M_vectors = self._products_with_shares(self._shares.mean @ vectors, self._shares.dying @ vectors)
        else:
            M_vectors = self._mean_products(self.slot_terms(vectors.take(self.group, axis=0)))
        if isinstance(penalty, np.ndarray):
            return (self.expected + penalty)[:, None] * vectors - M_vectors
        return self.expected[:, None] * vectors + penalty.times(vectors) - M_vectors

    def _preconditioner(self, penalty: Penalty) -> Callable[[Array], Array]:
        """Return what multiplies by ``P^-1``."""
        if isinstance(penalty, np.ndarray):
            P = (self.expected + penalty)[:, None]
            return lambda vectors: vectors / P
        return penalty.preconditioner(self.expected)

    def solve(self, right: Array, penalty: Penalty, tolerance: float, start: Array | None = None) -> Solved:
        """Solve ``C x = right`` for each column, by conjugate gradients preconditioned by ``P = diag(E + penalty)``.

        With the residual ``r``, ``rho = r' P^-1 r`` and the direction ``p``, a step is::

            alpha = rho / p'C p,   x += alpha p,   r -= alpha C p,   p = P^-1 r + (new rho / rho) p

        A column is done when ``sqrt(rho)`` is ``tolerance`` times what it is at ``x = 0``.
        """
        over_P = self._preconditioner(penalty)
        x = np.zeros(right.shape) if start is None else start.copy()
        r = right.copy() if start is None else right - self.times(start, penalty)
        directions = over_P(r)
        rho = _dots(r, directions)
        goal = tolerance**2 * _dots(right, over_P(right)) + 1e-40
        for _ in range(_MOST_STEPS):
            is_active = rho > goal
            if not is_active.any():
                return Solved(x, r)
            active = slice(None) if is_active.all() else np.flatnonzero(is_active)  # picking columns is slow
            p = np.ascontiguousarray(directions[:, active])
            Cp = self.times(p, penalty)
            alpha = rho[active] / _dots(p, Cp)
            x[:, active] += alpha * p
            r[:, active] -= alpha * Cp
            z = over_P(r)
            new_rho = _dots(r, z)
            directions[:, active] = z[:, active] + p * (new_rho[active] / rho[active])
            rho = new_rho
        raise FloatingPointError("the frailties cannot be solved for")


def _dots(one: Array, other: Array) -> Array:
    """Return the inner product of each pair of columns."""
    return np.einsum("gj,gj->j", one, other)


@dataclass
class FrailtyGroups:
    """Each row's group, and each group's number of events ``D`` and weight ``k``."""

    codes: Array
    deaths: Array
    weight: Array
