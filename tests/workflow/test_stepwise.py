from functools import partial

import numpy as np
import pytest
from helpers import build, close, cohort, r_cases, same_fit

import survformula as sf


@r_cases("selection")
def test_equals_rs_step(case):
    res = sf.stepwise(build(getattr(sf, case["kind"]), case), case["direction"], case["criterion"])
    assert res.steps.term[1:].tolist() == case["moves"]
    close([res.llf, res.steps.aic.iloc[-1]], [case["llf"], res.aic])


def test_enters_by_the_score_test_and_leaves_by_the_likelihood_ratio(veteran):
    model = sf.CoxPH("Surv(time, status) ~ karno + age", veteran)
    alone = sf.CoxPH("Surv(time, status) ~ karno", veteran).fit()
    close(sf.stepwise(model, "forward", "pvalue").steps.chi2[1], alone.score_test().statistic)
    backward = sf.stepwise(model, "backward", "pvalue")
    close(backward.steps.pvalue[1], model.fit().compare_lr_test(alone).pvalue)
    assert backward.model.formula == "Surv(time, status) ~ karno" and "stepwise" in backward.summary().extra_txt


def test_a_robust_covariance_selects_by_wald(rows):
    model = sf.CoxPH("Surv(time, event) ~ x + f + cluster(family)", rows)
    res = sf.stepwise(model, criterion="pvalue", p_enter=0.01, p_remove=0.02)
    close(res.steps.chi2[1], model.fit().wald_test_terms().table.statistic["f"])
    assert res.cov_type == "robust"


def test_the_sample_special_terms_and_pinned_terms_stay(rows):
    data = rows.assign(noise=np.where(rows.id < 20, np.nan, np.cos(rows.id)))
    model = sf.CoxPH("Surv(time, event) ~ x + noise + w + f + w:f + k:strata(site) + offset(z / 9)", data)
    same_fit(
        sf.stepwise(model, criterion="bic", keep=["f : w", "x"]),
        sf.CoxPH("Surv(time, event) ~ x + w * f + strata(site) + offset(z / 9)", data.dropna()).fit(),
    )
    with pytest.raises(sf.FormulaError, match="Did you mean 'noise'"):
        sf.stepwise(model, keep="noize")


@pytest.mark.parametrize("criterion", ["bic", "pvalue"])
@pytest.mark.parametrize(
    ("model", "special"),
    [
        (sf.ParametricPH, ""),
        (sf.PiecewiseExpPoisson, ""),
        (partial(sf.DiscreteTime, cuts=[4, 9, 20]), ""),
        (partial(sf.CoxPH, firth=True), ""),
        (partial(sf.CoxPH, tt=np.multiply), " + tt(w)"),
        (sf.SharedFrailty, " + cluster(family)"),
        (sf.AFT, " + frailty(family)"),
        (sf.ConditionalPWP, " + cluster(id)"),
    ],
)
@pytest.mark.filterwarnings("ignore:Rows (censored|that enter) inside a period")
@pytest.mark.filterwarnings("ignore:A choice by AIC or BIC ignores the clusters")
def test_every_likelihood_model(model, special, criterion):
    data = cohort(1, 300)
    res = sf.stepwise(model(f"Surv(start, time, event) ~ x + I(cos(id)){special}", data), "forward", criterion)
    same_fit(res, model(f"Surv(start, time, event) ~ x{special}", data).fit())


def test_an_additive_model_is_refused(rows):
    with pytest.raises(ValueError, match="needs a likelihood"):
        sf.stepwise(sf.AalenAdditive("Surv(time, event) ~ x", rows, max_time=10))


@pytest.mark.parametrize(
    ("kind", "keywords"), [("robust", {"use_correction": True}), ("bootstrap", {"reps": 30, "seed": 4})]
)
def test_a_fit_passes_on_its_covariance(rows, kind, keywords):
    keywords = {**keywords, "groups": rows.family}
    with pytest.warns(sf.SurvivalWarning, match="A choice by AIC or BIC ignores the clusters"):
        res = sf.stepwise(sf.CoxPH("Surv(time, event) ~ x + w", rows).fit(kind, keywords), criterion="bic")
    same_fit(res, sf.CoxPH("Surv(time, event) ~ x", rows).fit(kind, keywords))
