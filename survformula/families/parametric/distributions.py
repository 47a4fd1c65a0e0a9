"""The distributions. To add one, write its class and list it at the end.

Each gives the hazard ``h`` and the cumulative hazard ``H`` at a time ``t``, from the linear predictor ``eta`` and its
ancillary parameters. Jets supply the derivatives. There are two forms (Kalbfleisch and Prentice, 2002)::

    proportional hazards       h = exp(eta) h0(t)
    accelerated failure time   log T = eta + scale W,  for a standard variable W

References
----------
Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data, 2nd edition. Wiley.

Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika, 61, 539-544.
"""

from typing import ClassVar

import numpy as np
from scipy import special

from survformula._typing import Array
from survformula.numerics.jets import Jet

from .special import exp_moments, generalized_gamma

_NEARLY_NORMAL = 1e-4  # below this kappa the exact forms cancel, and the first order in kappa serves


class Distribution:
    """A law of event times. An ancillary parameter whose name begins with ``log_`` is positive when exponentiated."""

    title: ClassVar[str]
    ancillary: ClassVar[tuple[str, ...]] = ()
    needs_log_time: ClassVar[bool] = True
    proportional: ClassVar[bool] = False
    # Special cases to start from, each with the value that gives it to the last parameter.
    special_cases: ClassVar[dict[str, float]] = {}

    def hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> tuple[Jet, Jet]:
        """Return ``log h`` and ``H``."""
        raise NotImplementedError

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """Return the ``t`` at which ``H = cumhaz``."""
        raise NotImplementedError

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Return ``E[T]``, which may be infinite."""
        raise NotImplementedError

    def first_guess(self, log_rate: float, log_mean: float, log_sd: float) -> list[float]:
        """Return ``eta`` and the ancillary parameters, by default those of a constant hazard.

        ``log_rate`` is the log of the crude rate. ``log_mean`` and ``log_sd`` are the moments of the log event times.
        """
        eta = log_rate if self.proportional else -log_rate
        return [eta, *(0.0 for _ in self.ancillary)]


class ExponentialPH(Distribution):
    """The exponential distribution as proportional hazards: ``h = exp(eta)``."""

    title = "Exponential"
    needs_log_time = False
    proportional = True

    def hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> tuple[Jet, Jet]:
        """Return ``log h = eta``, in the shape of the times, and ``H = exp(eta) t``."""
        return eta + 0 * time, eta.exp() * time

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """Return ``t = H exp(-eta)``."""
        return cumhaz * np.exp(-eta)

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Return the mean time, ``exp(-eta)``."""
        return np.exp(-eta)


class WeibullPH(Distribution):
    """``H = exp(eta) t^shape``."""

    title = "Weibull"
    ancillary = ("log_shape",)
    proportional = True

    def hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> tuple[Jet, Jet]:
        """Return the log of ``h = shape H / t``, and ``H``."""
        [log_shape] = ancillary
        log_time = np.log(time)
        log_cumhaz = eta + log_shape.exp() * log_time
        return log_cumhaz + log_shape - log_time, log_cumhaz.exp()

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """Return ``t = (H exp(-eta))^(1 / shape)``."""
        [log_shape] = ancillary
        return np.exp((np.log(cumhaz) - eta) * np.exp(-log_shape))

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Return ``exp(-eta / shape) Gamma(1 + 1 / shape)``."""
        [log_shape] = ancillary
        return np.exp(-eta * np.exp(-log_shape)) * special.gamma(1 + np.exp(-log_shape))

    def first_guess(self, log_rate: float, log_mean: float, log_sd: float) -> list[float]:
        """Take the moments of ``log T`` for its location ``-eta / shape`` and its scale ``1 / shape``."""
        return [-log_mean / log_sd, -np.log(log_sd)]


class GompertzPH(Distribution):
    """``h = exp(eta + gamma t)``. With a negative ``gamma``, some never have the event."""

    title = "Gompertz"
    ancillary = ("gamma",)
    needs_log_time = False
    proportional = True

    def hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> tuple[Jet, Jet]:
        """Return ``log h``, and ``H = exp(eta) t m0(u)``, where ``u = gamma t`` and ``m0 = (exp(u) - 1) / u``."""
        [gamma] = ancillary
        u = gamma * time
        m = exp_moments(u.value)
        return eta + u, eta.exp() * time * u.chain(m.m0, m.m1, m.m2)

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """Return ``t = log(1 + gamma H exp(-eta)) / gamma``."""
        [gamma] = ancillary
        exponential_time = cumhaz * np.exp(-eta)
        return np.where(gamma == 0, exponential_time, np.log1p(gamma * exponential_time) / gamma)

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Return ``exp(x) E1(x) / gamma`` at ``x = exp(eta) / gamma``, with the exponential integral ``E1``."""
        [gamma] = ancillary
        rate = np.exp(eta)
        scaled_e1 = special.hyperu(1, 1, rate / np.abs(gamma))  # exp(x) E1(x), without overflow
        return np.select([gamma < 0, gamma == 0], [np.inf, 1 / rate], scaled_e1 / gamma)


