"""A Cox model with nested effects, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, few_events_per_group, nested_cohort, notes_of
from scipy import linalg

import survformula as sf
from survformula.families.cox.frailty.normal import laplace
from survformula.families.cox.frailty.normal.likelihood import LaplaceLikelihood
from survformula.numerics.cumulative import BaselineTerms

pytestmark = few_events_per_group
FORMULA = "Surv(time, event) ~ x + (1 | region/village/mother)"


@pytest.fixture(scope="module")
def data():
    return nested_cohort(seed=1, sd=(1.0, 0.8, 1.2))


@pytest.fixture(scope="module")
def res(data):
    return sf.CoxPH(FORMULA, data, ties="breslow").fit()


def dense(res, data):
    """Return the design with the groups' indicators, the penalty, and Breslow's sums at the estimate."""
    Z = [pd.get_dummies(data[name]).to_numpy(float) for name in ("region", "village", "mother_id")]
    X = np.column_stack([data.x, *Z])
    precision = np.repeat([0, *1 / res._fit.frailty.variances], [1, *(each.shape[1] for each in Z)])
    params = np.concatenate([res.params, *(each.estimate for each in res.random_effects.values())])
    dead, time = data.event.to_numpy() == 1, data.time.to_numpy()
    at_risk = (time >= time[dead, None]) * np.exp(X @ params)
    S0 = at_risk.sum(axis=1)
    means = at_risk / S0[:, None] @ X
    information = X.T * (1 / S0 @ at_risk) @ X - means.T @ means + np.diag(precision)
    loglik = np.sum(X[dead] @ params - np.log(S0)) - precision @ params**2 / 2
    score = (X[dead] - means).sum(axis=0) - precision * params
    return loglik, score, information, precision[1:], means, S0, time[dead]


def test_the_penalised_likelihood_and_its_determinant(res, data):
    loglik, score, information, precision, *_ = dense(res, data)
    assert np.abs(score).max() < 1e-5 and res._fit.frailty.variances.all()
    close(res.bse, np.sqrt(linalg.inv(information)[0, 0]), 1e-6)
    close(res.llf, loglik - np.linalg.slogdet(information[1:, 1:] / precision).logabsdet / 2, 1e-8)


def test_errors_of_the_baseline(res, data):
    _, _, information, _, means, S0, time = dense(res, data)
    gradient = (time <= 6) / S0 @ means
    baseline = res._predictor().cumulative(np.zeros((1, 1)), np.zeros(1), None, np.array([[6.0]]), True)
    v = baseline.gradient[0].copy()
    v[:, 1:4] = 0  # with the variances known
    terms = BaselineTerms(*(each[0] for each in baseline.baseline))
    close(
        res._delta_method().variance(v, terms),
        (time <= 6) @ S0**-2 + gradient @ linalg.solve(information, gradient),
        1e-4,
    )


def test_influence_is_the_derivative_by_a_regions_weight(res, data):
    fit = res._fit

    def at(change):
        problem = fit.spec.fitter.problem(1 + change * (data.region == 2).to_numpy())
        likelihood = LaplaceLikelihood(problem, fit.estimate, np.array([True]), fit.estimate.params, fit.log_frailties)
        likelihood(fit.frailty.variances)
        return likelihood.beta

    close(fit.influence().on_first(1)[data.region == 2].sum(), (at(0.01) - at(-0.01)) / 0.02, 1e-3)


@pytest.mark.parametrize("most_exact", [4, 16])
def test_the_determinant_by_bins_is_close_to_the_exact_one(res, data, monkeypatch, most_exact):
    monkeypatch.setattr(laplace, "MOST_EXACT_GROUPS", most_exact)
    other = sf.CoxPH(FORMULA, data, ties="breslow").fit()
    close([*other.params, *other._fit.frailty.variances], [*res.params, *res._fit.frailty.variances], 0.01)


def test_few_events_point_to_the_piecewise_model():
    with pytest.warns(sf.SurvivalWarning, match="for each mother, Laplace's"):
        res = sf.CoxPH("Surv(time, event) ~ x + (1 | village/mother)", nested_cohort()).fit()
    assert res.n_events < 2 * 64 and "for each mother, Laplace's" in notes_of(res)


def test_curves_with_many_strata():
    data = nested_cohort(villages=40).assign(s=lambda d: d.index % 20)
    res = sf.CoxPH("Surv(time, event) ~ x + strata(s) + (1 | village/mother)", data).fit()
    assert 0.03 < res.predict_survival({"x": [0], "s": [3]}, [6]).se.item() < 0.2


def test_strata_that_absorb_a_level(data):
    with pytest.raises(sf.DataError, match="baselines absorb"):
        sf.CoxPH(f"{FORMULA} + strata(village)", data)
