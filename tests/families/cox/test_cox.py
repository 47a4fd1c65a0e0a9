import numpy as np
import pandas as pd
import pytest
from helpers import build, close, cohort, r_cases, repeated, same_fit, split_in_two

import survformula as sf

FULL = "Surv(start, time, event) ~ x + z + f + strata(site) + cluster(family)"
both_ties = pytest.mark.parametrize("ties", ["efron", "breslow"])
seeds = pytest.mark.parametrize("seed", range(3))


@r_cases("cox")
@pytest.mark.filterwarnings("ignore:score_test.. ignores the")
def test_equals_r(case):
    res = build(sf.CoxPH, case).fit()
    close(res.params, case["params"], 1e-6)
    close(res.bse, case["bse"], 1e-6)
    close([res.llnull, res.llf, res.bic], [*case["loglik"], case["bic"]], 1e-9)
    close(res.score_test().statistic, case["score"], 1e-6)
    close(res.wald_test(np.eye(len(res.params))).statistic, case["wald"], 1e-6)
    close(res.concordance(), case["concordance"], 1e-6)
    assert res.nobs == case["nobs"]


def test_three_deaths_in_closed_form():
    # The likelihood is r / ((2r + 1)(r + 1)), which is largest at r = 1 / sqrt(2).
    res = sf.CoxPH("Surv(t) ~ x", {"t": [1, 2, 3], "x": [1, 0, 1]}).fit()
    r = 2**-0.5
    close(res.params, np.log(r))
    close(res.llf, np.log(r / (2 * r + 1) / (r + 1)))
    close(res.bse**-2, 2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2)


@pytest.mark.parametrize(("ties", "second"), [("breslow", 5.0), ("efron", 3.5)])
def test_tied_deaths_at_time_zero_in_closed_form(ties, second):
    data = {"t": [0, 0, 4], "d": [1, 1, 0], "x": [1, 0, 1]}
    res = sf.CoxPH("Surv(t, d) ~ x", data, ties=ties).fit(start_params=[np.log(2)], maxiter=0)
    close(res.llf, np.log(2 / 5 / second))
    assert res.params["x"] == np.log(2)


def test_no_covariates():
    res = sf.CoxPH("Surv(t) ~ 1", {"t": [1, 2, 3, 4]}).fit(cov_type="robust")
    close([res.llf, res.llnull, res.aic], [-np.log(24), -np.log(24), 2 * np.log(24)])
    assert res.params.empty and res.anova().empty and res.hazard_ratios().empty
    assert "Log partial likelihood" in str(res.summary())


@both_ties
@seeds
def test_order_index_labels_and_units_change_nothing(seed, ties):
    data = cohort(seed)
    changed = data.sample(frac=1, random_state=seed).set_axis([7] * len(data))
    changed = changed.assign(
        site=changed.site.map({"north": 9, "south": 2}), start=changed.start * 1e-9 / 7, time=changed.time / 7e9
    )
    same_fit(sf.CoxPH(FULL, changed, ties=ties).fit(), sf.CoxPH(FULL, data, ties=ties).fit())


@both_ties
@seeds
def test_splitting_rows_changes_nothing(seed, ties):
    whole, parts = (sf.CoxPH(FULL, d, ties=ties, weights="w").fit() for d in (cohort(seed), split_in_two(cohort(seed))))
    same_fit(parts, whole)
    close(parts.concordance(), whole.concordance())


