"""Numbers that are derived from a fit know what the fit was told, and do not mislead."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, notes_of

import survformula as sf

FORMULA = "Surv(time, event) ~ x + z + k"
SHARED = f"{FORMULA} + frailty(family)"
WEIGHTED = {
    "cox": lambda d: sf.CoxPH(FORMULA, d, weights="w").fit(),
    "model-based": lambda d: sf.CoxPH(FORMULA, d, weights="w").fit("nonrobust"),
    "firth": lambda d: sf.CoxPH(FORMULA, d, weights="w", firth=True).fit("jackknife", {"groups": "family"}),
    "weibull": lambda d: sf.AFT(FORMULA, d, weights="w").fit("nonrobust"),
    "discrete": lambda d: sf.DiscreteTime(FORMULA, d, weights="w", cuts=[3, 8]).fit(),
    "gamma": lambda d: sf.CoxPH(SHARED, d, weights="w").fit(),
    "lognormal": lambda d: sf.SharedFrailty(SHARED, d, distribution="lognormal", weights="w").fit(),
    "weibull frailty": lambda d: sf.AFT(SHARED, d, weights="w").fit(),
}


def inferences(res, new):
    """Return every p-value, interval and selection that a fit offers."""
    smaller = sf.stepwise(res, "forward", "pvalue", p_enter=1e-99, keep="x")
    found = [res.conf_int(), res.pvalues, res.llr_pvalue, res.anova(), res.predict_survival(new, [5]).to_array()]
    found += [res.baseline([5]), sf.stepwise(res, criterion="bic").steps.select_dtypes("number")]
    found += [sf.stepwise(res.model, "forward", "pvalue", cov_type="nonrobust").steps.pvalue]
    if hasattr(res, "theta"):
        found += [res.test_frailty().statistic, res.theta_conf_int(), res.theta_se]
    elif hasattr(res, "score_test"):
        found += [res.score_test().pvalue, res.hazard_ratios(method="profile")]
    return found if "Firth" in str(res.summary()) else [*found, res.compare_lr_test(smaller)]


@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")  # that the tests ignore the weighting
@pytest.mark.parametrize("fit", WEIGHTED.values(), ids=WEIGHTED)
def test_the_scale_of_sampling_weights_changes_no_inference(rows, fit):
    small, large = (fit(rows.assign(w=scale * (1 + rows.family % 4))) for scale in (0.1, 1e6))
    for one, other in zip(inferences(small, rows[:2]), inferences(large, rows[:2]), strict=True):
        close(one, other, 1e-4)


@pytest.mark.parametrize(
    "ask",
    [
        lambda res: res.llr_pvalue,
        lambda res: res.anova(),
    ],
)
def test_a_test_that_ignores_the_weighting_says_so(rows, ask):
    res = WEIGHTED["weibull frailty"](rows.assign(w=1e6 * (1 + rows.family % 4)))
    assert "The weights have a mean of 2.4" in notes_of(res)
    with pytest.warns(sf.SurvivalWarning, match="sampling weights"):
        ask(res)


def test_compare_ranks_weighted_fits_at_one_scale(rows):
    data = rows.assign(w=1e6 * rows.w)
    full, small = (
        sf.CoxPH(formula, data, weights="w").fit() for formula in (FORMULA + " + f", "Surv(time, event) ~ x + z")
    )
    assert full.aic < small.aic
    assert "AIC prefers small, then full" in " ".join(str(sf.compare({"full": full, "small": small})).split())


@pytest.mark.filterwarnings("ignore:A choice by AIC or BIC ignores the clusters")
def test_groups_are_handed_on(rows):
    data = pd.concat([rows[:60]] * 3, ignore_index=True)
    told = sf.CoxPH(FORMULA, data).fit("robust", {"groups": "id"})
    written = sf.CoxPH(f"{FORMULA} + cluster(id)", data).fit()
    close(told.concordance(), written.concordance())
    close(told.stability(reps=20, seed=1), written.stability(reps=20, seed=1))
    close(told.model.fit().stability(reps=20, seed=1, groups="id"), written.stability(reps=20, seed=1))
    close(sf.stepwise(told, cov_type="jackknife").bse, sf.stepwise(written, cov_type="jackknife").bse)
    close(told.get_robustcov_results(groups=None).bse, told.model.fit("robust").bse)


def test_a_selection_is_handed_on(rows):
    chosen = sf.stepwise(sf.CoxPH(FORMULA, rows))
    robust = chosen.get_robustcov_results()
    assert robust.steps.equals(chosen.steps) and "chosen stepwise" in notes_of(robust)
    assert "chosen stepwise" in str(sf.compare(robust))


@pytest.mark.filterwarnings("ignore:Infinite estimate:survformula.SurvivalWarning")
@pytest.mark.parametrize("model", [sf.CoxPH, sf.ParametricPH, sf.PiecewiseExpPoisson])
def test_an_infinite_estimate_has_no_wald_test(rows, model):
    data = rows.assign(f=rows.f.mask((rows.event == 0) & (rows.id % 3 == 0), "never"))
    res, name = model("Surv(time, event) ~ x + f + cluster(family)", data).fit(), "f[T.never]"
    alone = np.eye(len(res.params))[res.params.index.get_loc(name)]
    tests = [res.pvalues[name], res.tvalues[name], res.hazard_ratios().pvalue[name], res.summary_frame().pvalue[name]]
    tests += [res.t_test(alone).pvalue, res.wald_test(alone).pvalue, res.wald_test_terms().table.pvalue["f"]]
    tests += [res.t_test_pairwise("f").result_frame["P>|z|"]["never-b"], *res.conf_int().loc[name]]
    assert np.isnan(np.hstack(tests)).all()
    assert np.isfinite([res.pvalues["x"], res.t_test("f[T.b] = f[T.c]").pvalue]).all()


@pytest.mark.parametrize("method", ["wald", "percentile", "bca", "profile"])
def test_a_p_value_is_the_level_at_which_its_interval_ends_at_one(rows, method):
    res = sf.CoxPH("Surv(time, event) ~ z + k + w", rows).fit("bootstrap", {"reps": 400, "seed": 1})
    pvalues = res.hazard_ratios(method=method).pvalue
    close(res.publication_table(method=method).to_frame().pvalue, pvalues)
    for name, pvalue in pvalues.items():
        assert abs(res.conf_int(pvalue, method).loc[name]).min() < 1e-6


@pytest.mark.parametrize("model", [sf.AFT, sf.ParametricPH])
def test_the_null_model_keeps_its_constant_without_an_intercept(rows, model):
    close(model("Surv(time, event) ~ 0 + f", rows).fit().llnull, model("Surv(time, event) ~ f", rows).fit().llnull)


def test_a_variances_likelihood_ratio_is_divided_by_its_design_effect(rows):
    formula = "Surv(time, event) ~ x + frailty(family) + cluster(village)"
    data = rows.assign(village=rows.family)
    copies = pd.concat([data.assign(family=data.family + 100 * copy) for copy in range(4)])
    once, four = (sf.ParametricPH(formula, each).fit() for each in (data, copies))
    close(four.test_frailty().statistic, once.test_frailty().statistic, 1e-4)
    close(four.theta_conf_int(), once.theta_conf_int(), 1e-3)
