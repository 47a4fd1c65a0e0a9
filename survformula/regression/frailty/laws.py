"""The laws of a frailty ``Z``, which multiplies the hazards of a group.

Take a group with ``D`` events, whose cumulative hazards at ``Z = 1`` add up to ``S``. Apart from the hazards at its
events, its marginal log-likelihood is ``phi``, and the derivatives of ``phi`` give the posterior moments of ``Z``::

    phi(D, S, theta) = log E[Z^D exp(-Z S)]
    E[Z | data]      = -d phi / dS
    Var[Z | data]    = d^2 phi / dS^2

So ``exp(phi)`` is ``(-1)^D`` times the ``D``-th derivative of the Laplace transform of ``Z`` (Munda et al., 2012).
In the code ``D`` is ``deaths``, ``S`` is ``total`` and ``phi`` is `Law.log_mean`.

References
----------
Larsen, K. and Merlo, J. (2005). Appropriate assessment of neighborhood effects on individual health. American Journal
of Epidemiology, 161, 81-88.

Munda, M., Rotolo, F. and Legrand, C. (2012). parfm: parametric frailty models in R. Journal of Statistical Software,
51(11), 1-20.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy import integrate, optimize, special, stats

from survformula._typing import Array
from survformula.numerics.jets import Jet, composed

from .integrals import log_bessel, lognormal_integral

# The numbers of the two variables in a jet of phi.
TOTAL = 0
LOG_THETA = 1

_GRID = np.sinh(np.linspace(-5, 5, 801))  # in standard deviations: fine in the middle, and reaching far
_GROUPS_PER_CHUNK = 1000


class Law:
    """A family of frailties, indexed by ``theta``."""

    title: ClassVar[str]
    largest_theta: ClassVar[float] = 1e6

    def log_mean(self, deaths: Array, total: Jet, log_theta: Jet) -> Jet:
        """Return ``phi = log E[Z^D exp(-Z S)]``."""
        raise NotImplementedError

    def log_density(self, b: Array, theta: float) -> Array:
        """Return the log density of ``b = log Z``, up to a constant."""
        raise NotImplementedError

    def kendall_tau(self, theta: float) -> float:
        """Return Kendall's tau within a group: ``E[((Z - Z') / (Z + Z'))^2]``, for two independent frailties."""
        raise NotImplementedError

    def median_ratio(self, theta: float) -> float:
        """Return the median ratio of the larger of two frailties to the smaller (Larsen and Merlo, 2005)."""
        raise NotImplementedError

    def total_for(self, deaths: Array, mean: Array, theta: float) -> Array:
        """Return the ``S`` at which ``E[Z | data] = mean``."""
        raise NotImplementedError

    def moments(self, deaths: Array, total: Array, theta: float) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each group's frailty."""
        phi = self.log_mean(deaths, Jet.variable(total, TOTAL), Jet.variable(np.log(theta), LOG_THETA))
        return -phi.slope(TOTAL), phi.slope(TOTAL, TOTAL)

    def _posteriors(self, deaths: Array, total: Array, theta: float) -> Iterator[tuple[Array, Array]]:
        """Yield, for chunks of groups, a grid of ``b`` and its density, ``exp(D b - S exp(b))`` times the prior."""
        mean, variance = self.moments(deaths, total, theta)
        for first in range(0, len(total), _GROUPS_PER_CHUNK):
            at = slice(first, first + _GROUPS_PER_CHUNK)
            sd = np.sqrt(np.log1p(variance[at] / mean[at] ** 2))  # of b, were Z log-normal with these moments
            b = np.log(mean[at, None]) + sd[:, None] * _GRID
            log_posterior = deaths[at, None] * b - total[at, None] * np.exp(b) + self.log_density(b, theta)
            yield b, np.exp(log_posterior - log_posterior.max(axis=1)[:, None])

    def quantiles(self, deaths: Array, total: Array, theta: float, shares: Array) -> Array:
        """Return groups x shares of posterior quantiles of the frailties."""
        found = []
        for b, posterior in self._posteriors(deaths, total, theta):
            cdfs = integrate.cumulative_trapezoid(posterior, _GRID, initial=0)
            found += [np.interp(shares * cdf[-1], cdf, points) for cdf, points in zip(cdfs, b, strict=True)]
        return np.exp(found)

    def log_moments(self, deaths: Array, total: Array, theta: float) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each group's ``b = log Z``."""
        parts = []
        for b, posterior in self._posteriors(deaths, total, theta):
            mass = posterior * np.gradient(_GRID)
            mean = np.average(b, axis=1, weights=mass)
            parts.append([mean, np.average((b - mean[:, None]) ** 2, axis=1, weights=mass)])
        mean, variance = np.hstack(parts)
        return mean, variance


class Gamma(Law):
    """``Z`` is gamma, with mean 1 and variance ``theta``.

    Its posterior is gamma too, with shape ``D + 1 / theta`` and rate ``S + 1 / theta``.
    """

    title = "gamma"

    def log_mean(self, deaths: Array, total: Jet, log_theta: Jet) -> Jet:
        """Return ``phi = sum over j < D of log(1 + j theta) - (D + 1 / theta) log(1 + theta S)``."""

        def summed(terms: Array) -> Array:
            """Return each group's sum over ``j < D``."""
            return np.append(0, np.cumsum(terms))[deaths.astype(np.intp)]

        j_theta = np.arange(int(deaths.max(initial=0))) * np.exp(log_theta.value)
        log_product = log_theta.chain(
            value=summed(np.log1p(j_theta)),
            first=summed(j_theta / (1 + j_theta)),
            second=summed(j_theta / (1 + j_theta) ** 2),
        )
        return log_product - ((-log_theta).exp() + deaths) * (log_theta.exp() * total).log1p()

    def kendall_tau(self, theta: float) -> float:
        """Return ``theta / (theta + 2)``."""
        return theta / (theta + 2)

    def median_ratio(self, theta: float) -> float:
        """Return the upper quartile of ``Z / Z'``, which is F on ``2 / theta`` and ``2 / theta`` degrees of freedom."""
        return float(special.fdtri(2 / theta, 2 / theta, 0.75))

    def total_for(self, deaths: Array, mean: Array, theta: float) -> Array:
        """Solve ``mean = (D + 1 / theta) / (S + 1 / theta)`` for ``S``."""
        return (deaths + (1 - mean) / theta) / mean

    def quantiles(self, deaths: Array, total: Array, theta: float, shares: Array) -> Array:
        """Return groups x shares of quantiles of the gamma posterior."""
        return special.gammaincinv(deaths[:, None] + 1 / theta, shares) / (total[:, None] + 1 / theta)

    def log_moments(self, deaths: Array, total: Array, theta: float) -> tuple[Array, Array]:
        """Return the mean and the variance of the log frailty, under its gamma posterior."""
        shape = deaths + 1 / theta
        return special.digamma(shape) - np.log(total + 1 / theta), special.polygamma(1, shape)


class InverseGaussian(Law):
    """``Z`` is inverse Gaussian, with mean 1 and variance ``theta``.

    Below, ``u = sqrt(1 + 2 theta S)``, and ``y`` is the Bessel polynomial of degree ``D - 1``; see `log_bessel`.
    """

    title = "inverse Gaussian"

    def log_mean(self, deaths: Array, total: Jet, log_theta: Jet) -> Jet:
        """Return ``phi = log y(theta / u) - D log u - (u - 1) / theta``."""
        log_u = (log_theta.exp() * total * 2.0).log1p() * 0.5
        log_x = log_theta - log_u
        log_y = log_x.chain(*log_bessel(deaths, np.exp(log_x.value)))
        # (u - 1) / theta = 2 S / (u + 1), which keeps its digits as theta goes to zero.
        return log_y - log_u * deaths - total * (log_u.exp() + 1.0) ** -1.0 * 2.0

    def log_density(self, b: Array, theta: float) -> Array:
        """Return ``-b / 2 - (cosh(b) - 1) / theta``."""
        return -b / 2 - (np.cosh(b) - 1) / theta

    def kendall_tau(self, theta: float) -> float:
        """Return ``theta / 4`` times the integral of ``s^2 exp(-s) / (1 + theta s / 2)`` over ``s > 0``."""
        integral, _ = integrate.quad(lambda s: s * s * np.exp(-s) / (1 + theta * s / 2), 0, np.inf)
        return float(integral * theta / 4)

    def median_ratio(self, theta: float) -> float:
        """Solve ``P(Z <= r Z') = 3 / 4``, averaging over evenly spaced quantiles of ``Z'``."""
        law = stats.invgauss(theta, scale=1 / theta)
        Z = law.ppf((np.arange(2000) + 0.5) / 2000)
        return float(np.exp(optimize.brentq(lambda log_r: law.cdf(np.exp(log_r) * Z).mean() - 0.75, -1, 30)))

    def total_for(self, deaths: Array, mean: Array, theta: float) -> Array:
        """Solve ``mean = v (1 + a)`` for ``v = 1 / u``, where ``a = x (D + d log y / d log x)`` at ``x = theta v``.

        The right side is rising, convex and at least ``v``, so Newton's steps from ``v = mean`` fall steadily to the
        root. They find a root for each group at once, which is no task for `newton.maximize`.
        """
        v = mean.copy()
        for _ in range(100):
            x = theta * v
            log_y = log_bessel(deaths, x)
            a = x * (deaths + log_y.first)
            step = (v * (1 + a) - mean) / (1 + 2 * a + x * log_y.second)
            v -= step
            if not np.any(np.abs(step) > 1e-14 * v):
                break
        return (v**-2 - 1) / (2 * theta)


class LogNormal(Law):
    """``log Z`` is normal, with mean 0 and variance ``theta``."""

    title = "log-normal"
    largest_theta = 100.0  # the quadrature's work grows with it

    def log_mean(self, deaths: Array, total: Jet, log_theta: Jet) -> Jet:
        """Return ``phi`` by quadrature; see `lognormal_integral`."""
        phi = lognormal_integral(deaths, total.value, float(np.exp(log_theta.value)))
        second = {
            (TOTAL, TOTAL): phi.by_total_twice,
            (TOTAL, LOG_THETA): phi.by_both,
            (LOG_THETA, LOG_THETA): phi.by_log_theta_twice,
        }
        return composed([total, log_theta], phi.value, [phi.by_total, phi.by_log_theta], second)

    def log_density(self, b: Array, theta: float) -> Array:
        """Return ``-b^2 / (2 theta)``."""
        return -(b**2) / (2 * theta)

    def kendall_tau(self, theta: float) -> float:
        """Return ``E[tanh(x sqrt(theta / 2))^2]``, for a standard normal ``x``."""
        integral, _ = integrate.quad(lambda x: np.tanh(x * np.sqrt(theta / 2)) ** 2 * np.exp(-x * x / 2), 0, np.inf)
        return float(integral * np.sqrt(2 / np.pi))

    def median_ratio(self, theta: float) -> float:
        """Return ``exp(0.6745 sqrt(2 theta))``."""
        return float(np.exp(special.ndtri(0.75) * np.sqrt(2 * theta)))


LAWS: dict[str, Law] = {"gamma": Gamma(), "lognormal": LogNormal(), "invgauss": InverseGaussian()}
