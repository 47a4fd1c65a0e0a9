"""Nested quadrature against sums over a plain grid."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import close, nested_cohort
from scipy import special

import survformula as sf

THREE = "Surv(time, event) ~ x + (1 | region/village/mother)"
Z = np.linspace(-6, 6, 41)
LOG_MASS = special.log_softmax(-(Z**2) / 2)
PARAMS = np.array([-1.0, 0.4, -1.2, -0.5, -0.8])
LOGLIKS = {
    "log": lambda d, eta: d["event"] * eta - d["time"] * np.exp(eta),
    "logit": lambda d, eta: d["event"] * eta - np.logaddexp(0, eta),
    "cloglog": lambda d, eta: np.where(d["event"], np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
}


def model(link, formula, data):
    """In discrete time there is one period, which every row fails in or completes."""
    if link == "log":
        return sf.ParametricPH(formula, data, distribution="exponential")
    return sf.DiscreteTime(formula, data.assign(time=1), link=link)


def on_grid(link, data, params, effect=lambda region, village, mother: 0):
    """Return each region's log integral, with ``effect`` added to the log-likelihood of its first mother."""
    sd = np.exp(params[2:] / 2)
    u = sd[0] * Z[:, None, None], sd[1] * Z[:, None], sd[2] * Z
    columns = {name: data[name].to_numpy()[:, None, None, None] for name in ("event", "time", "x")}
    by_row = LOGLIKS[link](columns, params[0] + params[1] * columns["x"] + sum(u))
    by_mother = by_row.reshape(4, -1, 4, 3, *by_row.shape[1:]).sum(axis=3)
    by_mother[:, 0, 0] += effect(*u)
    by_village = special.logsumexp(by_mother + LOG_MASS, axis=-1).sum(axis=2)
    return special.logsumexp(special.logsumexp(by_village + LOG_MASS, axis=-1).sum(axis=1) + LOG_MASS, axis=-1)


@pytest.fixture(scope="module")
def data():
    return nested_cohort(villages=8, sd=(0.5, 0.8, 0.8))


@pytest.mark.parametrize("link", LOGLIKS)
def test_three_levels_and_their_effects(link, data):
    res = model(link, THREE, data).fit(start_params=PARAMS, maxiter=0)
    whole = on_grid(link, data, PARAMS)
    close(res.llf, whole.sum(), 1e-5)
    # The derivatives of the log of E[exp(h u)] at h = 0 are the posterior mean and variance of u.
    for level, effects in enumerate(res.random_effects.values()):
        above, below = (on_grid(link, data, PARAMS, lambda *u, h=h, k=level: h * u[k])[0] for h in (1e-3, -1e-3))
        close(effects.iloc[0], [(above - below) / 2e-3, np.sqrt(above + below - 2 * whole[0]) / 1e-3], 5e-3)


@pytest.mark.parametrize("link", ["log", "logit"])
def test_derivatives(link, data):
    likelihood = model(link, THREE, data)._spec.sums.likelihood(None)
    direction = np.array([0.3, -0.5, 1.0, 0.7, -0.9])
    below, point, above = (likelihood(PARAMS + h * direction) for h in (-1e-3, 0, 1e-3))
    close(point.gradient @ direction, (above.loglik - below.loglik) / 2e-3, 5e-3)
    close(point.information @ direction, (below.gradient - above.gradient) / 2e-3, 5e-3)


def test_large_variances_get_more_nodes():
    data = nested_cohort(sd=(0, 2.5, 2.5))
    res = model("log", "Surv(time, event) ~ x + (1 | village/mother)", data).fit()
    finest = replace(res._fit.spec, n_nodes=41)
    assert 7 < res._fit.spec.n_nodes < 41
    assert abs(finest.sums.likelihood(None)(res._fit.inner.params).loglik - res.llf) < 0.01
