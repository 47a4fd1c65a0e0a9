"""A Cox model with normal effects, at given variances (Ripatti and Palmgren, 2000).

The symbols are those of `frailty.conjugate` and `precision`, with ``v`` for ``b``. ``beta`` and ``v`` maximise::

    L = log partial likelihood - v' Lambda v / 2

so that ``C = H + Lambda``. With ``V`` the inverse of the Schur complement, a Newton step is::

    step of beta = V (U_beta - R' U_v)          step of v = C^-1 U_v - R (step of beta)

``R`` and ``V`` cost a solve for each coefficient and change slowly, so they are renewed only when the steps are many.
Laplace's approximation to the integrated likelihood is ``L`` less half the determinant of `laplace`.

References
----------
Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized partial likelihood.
Biometrics, 56, 1016-1022.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.families.cox.frailty.curvature import FrailtyGroups, GroupInformation
from survformula.families.cox.likelihood import CoxRows, PartialLikelihood
from survformula.numerics.linalg import invert_positive, sums_by
from survformula.numerics.newton import Estimate
from survformula.numerics.penalty import NO_PENALTY, Penalty
from survformula.regression.frailty.nesting import Nesting

from .laplace import log_determinant
from .precision import NestedPrecision

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_STEPS_BEFORE_RENEWAL = 5
# A step's size is the most that it moves a log risk.
_LARGEST_STEP = 3
_TRUSTED_STEP = 1e-2  # taken even if L falls, which is then rounding error
_LAST_STEP = 2e-5


@dataclass(frozen=True)
class Problem:
    """The rows in their groups. ``weights`` has each level's ``k``."""

    partial: PartialLikelihood
    nesting: Nesting
    weights: list[Array]
    reach: Array
    of_terms: Penalty = NO_PENALTY  # on the coefficients


@dataclass(frozen=True)
class Levels:
    """The levels of a `Problem` whose variance is not zero."""

    is_kept: Array
    nesting: Nesting
    weights: list[Array]
    precision: NestedPrecision

    @classmethod
    def of(cls, problem: Problem, theta: Array) -> "Levels":
        """Return the levels of a problem whose variance in ``theta`` is positive."""
        nesting, kept = problem.nesting.only(theta > 0), np.flatnonzero(theta)
        weights = [problem.weights[level] for level in kept]
        return cls(
            theta > 0, nesting, weights, NestedPrecision(nesting.parents, [problem.weights[j] / theta[j] for j in kept])
        )

    @property
    def innermost(self) -> int:
        """The position of the innermost varying level, among all the levels."""
        return int(np.flatnonzero(self.is_kept)[-1])


class Penalised(NamedTuple):
    """``L`` at one point. ``pull`` is ``Lambda v``."""

    beta: Array
    v: Array
    pull: Array
    at: GroupInformation
    loglik: float
    of_terms: Penalty

    @classmethod
    def of(cls, problem: Problem, levels: Levels, beta: Array, v: Array) -> "Penalised":
        """Evaluate the penalised likelihood."""
        codes, pull = levels.nesting.codes, levels.precision.times(v[:, None]).ravel()
        at = GroupInformation(problem.partial, codes, len(v), problem.partial.rows.linear(beta.copy()) + v[codes])
        loglik = at.log_partial - float(v @ pull) / 2 - problem.of_terms.value(beta)
        return cls(beta, v, pull, at, loglik, problem.of_terms)

    def scores(self) -> tuple[Array, Array]:
        """Return ``U_beta`` and ``U_v``."""
        rows = self.at.rows
        residual = rows.weight * rows.risksets.event - self.at.row_expected
        U_beta = sums_by(np.zeros(len(residual), dtype=np.intp), 1, residual, rows.X, rows.center)[0, 1:]
        return U_beta - self.of_terms.gradient(self.beta), np.bincount(self.at.group, residual, len(self.v)) - self.pull

    def profiled(self, levels: Levels, tolerance: float) -> tuple[Array, Array]:
        """Return ``R``, and the information about ``beta`` once ``v`` is estimated too."""
        cox, terms = self.at.cox_point(self.beta, self.v)
        B = self.at.with_coefficients(terms)
        R, residual = self.at.solve(B, levels.precision, tolerance)
        information = self.of_terms.taken_from(cox, self.beta).information - B.T @ R - R.T @ residual
        return R, (information + information.T) / 2


