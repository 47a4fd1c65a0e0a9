import numpy as np
import pytest
from helpers import close
from scipy import integrate, special, stats

from survformula.numerics.jets import Jet
from survformula.regression.frailty.laws import LAWS

DEATHS, TOTAL = np.array([0, 0, 1, 2, 7, 600.0]), np.array([0, 3, 0.01, 1.5, 2, 450.0])
pytestmark = [pytest.mark.parametrize("name", LAWS), pytest.mark.parametrize("theta", [0.02, 0.7, 4])]


def prior(name, theta):
    return {
        "gamma": stats.gamma(1 / theta, scale=theta),
        "lognormal": stats.lognorm(theta**0.5),
        "invgauss": stats.invgauss(theta, scale=1 / theta),
    }[name]


def jet(name, total, log_theta):
    with np.errstate(divide="ignore"):
        return LAWS[name].log_mean(DEATHS, Jet.variable(total, 0), Jet.variable(log_theta, 1))


def test_likelihood_and_quantiles_by_integration(name, theta):
    b = np.arange(-130, 22, 0.002)
    logs = prior(name, theta).logpdf(np.exp(b)) + np.outer(DEATHS + 1, b) - np.outer(TOTAL, np.exp(b))
    np.testing.assert_allclose(
        jet(name, TOTAL, np.log(theta)).value, special.logsumexp(logs, axis=1) + np.log(0.002), 1e-9, 1e-9
    )
    below = integrate.cumulative_trapezoid(special.softmax(logs, axis=1), initial=0)
    with np.errstate(over="ignore", divide="ignore"):
        ours = LAWS[name].quantiles(DEATHS, TOTAL, theta, np.array([0.025, 0.975]))
    np.testing.assert_allclose(ours, np.exp([np.interp([0.025, 0.975], each, b) for each in below]), 2e-3)


def test_derivatives(name, theta):
    total, h = TOTAL + 0.1, 1e-5
    at = jet(name, total, np.log(theta))
    for i, step in enumerate(h * np.eye(2)):
        up, down = (jet(name, total + side * step[0], np.log(theta) + side * step[1]) for side in (1, -1))
        np.testing.assert_allclose(at.slope(i), (up.value - down.value) / (2 * h), 1e-5, 1e-7)
        for j in range(i + 1):
            np.testing.assert_allclose(at.slope(j, i), (up.slope(j) - down.slope(j)) / (2 * h), 1e-5, 1e-7)


def test_kendall_tau_is_the_mean_squared_contrast_of_two_frailties(name, theta):
    z = prior(name, theta).ppf((np.arange(1500) + 0.5) / 1500)
    close(LAWS[name].kendall_tau(theta), np.mean(((z - z[:, None]) / (z + z[:, None])) ** 2), 3e-3)


def test_median_ratio_and_log_moments_against_draws(name, theta):
    rng, n = np.random.default_rng(0), 400_000
    draws = {"gamma": rng.gamma(1 / theta, theta, n), "invgauss": rng.wald(1, 1 / theta, n)}
    Z = draws.get(name, rng.lognormal(0, np.sqrt(theta), n))
    close(LAWS[name].median_ratio(theta), np.exp(np.median(np.abs(np.diff(np.log(Z))))), 0.02)
    posterior = Z**3 * np.exp(-0.8 * Z)
    moments = [np.average(np.log(Z), weights=posterior), np.cov(np.log(Z), aweights=posterior).item()]
    close(LAWS[name].log_moments(np.array([3.0]), np.array([0.8]), theta), moments, 0.02)
