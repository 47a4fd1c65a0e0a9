import numpy as np
import pandas as pd
import pytest
from helpers import (
    check_derivatives,
    close,
    cohort,
    dataset,
    few_events_per_group,
    from_r,
    jackknife_by_hand,
    nested_cohort,
    notes_of,
    r_cases,
    same_fit,
)
from loading.files import reloaded

import survformula as sf
from survformula.numerics.newton import Point
from survformula.numerics.penalty import Penalty

S = "Surv(time, event) ~ "
MODELS = {
    "cox": sf.CoxPH,
    "weibull": sf.ParametricPH,
    "piecewise": lambda *given, **options: sf.PiecewiseExpPoisson(*given, cuts=[5, 12], **options),
    "discrete": lambda *given, **options: sf.DiscreteTime(*given, cuts=[5, 12, 30], partial="half", **options),
}


@r_cases("penalties", "penalised")
def test_equals_r(case):
    res = getattr(sf, case["model"])(case["formula"], dataset(case["data"])).fit()
    own = slice(len(case["params"]))
    close(res.params[own], case["params"], 1e-5)
    close(res.bse[own], case["bse"], 1e-5)
    close([res.llf, res.aic], [case["llf"], case["aic"]], 1e-7)
    close(res.effective_df, case["df"], 1e-5)
    if case["slope"]:
        [smooth] = res._coefficients.smooth_terms().values()
        close(smooth[:3], [case["slope"], case["slope_se"], case["nonlinear"]], 1e-4)


@pytest.mark.parametrize("case", [case for case in from_r("penalties", "penalised") if case["model"] == "CoxPH"])
def test_proportionality_of_plain_terms_equals_r(case):
    table = sf.CoxPH(case["formula"], dataset(case["data"])).fit().test_ph()
    is_plain = ~table.index.str.contains("pspline|ridge|GLOBAL")
    close(table.chi2[is_plain], np.array(case["zph"][0])[is_plain], 1e-4)
    close(table.df, case["zph"][1], 1e-4)


def test_a_smooth_effect_that_reverses_is_not_proportional():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 1500)
    bowl = 1.5 * (x**2 - 1 / 3)  # has no linear trend
    early = rng.exponential(np.exp(-bowl))
    time = np.where(early < 0.7, early, 0.7 + rng.exponential(np.exp(bowl)))
    table = sf.CoxPH(S + "pspline(x)", pd.DataFrame({"time": time, "event": 1, "x": x})).fit().test_ph()
    assert table.pvalue["pspline(x)"] < 1e-6


def test_derivatives():
    penalty = Penalty([(slice(1, 3), np.array([[2.0, -1], [-1, 3]]))])
    check_derivatives(penalty.on(lambda b: Point(-b @ b, -2 * b, 2 * np.eye(3))), [0.3, -1, 2])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("frailty", ["", " + frailty(family)"])
def test_degrees_of_freedom_are_solved_for(model, frailty):
    frailty = " + (1 | family)" if frailty and model == "discrete" else frailty
    res = MODELS[model](S + "pspline(x, df=3) + ridge(z, w, df=1.2)" + frailty, cohort(n=200)).fit()
    close(res.effective_df[["pspline(x, df=3)", "ridge(z, w, df=1.2)"]], [3, 1.2], 1e-5)
    assert "pspline(x, df=3), non-linear" in notes_of(res) and "pspline(x, df=3)[0]" not in notes_of(res)
    assert list(res.hazard_ratios().index if model != "discrete" else res.odds_ratios().index)[-1].endswith("[w]")


@pytest.mark.parametrize("model", ["cox", "piecewise"])
@pytest.mark.parametrize("frailty", ["", " + frailty(village)", " + (1 | village/mother)"])
@few_events_per_group
def test_the_strongest_penalty_leaves_a_straight_line(model, frailty):
    data = nested_cohort()
    smooth, line = (MODELS[model](S + term + frailty, data).fit() for term in ("pspline(x, theta=0.99999999)", "x"))
    close(smooth.llf, line.llf, 1e-6)
    close(np.diff(smooth.predict({"x": [0, 1, 9]})), line.params["x"] * np.array([1, 8]), 2e-3)


def test_aic_chooses_the_degrees_of_freedom(veteran):
    def fit(options):
        return sf.CoxPH(f"Surv(time, status) ~ pspline(karno, {options})", veteran).fit()

    best = fit("df=0")
    assert all(best.aic <= fit(f"df={df}, nterm=15").aic for df in (1.1, 3, 5, 6, 7, 9))
    assert "chosen by AIC" in notes_of(best)