class LaplaceLikelihood:
    """The integrated likelihood as a function of the variances. Each call starts from where the last one ended.

    ``without`` is the fit without any effects. Only its ``free`` coefficients move.
    """

    def __init__(self, problem: Problem, without: Estimate, free: Array, beta: Array, v: Array) -> None:
        self.problem, self.without, self.free = problem, without, free
        self.beta, self.v = beta, v  # v has all the innermost groups, whichever levels are in use
        self._R, self._V, self._R_level = np.empty(0), np.empty(0), -1

    def __call__(self, theta: Array) -> float:
        """Return Laplace's approximation, or minus infinity where ``beta`` and ``v`` cannot be found."""
        if not theta.any():
            return self.without.loglik
        levels = Levels.of(self.problem, theta)
        try:
            state = self.maximum(levels)
        except FloatingPointError:
            return -np.inf
        return state.loglik - log_determinant(state.at, levels.precision, levels.weights) / 2

    def maximum(self, levels: Levels) -> Penalised:
        """Maximise ``L``. `newton.maximize` cannot serve, as it needs a matrix with a row for each group."""
        group = self.problem.nesting.ancestors(levels.innermost)
        state = Penalised.of(self.problem, levels, self.beta, np.bincount(group, self.v) / np.bincount(group))
        for n_steps in range(1, _MOST_STEPS):
            if self._R_level != levels.innermost or n_steps % _STEPS_BEFORE_RENEWAL == 0:
                self._R, information = state.profiled(levels, tolerance=1e-3)
                self._V, self._R_level = invert_positive(information, self.free), levels.innermost
            state, size = self._stepped(levels, state)
            if not np.isfinite(state.loglik):
                break
            if size < _LAST_STEP:
                self.beta, self.v = state.beta, state.v[group]
                return state
        raise FloatingPointError("the random effects do not settle")

    def _stepped(self, levels: Levels, state: Penalised) -> tuple[Penalised, float]:
        """Take as much of a step as does not lower ``L``, and return the whole step's size too."""
        U_beta, U_v = state.scores()
        of_beta = self._V @ (U_beta - U_v @ self._R)
        of_v = state.at.solve(U_v[:, None], levels.precision, tolerance=1e-3).solution.ravel() - self._R @ of_beta
        size = float(np.abs(np.append(of_v, of_beta * self.problem.reach)).max())
        for halvings in range(_MOST_HALVINGS):
            share = min(1, _LARGEST_STEP / max(size, 1)) / 2**halvings
            trial = Penalised.of(self.problem, levels, state.beta + share * of_beta, state.v + share * of_v)
            if trial.loglik >= state.loglik or size < _TRUSTED_STEP:
                break
        return trial, size


class AtEstimate:
    """``L`` at its maximum, as `frailty.errors` needs it. ``information`` is that about ``beta`` alone."""

    def __init__(self, problem: Problem, levels: Levels, state: Penalised) -> None:
        self.levels, self.state = levels, state
        self.partial, self.at = problem.partial, state.at
        self.rows: CoxRows = problem.partial.rows
        deaths = np.bincount(state.at.group, self.rows.risksets.event)
        self.groups = FrailtyGroups(state.at.group, deaths, levels.weights[-1])
        R_beta, self.information = state.profiled(levels, tolerance=1e-5)
        B_tau = self.with_log_variances()
        self.R = np.hstack([R_beta, state.at.solve(B_tau, levels.precision, tolerance=1e-5).solution])
        self.cross_information = -R_beta.T @ B_tau  # between beta and the log variances

    def with_log_variances(self) -> Array:
        """Return the information between ``v`` and each ``log theta``: minus ``Lambda`` times that level's effects."""
        precision, nesting = self.levels.precision, self.levels.nesting
        effects = np.zeros((len(self.state.v), len(self.levels.is_kept)))
        own = [b[nesting.ancestors(level)] for level, b in enumerate(precision.effects(self.state.v))]
        effects[:, self.levels.is_kept] = np.column_stack(own)
        return -precision.times(effects)

    @property
    def penalty_information(self) -> Array | NestedPrecision:
        """The precision ``Lambda`` of the effects; for a single frailty, the diagonal of ``Lambda``."""
        precision = self.levels.precision
        return precision.times(np.ones((len(self.state.v), 1)))[:, 0] if len(self.levels.is_kept) == 1 else precision

    def shares(self, by_level: list[Array]) -> Array:
        """Give each innermost group an equal share of each enclosing group's value, in a column for each level."""
        ancestors = map(self.levels.nesting.ancestors, range(len(by_level)))
        return np.column_stack([(each / np.bincount(at))[at] for each, at in zip(by_level, ancestors, strict=True)])

    def penalty_slopes(self) -> tuple[Array, Array]:
        """Return each group's ``p_b``, and its share of each level's ``p_tau = b^2 / (2 theta)``."""
        levels, p_tau = self.levels, np.zeros((len(self.state.v), len(self.levels.is_kept)))
        parts = zip(levels.precision.effects(self.state.v), levels.precision.precisions, levels.weights, strict=True)
        p_tau[:, levels.is_kept] = self.shares([b**2 * precision / k / 2 for b, precision, k in parts])
        return -self.state.pull / self.groups.weight, p_tau
