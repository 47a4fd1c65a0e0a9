"""A Cox model with a gamma or inverse Gaussian frailty, as a likelihood of ``params = (beta, tau = log(theta))``.

A row of group ``g`` has the log risk ``x'beta + offset + b[g]``. With the groups' weights ``k`` and a penalty
``p``, the penalised partial likelihood is (Therneau et al., 2003)::

    L(params, b) = log partial likelihood  +  sum over groups of k p(b, tau)

Its scores and the blocks of its information (minus its second derivatives) are, with a subscript for a derivative::

    U_params = (Cox score of beta,  sum of k p_tau)
    U_b      = O - E + k p_b

    A = blockdiag(Cox information of beta,  -sum of k p_tautau)        params x params
    B = (Cox information between b and beta,  -k p_btau)               groups x params
    C = H + diag(-k p_bb)                                              groups x groups

``O`` and ``E`` are the groups' observed and expected events, and ``H`` is the Cox information of ``b``; see
`curvature`.

The log frailties are profiled out: ``b(params)`` maximises ``L``. The profile's information is the Schur complement of
``C``::

    R           = C^-1 B = -db / dparams
    gradient    = U_params - R' U_b
    information = A - B' C^-1 B

``U_b`` vanishes at the exact maximum, and its term corrects for stopping just short of that.

With ``z = exp(b)``, the group's ``D`` events and ``phi`` as in `regression.frailty.laws`, the penalty is::

    p = min over S of  phi(D, S, tau) + S z - D b

As ``phi`` is convex in ``S``, the profile with Breslow's ties is then, up to a constant, the likelihood with the
frailties integrated out and the baseline profiled out. For the gamma law ``p`` is ``(b - z) / theta`` plus terms free
of ``b``, which is the penalty of Therneau et al. (2003).

This engine stands beside that of `normal`, as these laws need no determinant and have exact derivatives.

References
----------
Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and frailty. Journal of
Computational and Graphical Statistics, 12, 156-175.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survformula._typing import Array
from survformula.families.cox.likelihood import CoxRows, PartialLikelihood
from survformula.numerics.jets import Jet
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import MAX_ITERATIONS, Estimate, Point, maximize
from survformula.numerics.penalty import NO_PENALTY, Penalty
from survformula.numerics.refit import warm_start
from survformula.regression.frailty.laws import LAWS, LOG_THETA, TOTAL, Law
from survformula.regression.frailty.search import FIRST_LOG_THETA, VarianceSearch

from .curvature import FrailtyGroups, GroupInformation
from .refitting import GroupedFitter

# The positions in params.
BETA = slice(None, -1)
TAU = -1

# Newton's steps in b. Their size is the largest change in any group.
_MOST_STEPS = 200
_MOST_HALVINGS = 30
_LARGEST_STEP = 3
_TRUSTED_STEP = 1e-2  # taken even if L falls, which is then rounding error


# A jet of the penalty has the variables LOG_FRAILTY and LOG_THETA.
LOG_FRAILTY = 0


def conjugate_penalty(law: Law, deaths: Array, b: Array, log_theta: float) -> Jet:
    """Return ``p = min over S of phi + S z - D b`` for each group.

    At the minimum ``phi_S = -z``, where a subscript is a derivative. So the first derivatives of ``p`` are those at a
    fixed ``S``, and the second ones use ``dS/db = -z / phi_SS`` and ``dS/dtau = -phi_Stau / phi_SS``.
    """
    z = np.exp(b)
    S = law.total_for(deaths, z, np.exp(log_theta))
    phi = law.log_mean(deaths, Jet.variable(S, TOTAL), Jet.variable(log_theta, LOG_THETA))
    phi_SS = phi.slope(TOTAL, TOTAL)
    phi_Stau = phi.slope(TOTAL, LOG_THETA)
    first = {LOG_FRAILTY: S * z - deaths, LOG_THETA: phi.slope(LOG_THETA)}
    second = {
        (LOG_FRAILTY, LOG_FRAILTY): S * z - z**2 / phi_SS,
        (LOG_FRAILTY, LOG_THETA): -z * phi_Stau / phi_SS,
        (LOG_THETA, LOG_THETA): phi.slope(LOG_THETA, LOG_THETA) - phi_Stau**2 / phi_SS,
    }
    return Jet(phi.value + S * z - deaths * b, first, second)


class _Penalised(NamedTuple):
    """``L`` at given parameters and log frailties."""

    b: Array
    loglik: float
    at: GroupInformation
    penalty: Jet  # k p

    @property
    def penalty_information(self) -> Array:
        """``-k p_bb``, the diagonal of ``C - H``."""
        return -self.penalty.slope(LOG_FRAILTY, LOG_FRAILTY)


class FrailtyLikelihood:
    """``L`` with ``b`` profiled out. Each call starts from where the last one ended.

    The last call with a finite result leaves its ``params``, ``b``, ``R``, risk sets (``at``) and result (``point``).
    """

    at: GroupInformation
    point: Point
    last_step = 1e-4  # an error in b is of second order in L

    def __init__(
        self, rows: CoxRows, efron: bool, groups: FrailtyGroups, law: str, of_terms: Penalty = NO_PENALTY
    ) -> None:
        """Start with the parameters and the log frailties at zero. ``of_terms`` is any penalty on ``beta``."""
        self.of_terms = of_terms
        self.rows = rows
        self.efron = efron
        self.groups = groups
        self.law = law
        self.partial = PartialLikelihood(rows, efron)
        n_groups = len(groups.weight)
        self._observed = np.bincount(groups.codes, rows.weight * rows.risksets.event, n_groups)
        self.params = np.zeros(rows.X.shape[1] + 1)
        self.b = np.zeros(n_groups)
        self.R = np.zeros((n_groups, len(self.params)))

    def penalty(self, b: Array, log_theta: float) -> Jet:
        """Return each group's ``p(b, tau)``, without its weight."""
        return conjugate_penalty(LAWS[self.law], self.groups.deaths, b, log_theta)

    def _penalised(self, linear: Array, b: Array, log_theta: float) -> _Penalised:
        """Evaluate ``L``, given ``linear = X beta + offset``."""
        at = GroupInformation(self.partial, self.groups.codes, len(b), linear + b[self.groups.codes])
        penalty = self.penalty(b, log_theta) * self.groups.weight
        return _Penalised(b, float(at.log_partial + penalty.value.sum()), at, penalty)

    def _frailty_score(self, state: _Penalised) -> Array:
        """Return ``U_b = O - E + k p_b``."""
        return self._observed - state.at.expected + state.penalty.slope(LOG_FRAILTY)

    def _best_frailties(self, params: Array) -> _Penalised:
        """Maximise ``L``, which is concave in ``b``, by the Newton steps ``C^-1 U_b``.

        `newton.maximize` cannot serve, as it needs ``C`` as a matrix, which has a row and a column for each group.
        """
        linear = self.rows.linear(params[BETA].copy())
        predicted = self.b - np.clip(self.R @ (params - self.params), -1, 1)
        state = self._penalised(linear, predicted, params[TAU])
        if not np.isfinite(state.loglik):
            raise FloatingPointError("the penalised likelihood is not finite")
        for _ in range(_MOST_STEPS):
            U_b = self._frailty_score(state)
            step = state.at.solve(U_b[:, None], state.penalty_information, tolerance=1e-3).solution.ravel()
            size = np.abs(step).max()
            step = step * min(1, _LARGEST_STEP / max(size, 1))
            b, loglik = state.b, state.loglik
            for halvings in range(_MOST_HALVINGS):
                state = self._penalised(linear, b + step / 2**halvings, params[TAU])
                if state.loglik >= loglik or size < _TRUSTED_STEP:
                    break
            if not size > self.last_step:
                return state
        raise FloatingPointError("the frailties do not settle")

    def __call__(self, params: Array) -> Point:
        """Return the profile with its derivatives, or minus infinity where ``b`` cannot be found."""
        try:
            return self._evaluate(params)
        except FloatingPointError:
            return Point(-np.inf, np.zeros(len(params)), np.eye(len(params)))

    def _blocks(self, beta: Array, state: _Penalised) -> tuple[Array, Array, Array]:
        """Return ``U_params``, ``A`` and ``B``."""
        at, penalty = state.at, state.penalty
        cox, terms = at.cox_point(beta, state.b)
        U_params = np.append(cox.gradient, penalty.slope(LOG_THETA).sum())
        A = np.pad(cox.information, (0, 1))
        A[TAU, TAU] = -penalty.slope(LOG_THETA, LOG_THETA).sum()
        B = np.column_stack([at.with_coefficients(terms), -penalty.slope(LOG_FRAILTY, LOG_THETA)])
        return U_params, A, B

    def _evaluate(self, params: Array) -> Point:
        """Profile ``b`` out of ``L``, and keep the state for the next call."""
        state = self._best_frailties(params)
        U_params, A, B = self._blocks(params[BETA], state)
        last_R = self.R if self.R.any() else None
        R, residual = state.at.solve(B, state.penalty_information, tolerance=1e-5, start=last_R)
        gradient = U_params - self._frailty_score(state) @ R
        # R is inexact. The term in residual = B - C R leaves only the square of its error in the Schur complement.
        schur_complement = A - B.T @ R - R.T @ residual
        point = Point(state.loglik, gradient, (schur_complement + schur_complement.T) / 2)
        point = self.of_terms.taken_from(point, params)
        if point.is_finite():
            self.params = params.copy()
            self.b = state.b
            self.R = R
            self.at = state.at
            self.point = point
        return point

    @property
    def penalty_information(self) -> Array:
        """``-k p_bb`` at the last call, the diagonal of ``C - H``."""
        return -self.penalty(self.b, self.params[TAU]).slope(LOG_FRAILTY, LOG_FRAILTY) * self.groups.weight

    def penalty_slopes(self) -> tuple[Array, Array]:
        """Return each group's ``p_b`` at the last call, and groups x 1 of its ``p_tau``."""
        penalty = self.penalty(self.b, self.params[TAU])
        return penalty.slope(LOG_FRAILTY), penalty.slope(LOG_THETA)[:, None]

    def conditional_covariance(self, free: Array) -> Array:
        """Return the covariance of ``beta`` at the last call, with ``theta`` taken as known."""
        return invert_positive(self.point.information[BETA, BETA], free)

    def profile(self, log_theta: float, start: Array, reach: Array, free: Array) -> float:
        """Return the log-likelihood at one variance, maximised over ``beta``.

        From a close start, all that is left is the gain ``U' I^-1 U / 2`` of one Newton step in ``beta``.
        """
        params = np.append(start, log_theta)
        with np.errstate(all="ignore"):
            point = self(params)
        U = point.gradient[BETA]
        gain = U @ invert_positive(point.information[BETA, BETA], free) @ U / 2
        if point.is_finite() and gain < 1e-3:
            return float(point.loglik + gain)
        return maximize(self, params, np.append(reach, 1), free=np.append(free, False)).loglik

    def maximum(
        self, without: Estimate, start: Array, reach: Array, maxiter: int = MAX_ITERATIONS, held: float | None = None
    ) -> Estimate:
        """Fit ``beta`` and ``tau`` from ``start``, given the fit ``without`` a frailty. ``theta`` may be ``held``."""
        search = VarianceSearch(lambda _: self, 1, np.append(reach, 1), np.full(len(start), np.inf), without=without)
        start = start if held is None else np.append(start[BETA], np.log(held))
        estimate = search.maximum(start, np.append(without.estimable, held is None and maxiter > 0), maxiter)
        return replace(estimate, estimable=np.append(without.estimable, True))