class Accelerated(Distribution):
    """``log T = eta + scale W``, for a standard variable ``W``, which may have a shape of its own."""

    ancillary: ClassVar[tuple[str, ...]] = ("log_scale",)

    def standard(self, z: Jet, *shape: Jet) -> tuple[Jet, Jet]:
        """Return the log hazard and the cumulative hazard of ``W``."""
        raise NotImplementedError

    def standard_at(self, cumhaz: Array, *shape: Array) -> Array:
        """Return the ``z`` at which the cumulative hazard of ``W`` is ``cumhaz``."""
        raise NotImplementedError

    def standard_mean(self, scale: Array, *shape: Array) -> Array:
        """Return the mean time at ``eta = 0``, ``E[exp(scale W)]``."""
        raise NotImplementedError

    def hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> tuple[Jet, Jet]:
        """Return the log of ``h = h_W(z) / (scale t)``, and ``H = H_W(z)``, at ``z = (log t - eta) / scale``."""
        log_scale, *shape = ancillary
        log_time = np.log(time)
        z = (log_time - eta) * (-log_scale).exp()
        log_hazard, cumhaz = self.standard(z, *shape)
        return log_hazard - log_scale - log_time, cumhaz

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """Return ``t = exp(eta + scale z)``, where ``H_W(z) = cumhaz``."""
        log_scale, *shape = ancillary
        return np.exp(eta + np.exp(log_scale) * self.standard_at(cumhaz, *shape))

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Return ``exp(eta) E[exp(scale W)]``."""
        log_scale, *shape = ancillary
        return np.exp(eta) * self.standard_mean(np.exp(log_scale), *shape)

    def first_guess(self, log_rate: float, log_mean: float, log_sd: float) -> list[float]:
        """Take the moments of ``log T`` for ``eta`` and ``scale``, and zero for any shape."""
        _, *shape = self.ancillary
        return [log_mean, np.log(log_sd), *(0.0 for _ in shape)]


class ExponentialAFT(ExponentialPH):
    """The exponential distribution as accelerated time: ``h = exp(-eta)``."""

    proportional = False

    def hazard(self, time: Array, eta: Jet, *ancillary: Jet) -> tuple[Jet, Jet]:
        """Return ``log h = -eta`` and ``H = exp(-eta) t``."""
        return super().hazard(time, -eta)

    def time_at(self, cumhaz: Array, eta: Array, *ancillary: Array) -> Array:
        """Return ``t = H exp(eta)``."""
        return super().time_at(cumhaz, -eta)

    def mean(self, eta: Array, *ancillary: Array) -> Array:
        """Return the mean time, ``exp(eta)``."""
        return super().mean(-eta)


class WeibullAFT(Accelerated):
    """``W`` has the least extreme value law."""

    title = "Weibull"

    def standard(self, z: Jet, *shape: Jet) -> tuple[Jet, Jet]:
        """Return ``log h = z`` and ``H = exp(z)``."""
        return z, z.exp()

    def standard_at(self, cumhaz: Array, *shape: Array) -> Array:
        """Return ``z = log H``."""
        return np.log(cumhaz)

    def standard_mean(self, scale: Array, *shape: Array) -> Array:
        """Return ``Gamma(1 + scale)``."""
        return special.gamma(1 + scale)


class LogNormal(Accelerated):
    """``W`` is normal, with the density ``f`` and the distribution function ``Phi``."""

    title = "Log-normal"

    def standard(self, z: Jet, *shape: Jet) -> tuple[Jet, Jet]:
        """Return ``log h = H + log f`` and ``H = -log Phi(-z)``, whose derivatives are ``h`` and ``h (h - z)``."""
        h = np.sqrt(2 / np.pi) / special.erfcx(z.value / np.sqrt(2))  # f(z) / Phi(-z), without underflow
        cumhaz = z.chain(-special.log_ndtr(-z.value), h, h * (h - z.value))
        minus_log_f = z.chain((z.value**2 + np.log(2 * np.pi)) / 2, z.value, 1.0)
        return cumhaz - minus_log_f, cumhaz

    def standard_at(self, cumhaz: Array, *shape: Array) -> Array:
        """Return ``z = -Phi^-1(exp(-H))``."""
        return -special.ndtri_exp(-cumhaz)

    def standard_mean(self, scale: Array, *shape: Array) -> Array:
        """Return ``exp(scale^2 / 2)``."""
        return np.exp(scale**2 / 2)


class LogLogistic(Accelerated):
    """The log-logistic distribution, in which ``W`` is logistic."""

    title = "Log-logistic"

    def standard(self, z: Jet, *shape: Jet) -> tuple[Jet, Jet]:
        """Return ``log h = z - H`` and ``H = log(1 + exp(z))``."""
        cumhaz = z.softplus()
        return z - cumhaz, cumhaz

    def standard_at(self, cumhaz: Array, *shape: Array) -> Array:
        """Return ``z = log(exp(H) - 1)``."""
        return np.log(np.expm1(cumhaz))

    def standard_mean(self, scale: Array, *shape: Array) -> Array:
        """Return ``pi scale / sin(pi scale)``, or infinity from a scale of 1 on."""
        return np.where(scale < 1, 1 / np.sinc(scale), np.inf)


class GeneralizedGamma(Accelerated):
    """``a exp(kappa W)`` has a gamma law of shape ``a = 1 / kappa^2`` (Prentice, 1974)."""

    title = "Generalized gamma"
    ancillary = ("log_scale", "kappa")
    special_cases: ClassVar[dict[str, float]] = {"weibull": 1.0, "lognormal": 0.0}

    def standard(self, z: Jet, *shape: Jet) -> tuple[Jet, Jet]:
        """Return ``log h`` and ``H``; see `generalized_gamma`."""
        [kappa] = shape
        return generalized_gamma(z, kappa)

    def standard_at(self, cumhaz: Array, *shape: Array) -> Array:
        """Return ``z = log(q / a) / kappa``, for the gamma quantile ``q``. A negative ``kappa`` swaps the tails."""
        [kappa] = shape
        is_nearly_normal = np.abs(kappa) < _NEARLY_NORMAL
        survival = np.exp(-cumhaz)
        a = np.where(is_nearly_normal, 1.0, kappa) ** -2.0
        q = np.where(kappa > 0, special.gammainccinv(a, survival), special.gammaincinv(a, survival))
        normal = -special.ndtri_exp(-cumhaz)
        first_order = normal - kappa * (normal**2 + 2) / 6
        return np.where(is_nearly_normal, first_order, np.log(q / a) / kappa)

    def standard_mean(self, scale: Array, *shape: Array) -> Array:
        """Return ``Gamma(a + r) / (Gamma(a) a^r)`` for ``r = scale / kappa``, or infinity unless ``a + r > 0``."""
        [kappa] = shape
        a = np.divide(1.0, kappa**2)
        r = np.divide(scale, kappa)
        exact = special.gammaln(a + r) - special.gammaln(a) - r * np.log(a)
        first_order = scale**2 / 2 - kappa * scale * (3 + scale**2) / 6
        log_mean = np.where(np.abs(kappa) < _NEARLY_NORMAL, first_order, exact)
        return np.where(1 + scale * kappa > 0, np.exp(log_mean), np.inf)


PROPORTIONAL: dict[str, Distribution] = {
    "weibull": WeibullPH(),
    "exponential": ExponentialPH(),
    "gompertz": GompertzPH(),
}
ACCELERATED: dict[str, Distribution] = {
    "weibull": WeibullAFT(),
    "exponential": ExponentialAFT(),
    "lognormal": LogNormal(),
    "loglogistic": LogLogistic(),
    "gengamma": GeneralizedGamma(),
}