@both_ties
@pytest.mark.parametrize("formula", [FULL, "Surv(time, event) ~ ns(x, 3) + scale(z)"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_frequency_weights_equal_repeated_rows(rows, ties, formula, cov_type):
    weighted = sf.CoxPH(formula, rows, ties=ties, freq_weights="k").fit(cov_type)
    long = sf.CoxPH(formula, repeated(rows), ties=ties).fit(cov_type)
    same_fit(weighted, long)
    close([weighted.nobs, weighted.bic, *weighted.concordance()], [long.nobs, long.bic, *long.concordance()])


@pytest.mark.parametrize(("shift", "scale"), [(2e7, 1), (0, 1e-9), (0, 1e9)])
def test_location_and_scale_of_a_covariate(rows, shift, scale):
    plain, moved = sf.CoxPH(FULL, rows).fit(), sf.CoxPH(FULL, rows.assign(x=rows.x * scale + shift)).fit()
    close(moved.tvalues, plain.tvalues, 1e-6)
    close(moved.params["x"] * scale, plain.params["x"], 1e-6)


def test_a_very_high_risk_that_leaves_costs_no_digits(rows):
    formula = "Surv(start, time, event) ~ x + offset(o)"
    rows = rows.assign(o=0.0)
    outlier = rows.iloc[:1].assign(start=100.0, time=101.0, event=1, o=200.0)
    same_fit(sf.CoxPH(formula, pd.concat([rows, outlier])).fit("robust"), sf.CoxPH(formula, rows).fit("robust"))


def test_many_rows_take_the_same_path_as_few(rows):
    many = pd.concat([rows] * 500, ignore_index=True)
    same_fit(sf.CoxPH(FULL, many).fit(), sf.CoxPH(FULL, rows, freq_weights=np.full(len(rows), 500)).fit())


@pytest.mark.parametrize("term", ["I(2 * x + 1)", "I(0 * x + 0.1)", "I(site == 'north')"])
def test_collinear_column_is_named_and_nan(rows, term):
    with pytest.warns(sf.SurvivalWarning, match=r"NaN: I\("):
        res = sf.CoxPH(f"Surv(time, event) ~ x + {term} + z + strata(site)", rows).fit()
    plain = sf.CoxPH("Surv(time, event) ~ x + z + strata(site)", rows).fit()
    close(res.bse, [plain.bse["x"], np.nan, plain.bse["z"]])
    close([res.df_model, res.aic, res.t_test("x = z").pvalue], [2, plain.aic, plain.t_test("x = z").pvalue])
    close(res.predict(rows), plain.predict(rows))
    assert "omitted" in str(res.summary())


@pytest.mark.parametrize(
    ("level", "named"), [("c", r"for f\[T.c\] \(-inf\):"), ("a", r"f\[T.b\] \(\+inf\), f\[T.c\] \(\+inf\):")]
)
def test_level_without_events_is_infinite(rows, level, named):
    rows.loc[rows.f == level, "event"] = 0
    with pytest.warns(sf.SurvivalWarning, match=named + ".*firth=True"):
        res = sf.CoxPH("Surv(time, event) ~ x + f", rows).fit()
    close(res.params["x"], sf.CoxPH("Surv(time, event) ~ x + f", rows[rows.f != level]).fit().params["x"])
    assert "firth=True" in str(res.summary()) and "e+" not in str(res.summary())


def test_covariate_that_orders_the_deaths_is_infinite():
    with pytest.warns(sf.SurvivalWarning, match=r"x \(-inf\)"):
        sf.CoxPH("Surv(t) ~ x", {"t": np.arange(1, 11), "x": np.arange(10)}).fit()


def test_non_convergence_is_reported(rows):
    with pytest.warns(sf.SurvivalWarning, match="did not converge"):
        res = sf.CoxPH(FULL, rows).fit(maxiter=1)
    assert not res.converged and "did not converge" in str(res.summary())


def test_a_wild_start_reaches_the_same_fit(rows):
    model = sf.CoxPH(FULL, rows)
    same_fit(model.fit(start_params=[12, -15, 9, 3]), model.fit())


def test_no_events(rows):
    with pytest.raises(sf.DataError, match="no events"):
        sf.CoxPH(FULL, rows.assign(event=0))


def test_unknown_options_suggest_the_nearest(rows):
    with pytest.raises(TypeError, match="Did you mean 'ties'"):
        sf.CoxPH(FULL, rows, tie="efron")
    with pytest.raises(ValueError, match="Did you mean 'breslow'"):
        sf.CoxPH.from_formula(FULL, rows, ties="Breslov")
    with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
        sf.CoxPH(FULL, rows).fit(max_iter=3)
    with pytest.raises(TypeError, match="Did you mean 'groups'"):
        sf.CoxPH(FULL, rows).fit("robust", {"group": "id"})


def test_model_and_data_are_independent(rows):
    before = rows.copy()
    model = sf.CoxPH(FULL, rows, weights="w")
    first = model.fit()
    pd.testing.assert_frame_equal(rows, before)
    rows.loc[:, ["x", "time", "w"]] = 1.0
    same_fit(model.fit(), first, 1e-14)