@dataclass(frozen=True)
class FrailtyFitter(GroupedFitter):
    """Fits a model with a gamma or inverse Gaussian frailty."""

    law: str
    kind: type[FrailtyLikelihood] = FrailtyLikelihood

    def likelihood(self, counts: Array, factors: Array | float = 1.0) -> FrailtyLikelihood:
        """Return the penalised likelihood."""
        data = self.data
        assert data.group is not None
        rows = self.reweighted(counts, factors)
        weight = np.bincount(data.group, rows.weight) / np.bincount(data.group, data.frequencies)
        deaths = np.bincount(data.group, data.frequencies * data.event)
        # A group that was not drawn keeps a penalty, which holds its frailty at 1 and adds nothing.
        is_drawn = weight > 0
        groups = FrailtyGroups(data.group, np.where(is_drawn, deaths, 0.0), np.where(is_drawn, weight, 1.0))
        return self.kind(rows, self.efron, groups, self.law, self.of_terms)

    def maximum(
        self, counts: Array, candidates: Array, start: Array | None, factors: Array | float = 1.0
    ) -> tuple[Estimate, Array]:
        """Return the estimate with ``log(theta)`` last, and the columns that keep their meaning."""
        likelihood = self.likelihood(counts, factors)
        without, same = self.without_effects(likelihood.partial, candidates, None if start is None else start[:-1])
        if start is None:
            start = np.append(warm_start(without), FIRST_LOG_THETA)
        start = start * np.append(without.estimable, True)
        return likelihood.maximum(without, start, self.reach, held=self.held_theta), same

    def refitted(self, full: Estimate, counts: Array, factors: Array | float) -> tuple[Estimate, Array]:
        return self.maximum(counts, full.estimable[:-1], None if full.infinite.any() else full.params, factors)
