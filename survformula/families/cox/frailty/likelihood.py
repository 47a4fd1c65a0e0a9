"""A Cox model with a shared frailty, as a likelihood of ``params = (beta, tau)``, where ``tau = log(theta)``.

A row of group ``g`` has the log risk ``x'beta + offset + b[g]``. With the groups' weights ``k`` and the ``p`` of
`penalty`, the penalised partial likelihood is (Therneau et al., 2003)::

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

For gamma and inverse Gaussian frailties this profile is the integrated likelihood. For log-normal ones, Laplace's
approximation to the integral subtracts ``log det(I + theta H) / 2`` from it (Ripatti and Palmgren, 2000); see
`laplace`.

References
----------
Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized partial likelihood.
Biometrics, 56, 1016-1022.

Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and frailty. Journal of
Computational and Graphical Statistics, 12, 156-175.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from survformula._typing import Array
from survformula.families.cox.likelihood import CoxRows, PartialLikelihood
from survformula.numerics.jets import Jet
from survformula.numerics.linalg import invert_positive
from survformula.numerics.newton import MAX_ITERATIONS, Estimate, Point, maximize
from survformula.numerics.penalty import NO_PENALTY, Penalty
from survformula.regression.frailty.boundary import at_zero, better_than_none
from survformula.regression.frailty.laws import LAWS, LOG_THETA

from .curvature import GroupInformation
from .laplace import log_determinant
from .penalty import LOG_FRAILTY, conjugate_penalty, normal_penalty
from .precision import NestedPrecision

# The positions in params.
BETA = slice(None, -1)
TAU = -1

# Newton's steps in b. Their size is the largest change in any group.
_MOST_STEPS = 200
_MOST_HALVINGS = 30
_LARGEST_STEP = 3
_TRUSTED_STEP = 1e-2  # taken even if L falls, which is then rounding error

# The search for a log-normal tau.
_LEAST_TAU = -10.0
_MOST_TAU = float(np.log(LAWS["lognormal"].largest_theta))
_AT_LIMIT = 0.01
_DIFFERENCE_STEP = 0.03


@dataclass
class FrailtyGroups:
    """Each row's group, and each group's number of events ``D`` and weight ``k``."""

    codes: Array
    deaths: Array
    weight: Array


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
        if self.law == "lognormal":
            return normal_penalty(b, log_theta)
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
        # An error in b is of second order in L, but of first order in Laplace's determinant.
        tolerance = 1e-6 if self.law == "lognormal" else 1e-4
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
            if not size > tolerance:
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

    def given_theta(
        self, log_theta: float, start: Array, reach: Array, free: Array, maxiter: int = MAX_ITERATIONS
    ) -> Estimate:
        """Fit ``beta`` at one variance. The log-likelihood is the integrated one."""
        estimate = maximize(self, np.append(start, log_theta), np.append(reach, 1), maxiter, np.append(free, False))
        if self.law != "lognormal":
            return estimate
        k = self.groups.weight
        log_det = log_determinant(self.at, NestedPrecision([np.arange(len(k))], [k / np.exp(log_theta)]), [k])
        return replace(estimate, loglik=estimate.loglik - log_det / 2)

    def profile(self, log_theta: float, start: Array, reach: Array, free: Array) -> float:
        """Return the log-likelihood of `given_theta`.

        From a close start, all that is left is the gain ``U' I^-1 U / 2`` of one Newton step in ``beta``.
        """
        if self.law != "lognormal":
            with np.errstate(all="ignore"):
                point = self(np.append(start, log_theta))
            U = point.gradient[BETA]
            gain = U @ invert_positive(point.information[BETA, BETA], free) @ U / 2
            if point.is_finite() and gain < 1e-3:
                return float(point.loglik + gain)
        return self.given_theta(log_theta, start, reach, free).loglik

    def maximum(
        self, without: Estimate, start: Array, reach: Array, maxiter: int = MAX_ITERATIONS, held: float | None = None
    ) -> Estimate:
        """Fit ``beta`` and ``tau`` from ``start``, unless ``theta`` is ``held``.

        If that does not beat ``without`` a frailty, ``theta`` is zero.
        """
        free = without.estimable
        if held is not None:
            return replace(
                self.given_theta(np.log(held), start[BETA], reach, free, maxiter), estimable=np.append(free, True)
            )
        if not maxiter:
            return self.given_theta(start[TAU], start[BETA], reach, free, maxiter=0)
        if self.law == "lognormal":
            estimate = self._laplace_maximum(start[BETA], reach, free, maxiter)
        else:
            with np.errstate(all="ignore"):
                first = self(start)
            # If the likelihood falls both here and next to zero, there is no need to walk all the way down.
            falls_here = first.loglik < without.loglik and first.gradient[TAU] < 0
            if falls_here and self._falls_from_zero(without, reach):
                return at_zero(without)
            estimate = maximize(self, start, np.append(reach, 1), maxiter, np.append(free, True), first)
        return estimate if better_than_none(estimate, without) else at_zero(without)

    def _falls_from_zero(self, without: Estimate, reach: Array) -> bool:
        """Say whether a tiny variance fits worse than none, leaving this object's state as it is."""
        fresh = FrailtyLikelihood(self.rows, self.efron, self.groups, self.law, self.of_terms)
        return fresh.given_theta(_LEAST_TAU, without.params, reach, without.estimable).loglik < without.loglik

    def _laplace_maximum(self, start: Array, reach: Array, free: Array, maxiter: int) -> Estimate:
        """Fit log-normal frailties: ``beta`` maximises ``L``, and ``tau`` Laplace's approximation to the integral.

        The determinant comes without derivatives, so ``tau`` is found by Brent's method, and its information by a
        second difference.
        """
        warm_start = start

        def fit(tau: float) -> Estimate:
            """Do `given_theta` from the last finite ``beta``."""
            nonlocal warm_start
            estimate = self.given_theta(tau, warm_start, reach, free, maxiter)
            warm_start = start if estimate.infinite.any() else estimate.params[BETA]
            return estimate

        options = {"xatol": 1e-5, "maxiter": 60}
        best = optimize.minimize_scalar(lambda tau: -fit(tau).loglik, bounds=(_LEAST_TAU, _MOST_TAU), options=options)
        below = fit(best.x - _DIFFERENCE_STEP).loglik
        above = fit(best.x + _DIFFERENCE_STEP).loglik
        estimate = fit(best.x)  # last, so that the state is that of the estimate
        tau_information = (2 * estimate.loglik - (below + above)) / _DIFFERENCE_STEP**2
        infinite = estimate.infinite.copy()
        if best.x < _LEAST_TAU + _AT_LIMIT:
            infinite[TAU] = -1
        return replace(
            estimate,
            covariance=self._joint_covariance(estimate.covariance, tau_information),
            estimable=np.append(free, True),
            infinite=infinite,
            converged=bool(estimate.converged and best.success and best.x < _MOST_TAU - _AT_LIMIT),
        )

    def _joint_covariance(self, given_tau: Array, tau_information: float) -> Array:
        """Return ``Cov(params | tau) + v v' Var(tau)`` at the last call, where ``v = dparams / dtau``."""
        beta_by_tau = -given_tau[BETA, BETA] @ self.point.information[BETA, TAU]
        v = np.append(beta_by_tau, 1)
        return given_tau + np.outer(v, v) / max(tau_information, 1e-12)
