"""What holds for nested effects whatever the baseline."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from helpers import close, few_events_per_group, nested_cohort, notes_of
from loading.files import reloaded
from scipy import stats

import survformula as sf

pytestmark = few_events_per_group

PLAIN = "Surv(time, event) ~ x"
NESTED = f"{PLAIN} + (1 | village/mother)"
MODELS = {
    "cox": sf.CoxPH,
    "weibull": sf.AFT,
    "piecewise": partial(sf.PiecewiseExpPoisson, cuts=[4]),
    "logit": partial(sf.DiscreteTime, cuts=[4, 30], partial="half"),
}
each_model = pytest.mark.parametrize("name", MODELS)
NEW = {"x": [0.5], "village": [3], "mother": [1]}


@cache
def fitted(name):
    return MODELS[name](NESTED, nested_cohort()).fit()


def variances(res):
    return res._fit.frailty.variances


def without_variation(level):
    """Return data in which the groups of a level are copies of one another, within the groups above."""
    data = nested_cohort()
    if level == "mother":
        return pd.concat([data.assign(mother=copy) for copy in range(2)], ignore_index=True)
    return pd.concat([data[:60].assign(village=copy, mother=data.mother_id) for copy in range(3)], ignore_index=True)


@each_model
@pytest.mark.parametrize(("level", "other"), [("mother", "village"), ("village", "village:mother")])
def test_a_variance_of_zero_gives_the_fit_without_that_level(name, level, other):
    data = without_variation(level)
    res, smaller = (MODELS[name](formula, data).fit() for formula in (NESTED, f"{PLAIN} + (1 | {other})"))
    assert res.converged and res.test_frailty(level).pvalue == 1 and not res.random_effects[level].any(axis=None)
    close(
        [res.params["x"], res.bse["x"], variances(res).sum()],
        [smaller.params["x"], smaller.bse["x"], smaller.theta],
        1e-3,
    )
    close(res.llf, smaller.llf, 1e-8)
    close(res.predict_survival(NEW, [4]).to_array(), smaller.predict_survival(NEW, [4]).to_array(), 5e-3)


@each_model
def test_no_variance_at_all_gives_the_plain_fit(name):
    data = pd.concat([nested_cohort()[:40].assign(village=k // 2, mother=k % 2) for k in range(6)], ignore_index=True)
    res, plain = (MODELS[name](formula, data).fit() for formula in (NESTED, PLAIN))
    close([res.params["x"], res.bse["x"], res.llf], [plain.params["x"], plain.bse["x"], plain.llf], 1e-5)
    close(res.predict_survival(NEW, [4]).to_array(), plain.predict_survival(NEW, [4]).to_array(), 1e-5)
    assert res.variance_components().lower.tolist() == [0, 0] and "zero for village and mother" in notes_of(res)


@each_model
def test_tests_and_limits_come_from_the_likelihood(name):
    res, data = fitted(name), nested_cohort()
    villages, plain = (MODELS[name](formula, data).fit() for formula in (f"{PLAIN} + (1 | village)", PLAIN))
    test = res.test_frailty("mother")
    close([test.statistic, test.pvalue], res.compare_lr_test(villages)[:2], 1e-3)
    close(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)
    close(res.test_frailty().statistic, 2 * (res.llf - plain.llf))
    table = res.variance_components()
    falls = [2 * (res.llf - res._fit.profile(level)(np.log(upper))) for level, upper in enumerate(table.upper)]
    close(falls, [stats.chi2.ppf(0.95, 1)] * 2, 1e-3)
    close(table.median_hazard_ratio, np.exp(0.95387 * np.sqrt(table.variance)), 1e-5)


@each_model
def test_frequency_weights_repeat_rows(name):
    data = nested_cohort()
    res, repeated = (
        MODELS[name](NESTED, data, freq_weights="k"),
        MODELS[name](NESTED, data.loc[data.index.repeat(data.k)]),
    )
    one, other = res.fit("robust"), repeated.fit("robust")
    close([*one.params, *one.bse, *variances(one)], [*other.params, *other.bse, *variances(other)], 1e-4)


@pytest.mark.parametrize("name", ["cox", "piecewise", "logit"])
def test_a_weight_of_two_repeats_a_village(name):
    data, options = nested_cohort(), {"ties": "breslow"} if name == "cox" else {}
    twice = pd.concat([data, data[data.village < 5].assign(village=lambda d: d.village + 100)])
    res = MODELS[name](NESTED, data.assign(w=1e6 * (1 + (data.village < 5))), weights="w", **options).fit()
    other = MODELS[name](NESTED, twice, **options).fit()
    # Two villages share risk sets, unlike one of weight 2. That moves Laplace's determinant by a village's share.
    close([*res.params, *variances(res)], [*other.params, *variances(other)], 1 / 16 if name == "cox" else 1e-4)


@pytest.mark.parametrize("name", ["piecewise", "logit"])
def test_influence_is_the_derivative_by_a_villages_weight(name):
    def at(change):
        return MODELS[name](NESTED, data.assign(w=1 + change * (data.village == 2)), weights="w").fit().params

    data = nested_cohort()
    close(fitted(name).residuals("dfbeta")[data.village == 2].sum(), (at(0.01) - at(-0.01)) / 0.02, 5e-3)


@pytest.mark.parametrize("name", ["cox", "piecewise"])
@pytest.mark.filterwarnings("ignore:.*no finite estimate of log_theta")
def test_the_jackknife_leaves_out_villages(name):
    data = nested_cohort()
    res = fitted(name).get_robustcov_results("jackknife")
    close(res.replicates.iloc[0], MODELS[name](NESTED, data[data.village > 0]).fit().params, 1e-3)
    assert len(res.replicates) == 16 and res.variance_components().se.notna().all()


@each_model
def test_a_design_whose_psus_are_the_villages(name):
    data = nested_cohort()
    res = MODELS[name](NESTED, data, design=sf.SurveyDesign(psu="village")).fit()
    close(res.bse, fitted(name).get_robustcov_results(use_correction=True).bse, 1e-3)
    assert res.df_design == 15 and "Wald, var(mother) = 0" in str(res.summary())
    with pytest.raises(sf.DataError, match="within one PSU"):
        MODELS[name](NESTED, data, design=sf.SurveyDesign(psu="mother_id"))


@pytest.mark.parametrize("name", ["cox", "weibull", "piecewise"])
def test_split_rows_strata_and_offsets(name):
    data = nested_cohort()
    split = sf.split_episodes("Surv(time, event)", data, cuts=[3, 7])
    terms = "x + strata(z) + offset(k / 4) + (1 | village/mother)"
    one, other = (
        MODELS[name](f"Surv(time, event) ~ {terms}", data),
        MODELS[name](f"Surv(start, stop, event) ~ {terms}", split),
    )
    close(one.fit().params, other.fit().params, 1e-4)


@pytest.mark.parametrize("name", ["weibull", "piecewise", "logit"])
def test_curves_average_over_the_unknown_levels(name):
    res, (z, w) = fitted(name), np.polynomial.hermite_e.hermegauss(40)

    def averaged(frailty, variance):
        given = res.predict_survival({"x": [0.5] * 40}, [4], frailty=frailty * np.exp(np.sqrt(variance) * z))
        return np.average(given.survival.values.ravel(), weights=w)

    village, mother = res._random_effects.group_frailties(0)[3], res._random_effects.group_frailties(1)[13]
    found = [
        res.predict_survival(NEW, [4], frailty=each).survival.item() for each in (None, "village", "group", "mother")
    ]
    close(
        found,
        [averaged(1, variances(res).sum()), averaged(village, variances(res)[1]), *[averaged(mother, 0)] * 2],
        1e-6,
    )


@pytest.mark.parametrize("name", ["piecewise", "logit"])
def test_errors_of_population_curves_by_the_delta_method(name):
    res = fitted(name)

    def predicted(params):
        at = res.model.fit(start_params=params, maxiter=0)
        return np.array([at.predict_survival(NEW, [30]).survival.item(), at.predict_hazard(NEW, [9]).hazard.item()])

    slopes = np.array(
        [(predicted(res.params + h) - predicted(res.params - h)) / 2e-5 for h in 1e-5 * np.eye(len(res.params))]
    )
    found = [res.predict_survival(NEW, [30]).se.item(), res.predict_hazard(NEW, [9]).se.item()]
    close(found, np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes)), 1e-5)


@each_model
def test_a_path_keeps_its_effects(name):
    path = {"x": [0.5, 0.5], "id": [1, 1], "start": [0, 4], "stop": [4, 30]}
    res = fitted(name)
    close(res.predict_survival(path, [30], id="id").to_array(), res.predict_survival(NEW, [30]).to_array(), 1e-6)


@each_model
def test_a_fit_without_its_rows_says_the_same(name):
    res = fitted(name)
    for other in (reloaded(res), reloaded(res, remove_data=True)):
        assert str(other.summary()) == str(res.summary()) and str(other.publication_table()) == str(
            res.publication_table()
        )
        pd.testing.assert_frame_equal(other.random_effects["mother"], res.random_effects["mother"])
        close(*(each.predict_survival(NEW, [4], frailty="village").to_array() for each in (other, res)))
    assert res.random_effects["mother"].index.names == ["village", "mother"]


@each_model
def test_what_follows_a_fit(name):
    res = fitted(name)
    assert res.plot_frailties(level="mother").get_xscale() == "log" and res.anova().pvalue["x"] < 0.01
    assert abs(res.residuals().sum()) < 0.001
    if hasattr(res, "test_ph"):
        assert 0.01 < res.test_ph().pvalue["x"] < 1
    with pytest.raises(AttributeError, match="variance_components"):
        _ = res.theta
    with pytest.raises(ValueError, match="village"):
        res.test_frailty("vilage")


def test_tables_show_the_variances():
    gamma = sf.CoxPH(f"{PLAIN} + frailty(village)", nested_cohort()).fit()
    table = sf.compare(fitted("cox"), gamma, ratios=True)
    close(table.to_frame().loc["Variance (village)", "estimate"], [variances(fitted("cox"))[0], gamma.theta])
    assert str(table).count("p, against zero") == 2
    for res in (fitted("cox"), gamma):
        assert f"village {variances(res)[0]:.2f} (" in " ".join(str(res.publication_table()).split())


def test_stepwise_keeps_the_levels():
    chosen = sf.stepwise(MODELS["piecewise"](f"{NESTED} + z", nested_cohort()), criterion="bic")
    close(chosen.params, fitted("piecewise").params, 1e-5)
    assert chosen.model.formula == NESTED


def test_a_mother_in_the_wrong_village():
    res = MODELS["piecewise"](f"{PLAIN} + (1 | village) + (1 | mother_id)", nested_cohort()).fit()
    new = {"x": [0.5], "mother_id": [13]}
    close(*(r.predict_survival(d, [4], frailty="group").survival for r, d in ((res, new), (fitted("piecewise"), NEW))))
    with pytest.raises(sf.DataError, match="fitted in another group"):
        res.predict_survival(new | {"village": [0]}, [4], frailty="group")


def test_a_level_without_deaths():
    data = nested_cohort().assign(spared=lambda d: (d.event == 0) & (d.z == 1))
    for name in ("cox", "piecewise"):
        with pytest.warns(sf.SurvivalWarning, match="Infinite estimate for spared"):
            res = MODELS[name](f"{NESTED} + spared", data).fit()
        close(res.params["x"], MODELS[name](NESTED, data[~data.spared]).fit().params["x"], 1e-3)
