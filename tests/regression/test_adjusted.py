import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort, repeated
from loading.files import reloaded
from scipy import integrate

import survformula as sf

S = "Surv(time, event) ~ "
TIMES = [3, 7.5, 9]
DESIGN = sf.SurveyDesign(weights="w", psu="family")
MODELS = {
    "cox": lambda d: sf.CoxPH(S + "f * x + strata(site) + offset(z / 3)", d).fit(),
    "cox_clusters": lambda d: sf.CoxPH(S + "f + ns(x, 2) + cluster(family)", d, weights="w").fit(),
    "cox_survey": lambda d: sf.CoxPH(S + "f + x + strata(site)", d, design=DESIGN).fit(),
    "cox_frailty": lambda d: sf.CoxPH(S + "f + x + frailty(family)", d).fit(),
    "weibull_frailty": lambda d: sf.ParametricPH(S + "f + x + frailty(family)", d).fit(),
    "aft": lambda d: sf.AFT(S + "f + x + strata(site)", d, distribution="lognormal").fit(),
    "piecewise": lambda d: sf.PiecewiseExpPoisson(S + "f + x + interval:z", d, cuts=[4, 8]).fit(),
    "discrete": lambda d: sf.DiscreteTime(S + "f + x", d, cuts=[3, 6, 9, 12], partial="half").fit(),
    "aalen": lambda d: sf.AalenAdditive(S + "f + const(z)", d, max_time=12).fit(),
    "cox_aalen": lambda d: sf.CoxAalen(S + "f + prop(x)", d, max_time=12).fit("robust"),
}


@pytest.fixture(scope="module", params=MODELS)
def res(request):
    return MODELS[request.param](cohort())


pytestmark = pytest.mark.filterwarnings(
    "ignore:Survival rises", "ignore:.*censored inside", "ignore:A discrete-time curve"
)


def test_the_curves_are_the_weighted_means_of_the_predicted_ones(res, rows):
    weights = rows.w if res._inputs.facts.has_sampling_weights else None
    means = [np.average(res.predict_survival(rows.assign(f=f), TIMES).survival, 0, weights) for f in "abc"]
    curves = res.adjusted_curves("f")
    close(curves.table(TIMES).survival, means, 1e-10)
    close(curves.contrast(TIMES, "ratio", of="failure").estimate, (1 - np.array(means[1:])) / (1 - means[0]))
    observed = np.average(res.predict_survival(rows, TIMES).survival, 0, weights)
    close(curves.attributable_fraction(TIMES).estimate, 1 - (1 - means[0]) / (1 - observed))


def test_one_row_has_its_own_errors_and_a_sum_at_one_time_has_that_times(res, rows):
    curves, own = res.adjusted_curves("f", ["b"], rows[4:5]), res.predict_survival(rows[4:5].assign(f="b"), TIMES)
    close(curves.table(TIMES)[["survival", "se", "lower", "upper"]].T, [own.survival, own.se, own.lower, own.upper])
    averager, at = curves._averager, np.array([7.5])
    [gradient] = averager.mean(curves._scenarios[0], at).gradient
    close(averager.errors.of_sum(np.vstack([gradient / 4, 3 * gradient / 4]), at.repeat(2)), own.se[0, 1] ** 2)


def test_the_restricted_mean_is_the_area(res):
    curves, middles = res.adjusted_curves("f", ["c"]), (np.arange(900) + 0.5) / 100
    close(curves.rmst(9).estimate, curves.table(middles).survival.sum() / 100, 2e-4)


def test_a_hazard_that_is_infinite_at_zero_is_integrated(rows):
    res = sf.AFT("Surv(time^3, event) ~ z", rows).fit()
    exact, _ = integrate.quad(lambda t: res.predict_survival({"z": [1]}, t).survival.item(), 0, 500)
    close(res.adjusted_curves("z", 1).rmst(500).estimate, exact, 1e-6)


def test_design_based_errors_are_derivatives_by_the_weights(rows):
    rows["family"] %= 16

    def estimates(table):
        curves = sf.CoxPH(S + "z + x + strata(site)", table, design=DESIGN).fit().adjusted_curves("z", data=rows)
        return pd.concat([curves.contrast(TIMES), curves.rmst_contrast(9, "ratio"), curves.attributable_fraction(9)])

    found = estimates(rows)
    moved = [estimates(rows.assign(w=rows.w * (1 + 1e-6 * (rows.family == k)))).estimate for k in range(16)]
    close(found.se, np.sqrt(16 * np.var((np.array(moved) - found.estimate.to_numpy()) / 1e-6, axis=0, ddof=1)), 1e-3)


def test_the_error_of_a_restricted_mean_without_covariates_is_near_kaplan_meiers():
    rows = cohort(n=3000, tied=False)
    adjusted = sf.CoxPH(S + "strata(z)", rows).fit().adjusted_curves("z").rmst_contrast(10)
    close(adjusted[["estimate", "se"]], sf.KaplanMeier(S + "z", rows).fit().rmst_contrast(10)[["estimate", "se"]], 5e-3)


