"""What ``phi = log E[Z^D exp(-Z S)]`` needs under the inverse Gaussian and log-normal laws. The symbols are `laws`'s.

The first is a finite sum. The second is adaptive Gauss-Hermite quadrature where it must be done at each node of an
outer level, and otherwise a trapezoid rule, whose error falls faster than any power of the step for a
smooth integrand that dies away (Trefethen and Weideman, 2014).

References
----------
Trefethen, L. N. and Weideman, J. A. C. (2014). The exponentially convergent trapezoidal rule. SIAM Review, 56,
385-458.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from survformula._typing import Array
from survformula.numerics.jit import helper, kernel
from survformula.numerics.threads import over_rows

_MOST_NODES = 100_000  # on each side of the mode
_MOST_STEPS = 800  # each lowers b by about 1, at worst


class LogBessel(NamedTuple):
    """``log y(x)``, and its two derivatives by ``log x``."""

    value: Array
    first: Array
    second: Array


def log_bessel(deaths: Array, x: Array) -> LogBessel:
    """Return the log of the Bessel polynomial of degree ``n = D - 1``, which is 1 for ``D = 0`` too::

        y(x) = sum over k <= n of (n + k)! / ((n - k)! k!) (x / 2)^k

    The derivatives by ``log x`` are the mean and the variance of ``k``, weighted by the terms.
    """
    out = np.zeros((len(LogBessel._fields), np.size(x)))
    _sum_bessel_terms(np.ravel(deaths), np.ravel(x), LogBessel(*out))
    return LogBessel(*out.reshape(len(out), *np.shape(x)))


@kernel
def _sum_bessel_terms(deaths: Array, x: Array, out: LogBessel) -> None:
    """Write `log_bessel`. The terms are all positive, so nothing cancels."""
    for i in range(len(x)):
        n = int(deaths[i]) - 1
        term = y = 1.0
        sum_k = sum_kk = 0.0
        log_scale = 0.0
        for k in range(1, n + 1):
            term *= x[i] * (n + k) * (n - k + 1) / (2 * k)
            y += term
            sum_k += k * term
            sum_kk += k * (k * term)
            if y > 1e100:  # rescale before anything overflows
                log_scale += np.log(y)
                term /= y
                sum_k /= y
                sum_kk /= y
                y = 1.0
        out.value[i] = log_scale + np.log(y)
        out.first[i] = sum_k / y
        out.second[i] = sum_kk / y - (sum_k / y) ** 2


class Phi(NamedTuple):
    """``phi``, and its derivatives by ``S`` and ``log(theta)``."""

    value: Array
    by_total: Array
    by_log_theta: Array
    by_total_twice: Array
    by_both: Array
    by_log_theta_twice: Array


def lognormal_integral(deaths: Array, total: Array, theta: float) -> Phi:
    """Return ``phi`` for a normal ``b = log Z``. With ``z = exp(b)`` and ``q = b^2 / (2 theta)``::

        exp(phi) = integral of exp(D b - S z - q) db / sqrt(2 pi theta)

    The integrand has its mode at ``theta D - omega``, where ``omega exp(omega) = theta S exp(theta D)``, and its log
    has the curvature ``-(1 + omega) / theta`` there. The derivatives of ``phi`` are posterior moments of ``z`` and
    ``q``.
    """
    with np.errstate(divide="ignore"):
        omega = special.wrightomega(np.log(theta * total) + theta * deaths)
    out = np.empty((len(Phi._fields), np.size(omega)))
    _trapezoid_rule(np.ravel(deaths), np.ravel(total), theta, np.ravel(omega), Phi(*out))
    return Phi(*out.reshape(len(out), *np.shape(total)))


class _Sums(NamedTuple):
    """Sums over the nodes of their weight ``w``, and of ``w`` times ``z``, ``q`` and their products."""

    mass: float
    z: float
    zz: float
    q: float
    qq: float
    zq: float


@helper
def _with_node(sums: _Sums, w: float, z: float, q: float) -> _Sums:
    return _Sums(
        mass=sums.mass + w,
        z=sums.z + w * z,
        zz=sums.zz + w * z * z,
        q=sums.q + w * q,
        qq=sums.qq + w * q * q,
        zq=sums.zq + w * z * q,
    )


@kernel
def _trapezoid_rule(deaths: Array, total: Array, theta: float, omega: Array, out: Phi) -> None:
    """Write `lognormal_integral`, stepping out from each group's mode until the terms are negligible."""
    for i in range(len(total)):
        mode = theta * deaths[i] - omega[i]
        # The 3 bounds the step where the posterior is wide, as exp(-S z) still falls over a unit of b.
        step = 0.55 / np.sqrt((1 + omega[i]) / theta + 3)
        log_peak = deaths[i] * mode - total[i] * np.exp(mode) - mode * mode / (2 * theta)
        sums = _Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for side in (-1, 1):
            first_node = 0 if side < 0 else 1  # the mode counts once
            for node in range(first_node, _MOST_NODES):
                b = mode + side * node * step
                z = np.exp(b)
                q = b * b / (2 * theta)
                w = np.exp(deaths[i] * b - total[i] * z - q - log_peak)
                sums = _with_node(sums, w, z, q)
                if not w * max(1.0, z * z * np.exp(-2 * mode)) > 1e-19:  # the terms in z^2 are the last to die
                    break
        out.value[i] = log_peak + np.log(sums.mass * step / np.sqrt(2 * np.pi * theta))
        _write_derivatives(out, i, sums)