def test_degrees_of_freedom_that_the_data_cannot_give(rows):
    with pytest.warns(sf.SurvivalWarning, match="has 2.00 degrees of freedom, as these data cannot give it 4"):
        sf.CoxPH(S + "pspline(k)", rows).fit()


@pytest.mark.parametrize("model", ["cox", "piecewise"])
def test_resampling_refits_with_the_penalty(model):
    term = "pspline(x, theta=0.8, Boundary.knots=c(-3, 3)) + cluster(family)"
    jackknife_by_hand(lambda data: MODELS[model](S + term, data), cohort(n=120), "family")


def test_the_scale_of_the_weights_changes_nothing(rows):
    one, other = (sf.CoxPH(S + "pspline(x, theta=0.8)", rows, weights=scale * rows.w).fit() for scale in (1, 1e6))
    close(one.params, other.params, 1e-6)
    close(one.wald_test_terms().table, other.wald_test_terms().table, 1e-6)


def test_tests_of_terms_use_effective_degrees_of_freedom(rows):
    res, smaller = (sf.CoxPH(S + terms, rows).fit() for terms in ("z + pspline(x)", "z"))
    close(res.wald_test_terms().table.df_constraint, [1, 4], 1e-5)
    close(res.drop1().loc["pspline(x)", ["chi2", "pvalue", "df"]], res.compare_lr_test(smaller))
    close(res.anova().iloc[-1], res.drop1().iloc[-1, :3])
    close(res.test_ph().df, [*res.effective_df, sum(res.effective_df)])
    assert "linear trend, per unit" in str(res.publication_table(crude=True))
    assert str(reloaded(res, remove_data=True).summary()) == str(res.summary())


def test_a_strong_penalty_has_the_test_of_proportionality_of_its_line(rows):
    smooth, line = (sf.CoxPH(S + term, rows).fit() for term in ("pspline(x, df=1.0001, nterm=3, degree=1)", "x"))
    close(smooth.test_ph().chi2, line.test_ph().chi2, 0.2)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("pspline(x):z", {}, "without a penalty, such as ns"),
        ("log(ridge(w))", {}, "must be a term of its own"),
        ("pspline(x, df=1)", {}, "must be above 1"),
        ("pspline(x, theta=1)", {}, "between 0 and 1"),
        ("ridge(x, z, df=2)", {}, "between 0 and the 2 columns"),
        ("pspline(x)", {"firth": True}, "penalty of its own"),
        ("pspline(x, df=0)", {"design": sf.SurveyDesign(psu="family")}, "Give it a df"),
        ("x + frailty(family, theta=0)", {}, "positive number"),
    ],
)
def test_refusals(rows, terms, options, message):
    with pytest.raises(ValueError, match=message):
        sf.CoxPH(S + terms, rows, **options).fit()


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_a_variance_held_at_its_estimate_changes_no_coefficient(model, law):
    data = nested_cohort()
    free = MODELS[model](S + f"x + frailty(village, '{law}')", data).fit()
    variance = free.theta
    held = MODELS[model](S + f"x + frailty(village, '{law}', theta=variance)", data).fit()
    close(
        [held.params["x"], held.llf, held.aic + 2, held.theta], [free.params["x"], free.llf, free.aic, variance], 1e-5
    )
    assert np.isnan(held.theta_se) and "is held at" in notes_of(held) and reloaded(held).theta == held.theta
    with pytest.raises(ValueError, match="needs an estimated variance"):
        held.test_frailty()


@r_cases("penalties", "scale")
def test_a_held_scale_equals_r(case, veteran):
    res = sf.AFT(case["formula"], veteran, distribution="loglogistic", scale=0.8).fit()
    for name in ("params", "bse", "llf"):
        close(getattr(res, name), case[name], 1e-6)


def test_a_weibull_scale_of_one_is_exponential(rows):
    held = sf.AFT(S + "x", rows, scale=1).fit()
    same_fit(held, sf.AFT(S + "x", rows, distribution="exponential").fit())
    assert sf.AFT(S + "x", rows).fit().compare_lr_test(held).df == 1
    half = sf.AFT(S + "x", rows, scale=0.5).fit()
    close(np.log(half.hazard_ratios().hazard_ratio), -2 * half.params["x"])
    pd.testing.assert_series_equal(reloaded(half).predict(rows, "mean"), half.predict(rows, "mean"))