def test_many_rows_are_binned_with_no_loss_that_shows():
    rows = cohort(n=8000)
    res = sf.CoxPH(S + "z + x + w", rows).fit()
    curves = res.adjusted_curves("z", [1])
    assert len(curves._scenarios[0].X) < 2000
    close(curves.table(TIMES).survival, res.predict_survival(rows.assign(z=1), TIMES).survival.mean("obs"), 2e-7)


def test_frequency_weights_repeat_rows(rows):
    fits = sf.CoxPH(S + "z + x", rows, freq_weights="k").fit(), sf.CoxPH(S + "z + x", repeated(rows)).fit()
    close(*(each.adjusted_curves("z").contrast(TIMES) for each in fits))


def test_default_values(rows):
    res = sf.CoxPH(S + "C(f, Treatment('b')) + log(w) + C(z)", rows).fit()
    assert res.adjusted_curves("f").values == ["b", "a", "c"] and res.adjusted_curves("C(z)").values == [0, 1]
    close(res.adjusted_curves("w").values, rows.w.quantile([0.25, 0.5, 0.75]), 0.02)


def test_a_fit_without_its_rows_takes_data(rows):
    res = sf.CoxPH(S + "f + x", rows, weights="w").fit()
    expected, bare = res.adjusted_curves("f").table(TIMES).se, reloaded(res, remove_data=True)
    close(bare.adjusted_curves("f", data=rows).table(TIMES).se, expected)
    close(reloaded(res).adjusted_curves("f").table(TIMES).se, expected)
    with pytest.warns(sf.SurvivalWarning, match="lacks the fit's weights"):
        bare.adjusted_curves("f", data=rows.drop(columns="w"))
    with pytest.warns(sf.SurvivalWarning, match="2 rows of data= are left out"):
        bare.adjusted_curves("f", data=rows.assign(x=rows.x.shift(2)))


def test_mistakes(rows):
    res = sf.CoxPH(S + "f + ifelse(z == 1, v, 0) + cluster(family)", rows.assign(v=rows.x.where(rows.z == 1))).fit()
    with pytest.raises(sf.FormulaError, match="not among the model's covariates"):
        res.adjusted_curves("family")
    with pytest.raises(sf.DataError, match="never saw"):
        res.adjusted_curves("f", ["a", "d"])
    with pytest.raises(sf.DataError, match="has no value in"):
        res.adjusted_curves("z")
    with pytest.warns(sf.SurvivalWarning, match="start-stop rows"):
        sf.CoxPH("Surv(start, time, event) ~ z", rows).fit().adjusted_curves("z")


def test_the_summary_and_the_plot(rows):
    curves = sf.CoxPH(S + "f + x", rows, labels={"f": "Region"}).fit().adjusted_curves("f")
    table = curves.summary([3, 9])
    close(table.to_frame().difference_estimate.dropna(), -1000 * curves.contrast([3, 9]).estimate)
    assert "Region" in str(table) and "By time 9" in str(table)
    ax = curves.plot("failure", TIMES, per=100)
    close([line.get_ydata() for line in ax.lines], curves.table(TIMES, "failure", 100).failure)
    assert ax.get_legend().get_title().get_text() == "Region" and curves.plot("loglog").get_xscale() == "log"


def test_groups_that_share_clusters_have_dependent_restricted_means(rows):
    twice = pd.concat([rows.assign(copy=0), rows.assign(copy=1)])
    alone = sf.KaplanMeier(S + "copy", twice).fit()
    close(alone.rmst_contrast(10).se, np.sqrt(2) * alone.rmst(10).se[0])
    close(alone.rmst_contrast(10, "ratio").se, np.sqrt(2) * alone.rmst(10).se[0] / alone.rmst(10).estimate[0])
    assert sf.KaplanMeier(S + "copy + cluster(id)", twice).fit().rmst_contrast(10).se[1] < 1e-12


def test_it_warns_of_a_stratum_whose_follow_up_has_ended(rows):
    short = rows.assign(time=rows.time.where(rows.f != "b", np.minimum(rows.time, 4)))
    curves = sf.CoxPH(S + "x + strata(f)", short).fit().adjusted_curves("f")
    for ask in (curves.table, curves.rmst_contrast, curves.summary):
        with pytest.warns(sf.SurvivalWarning, match="curve of 'b' is extrapolated"):
            found = ask(9)
    assert "extrapolated" in str(found)


def test_a_risk_of_zero_from_an_infinite_estimate_has_no_limits(rows):
    with pytest.warns(sf.SurvivalWarning, match="Infinite"):
        curves = sf.CoxPH(S + "x + f", rows.assign(event=rows.event * (rows.f != "b"))).fit().adjusted_curves("f")
    for table in (curves.contrast(9), curves.rmst_contrast(9)):
        assert table.pvalue.isna().tolist() == [True, False]


def test_a_cut_variable_has_a_value_in_each_band(rows):
    values = sf.CoxPH(S + "cut(x, c(-9, -1.5, 1.5, 9))", rows).fit().adjusted_curves("x").values
    assert np.searchsorted([-1.5, 1.5], values).tolist() == [0, 1, 2]
