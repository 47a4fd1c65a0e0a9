"""The variance of a single normal effect in few groups, by Brent's method.

This path pays in digits: on the kidney data it is within 2e-6 of the maximum, where the search of `fitter` stops 1e-4
away. It takes two to five times as long, so it serves the first fit of up to `MOST_EXACT_GROUPS` groups alone. The
penalised likelihood is that of `conjugate`, with the penalty ``p = -b^2 / (2 theta)``.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from survformula._typing import Array
from survformula.families.cox.frailty.conjugate import BETA, LOG_FRAILTY, TAU, FrailtyLikelihood
from survformula.numerics.jets import Jet
from survformula.numerics.newton import MAX_ITERATIONS, Estimate, maximize
from survformula.regression.frailty.laws import LAWS, LOG_THETA
from survformula.regression.frailty.search import at_zero, is_no_better_than_none

from .laplace import log_determinant
from .precision import NestedPrecision

_LEAST_TAU = -10.0
_MOST_TAU = float(np.log(LAWS["lognormal"].largest_theta))
_AT_LIMIT = 0.01
_DIFFERENCE_STEP = 0.03


class SingleNormalLikelihood(FrailtyLikelihood):
    """The penalised likelihood of one level of normal effects."""

    last_step = 1e-6  # an error in b is of first order in Laplace's determinant

    def penalty(self, b: Array, log_theta: float) -> Jet:
        b_squared = Jet(b**2, {LOG_FRAILTY: 2 * b}, {(LOG_FRAILTY, LOG_FRAILTY): 2.0})
        return b_squared * (-Jet.variable(log_theta, LOG_THETA)).exp() * -0.5

    def maximum(
        self, without: Estimate, start: Array, reach: Array, maxiter: int = MAX_ITERATIONS, held: float | None = None
    ) -> Estimate:
        estimate = self._laplace_maximum(start[BETA], reach, without.estimable, maxiter)
        return at_zero(without) if estimate.infinite[TAU] < 0 or is_no_better_than_none(estimate, without) else estimate

    def _given_theta(self, log_theta: float, start: Array, reach: Array, free: Array, maxiter: int) -> Estimate:
        """Fit ``beta`` at one variance. The log-likelihood is the integrated one."""
        estimate = maximize(self, np.append(start, log_theta), np.append(reach, 1), maxiter, np.append(free, False))
        k = self.groups.weight
        log_det = log_determinant(self.at, NestedPrecision([np.arange(len(k))], [k / np.exp(log_theta)]), [k])
        return replace(estimate, loglik=estimate.loglik - log_det / 2)

    def _laplace_maximum(self, start: Array, reach: Array, free: Array, maxiter: int) -> Estimate:
        """Fit log-normal frailties: ``beta`` maximises ``L``, and ``tau`` Laplace's approximation to the integral.

        The determinant comes without derivatives, so ``tau`` is found by Brent's method, and its information by a
        second difference.
        """
        warm_start = start

        def fit(tau: float) -> Estimate:
            """Fit ``beta`` at one log variance, from the last finite ``beta``."""
            nonlocal warm_start
            estimate = self._given_theta(tau, warm_start, reach, free, maxiter)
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
