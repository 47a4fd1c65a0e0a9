"""Curves for a subject whose frailty ``Z`` is unknown.

Let ``h`` and ``H`` be the hazard and the cumulative hazard at ``Z = 1``, and ``phi`` be as in `laws`. The population's
survival is ``E[exp(-Z H)]``, so that::

    cumulative hazard = G(H) = -phi(0, H, theta)
    hazard            = h G'(H)

``G'(H)`` is the mean frailty of the survivors, which falls as the frail die first (Vaupel et al., 1979). Gradients
follow by the chain rule, through ``H`` and through ``theta``.

References
----------
Vaupel, J. W., Manton, K. G. and Stallard, E. (1979). The impact of heterogeneity in individual frailty on the dynamics
of mortality. Demography, 16, 439-454.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from survformula._typing import Array
from survformula.numerics.coded import Matrix
from survformula.numerics.cumulative import Cumulative, Linearised, RiskKey
from survformula.numerics.jets import Jet
from survformula.regression.prediction.curves import HasHazard, Predictor

from .laws import LAWS, LOG_THETA, TOTAL

# Where log H is sought when G is inverted.
_LEAST_LOG_CUMHAZ = -99
_MOST_LOG_CUMHAZ = 300


def with_theta(gradient: Array, by_theta: Array, positions: range) -> Array:
    """Add the derivative by each variance to a gradient, which is first widened if it has no place for them."""
    n_missing = max(positions.stop - gradient.shape[2], 0)
    gradient = np.pad(gradient, ((0, 0), (0, 0), (0, n_missing)))
    gradient[:, :, positions] += by_theta[:, :, None]
    return gradient


@dataclass
class Population:
    """Averages the ``conditional`` curves over the frailties.

    ``positions`` are those in the gradient of the variances that add up to ``theta``.
    """

    conditional: Predictor
    law: str
    theta: float
    positions: range
    scale: float = 1.0  # multiplies the conditional hazard; see `quadrature.likeliest_scale`
    scale_position: int | None = None  # that of its log in the gradient, where it is estimated

    def _mixture(self, cumhaz: Array) -> Jet:
        """Return ``G(H) = -phi(0, scale H, theta)``, as a jet in ``H`` and ``log(theta)``."""
        with np.errstate(all="ignore"):
            total = Jet.variable(cumhaz, TOTAL) * self.scale
            log_theta = Jet.variable(np.log(self.theta), LOG_THETA)
            return -LAWS[self.law].log_mean(np.zeros(np.shape(cumhaz)), total, log_theta)

    def _with_theta(self, gradient: Array, by_log_theta: Array) -> Array:
        return with_theta(gradient, by_log_theta / self.theta, self.positions)

    def _with_scale(self, gradient: Array, by_log_scale: Array, n_before: int = 0) -> Array:
        """Add the derivative by the log of the scale, to a gradient whose parameters follow ``n_before`` columns."""
        if self.scale_position is None:
            return gradient
        return with_theta(
            gradient, by_log_scale, range(n_before + self.scale_position, n_before + self.scale_position + 1)
        )

    def mixed(self, given: Cumulative) -> Cumulative:
        """Return the population's ``G(H)`` for a conditional curve ``H``, with its gradient by the chain rule."""
        G = self._mixture(given.value)
        value = np.where(given.value == 0, 0, G.value)  # quadrature would leave rounding error
        if given.gradient is None:
            return Cumulative(value)
        mixed = given.through(value, G.slope(TOTAL))
        assert mixed.gradient is not None
        gradient = self._with_theta(mixed.gradient, G.slope(LOG_THETA))
        return replace(mixed, gradient=self._with_scale(gradient, G.slope(TOTAL) * given.value))

    def cumulative(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return the cumulative hazard of each row at its own row of ``times``."""
        return self.mixed(self.conditional.cumulative(X, offset, strata, times, errors))

    def linearised(self, X: Array, offset: Array, strata: Array | None, times: Array) -> Linearised:
        """Return the cumulative hazards of all the rows at the same times, for an average of them.

        A sum of ``A G(H)`` has the gradient of that of ``A G'(H) H``, and one by ``theta``.
        """
        given = self.conditional.linearised(X, offset, strata, times)
        G = self._mixture(given.value)
        positions = range(given.n_baseline + self.positions.start, given.n_baseline + self.positions.stop)

        def gradient_of_sum(A: Array) -> Array:
            by_theta = np.sum(A * G.slope(LOG_THETA), axis=0) / self.theta
            by_H = A * G.slope(TOTAL)
            gradient = with_theta(given.gradient_of_sum(by_H)[None], by_theta[None], positions)
            return self._with_scale(gradient, np.sum(by_H * given.value, axis=0)[None], given.n_baseline)[0]

        return Linearised(np.where(given.value == 0, 0, G.value), gradient_of_sum, given.n_baseline)

    def risk_key(self, X: Matrix, offset: Array, strata: Array | None) -> RiskKey:
        """Return what tells the rows' curves apart."""
        return self.conditional.risk_key(X, offset, strata)

    def log_hazard(self, X: Array, offset: Array, strata: Array | None, times: Array, errors: bool) -> Cumulative:
        """Return ``log h + log G'(H)``, always with its gradient."""
        if not isinstance(self.conditional, HasHazard):
            raise TypeError("These curves have a cumulative hazard, but no hazard.")
        log_h = self.conditional.log_hazard(X, offset, strata, times, True)
        H = self.conditional.cumulative(X, offset, strata, times, True)
        assert log_h.gradient is not None and H.gradient is not None
        G = self._mixture(H.value)
        mean_frailty = G.slope(TOTAL)
        gradient = log_h.gradient + H.gradient * (G.slope(TOTAL, TOTAL) / mean_frailty)[:, :, None]
        gradient = self._with_theta(gradient, G.slope(TOTAL, LOG_THETA) / mean_frailty)
        return Cumulative(log_h.value + np.log(mean_frailty), gradient)

    def _inverse_mixture(self, target: float) -> float:
        """Return the ``log H`` at which ``G(H) = target``, or NaN if there is none."""

        def excess(log_cumhaz: float) -> float:
            """Return ``G(H) - target``."""
            return self._mixture(np.exp([log_cumhaz])).value.item() - target

        if excess(_MOST_LOG_CUMHAZ) > 0:
            return optimize.brentq(excess, _LEAST_LOG_CUMHAZ, _MOST_LOG_CUMHAZ)
        return np.nan

    def time_at(self, X: Array, offset: Array, strata: Array | None, cumhaz: Array) -> Array:
        """Return when each row's cumulative hazard reaches a value, or NaN if it never does."""
        targets, target_of_row = np.unique(cumhaz, return_inverse=True)
        H = np.exp([self._inverse_mixture(target) for target in targets])
        return self.conditional.time_at(X, offset, strata, H[target_of_row])
