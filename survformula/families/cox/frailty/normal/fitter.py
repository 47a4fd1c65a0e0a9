"""Fits and refits of a Cox model with normal effects. The parameters end in each level's ``log theta``.

Laplace's determinant comes without derivatives, so those by the log variances are finite differences.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from survformula._typing import Array
from survformula.families.cox.frailty.refitting import GroupedFitter
from survformula.families.cox.likelihood import PartialLikelihood
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import MAX_ITERATIONS, Accuracy, Estimate, Point
from survformula.regression.frailty.laws import LAWS
from survformula.regression.frailty.nesting import Nesting
from survformula.regression.frailty.search import FIRST_LOG_THETA, VarianceSearch, variances

from .likelihood import AtEstimate, LaplaceLikelihood, Levels, Problem

_DIFFERENCE = 0.03
_LAST_STEP = 3e-3  # which is taken, and leaves an error of about its square


def _differenced(likelihood: LaplaceLikelihood, is_varied: Array, tau: Array) -> Point:
    """Return the likelihood, with its derivatives by some of the log variances."""
    gradient, information, steps = np.zeros(len(tau)), np.zeros((len(tau), len(tau))), _DIFFERENCE * np.eye(len(tau))
    if not variances(tau).max() <= LAWS["lognormal"].largest_theta:
        return Point(-np.inf, gradient, information)
    middle, above = likelihood(variances(tau)), {}
    for j in np.flatnonzero(is_varied & (variances(tau) > 0)):
        below, above[j] = likelihood(variances(tau - steps[j])), likelihood(variances(tau + steps[j]))
        gradient[j] = (above[j] - below) / (2 * _DIFFERENCE)
        information[j, j] = (2 * middle - below - above[j]) / _DIFFERENCE**2
    for i, j in combinations(above, 2):
        both = likelihood(variances(tau + steps[i] + steps[j]))
        information[i, j] = information[j, i] = (above[i] + above[j] - both - middle) / _DIFFERENCE**2
    return Point(middle, gradient, information)


def variance_search(likelihood: LaplaceLikelihood) -> VarianceSearch:
    """Return what maximises over the log variances alone."""
    n_levels = len(likelihood.problem.weights)
    return VarianceSearch(
        lambda is_varied: partial(_differenced, likelihood, is_varied), n_levels, np.ones(n_levels),
        np.full(n_levels, np.inf), Accuracy(fall=1e-3, step=_LAST_STEP),
    )  # fmt: skip


class Solution(NamedTuple):
    """The ``joint`` estimate, that of the ``coefficients`` with the variances taken as known, and ``v``."""

    joint: Estimate
    coefficients: Estimate
    v: Array


@dataclass(frozen=True)
class NormalFitter(GroupedFitter):
    """Fits a model with normal effects, at one level or at several."""

    nesting: Nesting

    def problem(self, counts: Array, factors: Array | float = 1.0) -> Problem:
        """Return the rows with these frequencies, and their sampling weights multiplied by ``factors``."""
        rows = self.reweighted(counts, factors)
        # A group that was not drawn keeps a penalty, which holds its effect at 0 and adds nothing.
        weights = [np.where(k > 0, k, 1.0) for k in self.nesting.group_weights(rows.weight, self.data.frequencies)]
        return Problem(PartialLikelihood(rows, self.efron), self.nesting, weights, self.reach, self.of_terms)

    def refitted(self, full: Estimate, counts: Array, factors: Array | float) -> tuple[Estimate, Array]:
        n, problem = len(self.reach), self.problem(counts, factors)
        tau = np.where(full.infinite == 0, full.params, FIRST_LOG_THETA)[n:]
        without, same = self.without_effects(problem.partial, full.estimable[:n])
        return solve(problem, without, without.params, tau, held=self.held_theta).joint, same


def _variances(likelihood: LaplaceLikelihood, start: Array, maxiter: int, held: float | None) -> Estimate:
    """Return the estimate of the log variances."""
    search, is_free = variance_search(likelihood), np.full(len(start), held is None)
    estimate = search.maximum(start if held is None else np.log([held]), is_free, maxiter)
    return replace(estimate, estimable=np.ones(len(start), dtype=bool))


def solve(
    problem: Problem,
    without: Estimate,
    beta: Array,
    tau: Array | None,
    maxiter: int = MAX_ITERATIONS,
    held: float | None = None,
) -> Solution:
    """Fit from these starting values. A coefficient that is infinite ``without`` the effects is not moved."""
    is_finite = without.infinite == 0
    free, beta = without.estimable & is_finite & (maxiter > 0), np.where(is_finite, beta, without.params)
    likelihood = LaplaceLikelihood(problem, without, free, beta, np.zeros(problem.nesting.sizes[-1]))
    start = np.full(len(problem.weights), FIRST_LOG_THETA) if tau is None else tau
    of_variances = _variances(likelihood, start, maxiter, held)
    if not (theta := variances(of_variances.params)).any():
        return Solution(_joined(without, of_variances, np.zeros((len(beta), len(theta)))), without, 0 * likelihood.v)
    loglik, levels = likelihood(theta), Levels.of(problem, theta)
    at_estimate = AtEstimate(problem, levels, likelihood.maximum(levels))
    V = invert_positive(at_estimate.information, without.estimable)
    coefficients = replace(
        without, params=likelihood.beta, covariance=V, loglik=loglik, iterations=of_variances.iterations,
        converged=without.converged and of_variances.converged,
    )  # fmt: skip
    slopes = -is_finite[:, None].astype(float) * (V @ at_estimate.cross_information)
    return Solution(_joined(coefficients, of_variances, slopes), coefficients, likelihood.v)


def _joined(coefficients: Estimate, of_variances: Estimate, slopes: Array) -> Estimate:
    """The coefficients move with the log variances by their ``slopes``, and so share their error."""
    moves = np.vstack([slopes, np.eye(slopes.shape[1])])
    given = linalg.block_diag(coefficients.covariance, np.zeros_like(of_variances.covariance))
    return replace(
        coefficients,
        params=np.append(coefficients.params, of_variances.params),
        covariance=given + moves @ of_variances.covariance @ moves.T,
        estimable=np.append(coefficients.estimable, of_variances.estimable),
        infinite=np.append(coefficients.infinite, of_variances.infinite),
    )