class Rule(NamedTuple):
    """Gauss and Hermite's: the integral of ``f`` is about the sum of ``exp(log_weights) f(nodes)``."""

    nodes: Array
    log_weights: Array

    @classmethod
    def of(cls, n_nodes: int) -> "Rule":
        """Return the rule that is exact for a polynomial of degree ``2 n_nodes - 1`` times the normal density."""
        nodes, weights = special.roots_hermitenorm(n_nodes)
        return cls(nodes, np.log(weights) + nodes**2 / 2)


def lognormal_by_rule(deaths: Array, total: Array, theta: float, rule: Rule) -> Phi:
    """Integrate over a log-normal frailty by the rule's nodes, centred at each group's mode and scaled to it."""
    out = np.empty((len(Phi._fields), len(total)))
    over_rows(lambda at: _adaptive_rule(deaths, total, theta, rule, at.start, at.stop, Phi(*out)), len(total))
    return Phi(*out)


@kernel
def _mode(deaths: float, total: float, theta: float) -> float:
    """Solve ``b / theta + S exp(b) = D``. The left side is convex, so Newton's steps fall steadily from above."""
    b = min(theta * deaths, np.log(deaths / total)) if deaths > total > 0 else theta * deaths * (total == 0)
    for _ in range(_MOST_STEPS):
        expected = total * np.exp(b)
        step = (b / theta + expected - deaths) / (1 / theta + expected)
        b -= step
        if not step > 1e-4:
            break
    return b


@kernel
def _adaptive_rule(deaths: Array, total: Array, theta: float, rule: Rule, first: int, stop: int, out: Phi) -> None:
    """Write `lognormal_by_rule` for some of the groups."""
    for i in range(first, stop):
        mode = _mode(deaths[i], total[i], theta)
        expected = total[i] * np.exp(mode)
        sd = 1 / np.sqrt(1 / theta + expected)
        log_peak = deaths[i] * mode - expected - mode * mode / (2 * theta)
        sums = _Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for node in range(len(rule.nodes)):
            b = mode + sd * rule.nodes[node]
            z = np.exp(b)
            q = b * b / (2 * theta)
            w = np.exp(deaths[i] * b - total[i] * z - q - log_peak + rule.log_weights[node])
            sums = _with_node(sums, w, z, q)
        out.value[i] = log_peak + np.log(sums.mass * sd / np.sqrt(2 * np.pi * theta))
        _write_derivatives(out, i, sums)


@kernel
def _write_derivatives(out: Phi, i: int, sums: _Sums) -> None:
    """Write a group's derivatives, from the posterior means of ``z``, ``q`` and their products."""
    z, q = sums.z / sums.mass, sums.q / sums.mass
    out.by_total[i] = -z
    out.by_log_theta[i] = q - 0.5
    out.by_total_twice[i] = sums.zz / sums.mass - z * z  # Var(z)
    out.by_both[i] = z * q - sums.zq / sums.mass  # -Cov(z, q)
    out.by_log_theta_twice[i] = sums.qq / sums.mass - q * q - q  # Var(q) - E[q]
