import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import close, cohort, dataset, jackknife_by_hand, r_cases, repeated, split_in_two

import survformula as sf
from survformula.families.additive.variance import Influence

MODELS = [
    (sf.AalenAdditive, "x + z"),
    (sf.AalenAdditive, "const(x) + z + strata(site)"),
    (sf.CoxAalen, "prop(x) + z + strata(site)"),
]
each_model = pytest.mark.parametrize(("model", "terms"), MODELS)


@pytest.fixture(autouse=True, params=[0, np.inf], ids=["as if large", "as if small"])
def size(request, monkeypatch):
    """There are two ways to the increments, and two to the robust variance, which the shape of the data picks."""
    monkeypatch.setattr("survformula.families.additive.state._NARROW", 0 if request.param else np.inf)
    monkeypatch.setattr("survformula.families.additive.variance._SMALL_SWEEP", request.param)


def build(model, terms, data, **options):
    return model(f"Surv(start, time, event) ~ {terms}", data, max_time=12, **options)


def untied(name):
    d = dataset(name)
    if name == "heart":
        return d.assign(start=d.start + (d.start > 0) * d.id / 1000, stop=d.stop + d.id / 1000)
    return d.assign(time=d.time + np.arange(1, len(d) + 1) / 1000)


def same_curves(one, other):
    close([one.params, one.bse], [other.params, other.bse], 1e-6)
    close([one.cumulative.estimate, one.cumulative.se], [other.cumulative.estimate, other.cumulative.se], 1e-6)
    close(one.test().z, other.test().z, 1e-6)


@r_cases("additive")
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_equals_timereg(case, cov_type):
    res = getattr(sf, case["kind"])(case["formula"], untied(case["data"]), **case["options"]).fit(cov_type)
    at = res.cumulative.sel(time=case["time"], method="nearest")
    close(at.estimate, case["cumulative"], 1e-6)
    close(at.se, case[cov_type]["curve"], 1e-6)
    if case["params"]:
        close(res.params.filter(regex="const|prop"), case["params"], 1e-6)
        close(res.bse.filter(regex="const|prop"), case[cov_type]["bse"], 1e-6)
    if case["processes"] and cov_type == "robust":
        close(res.test_processes(2, weighted=False).iloc[:, ::2], case["processes"], 1e-6)


def test_two_groups_in_closed_form():
    data = {"t": [0, 0, 2, 4, 0, 2, 2, 4], "d": [1, 1, 1, 0, 1, 0, 1, 0], "x": [0, 0, 0, 0, 1, 1, 1, 1]}
    res = sf.AalenAdditive("Surv(t, d) ~ x", data).fit()
    close(res.cumulative.increment, [[1 / 2, 1 / 4 - 1 / 2], [1 / 2, 1 / 3 - 1 / 2]])
    close(res.cumulative.se[0] ** 2, [2 / 16, 3 / 16])
    close(res.params, np.array([8, 5]) @ res.cumulative.increment.values / 14)
    close(res.test("km").z["x"], (-1 / 4 - 5 / 8 / 6) / np.sqrt(3 / 16 + (5 / 8) ** 2 * (1 / 4 + 1 / 9)))
    with pytest.warns(sf.SurvivalWarning, match="sign test"):
        assert list(res.test("all").columns.unique(0)) == ["unit", "at_risk", "km", "km_se"]


def test_the_average_of_a_lone_intercept_is_the_crude_rate(rows):
    res = sf.AalenAdditive("Surv(start, time, event) ~ 1", rows).fit()
    close([res.params, res.bse], np.array([rows.event.sum(), rows.event.sum() ** 0.5]) / (rows.time - rows.start).sum())


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_cox_aalen_without_prop_is_aalen(rows, cov_type):
    one, other = (build(model, "x + f", rows).fit(cov_type) for model in (sf.CoxAalen, sf.AalenAdditive))
    xarray.testing.assert_allclose(one.cumulative, other.cumulative)
    assert one.params.empty and "Aalen's z" in str(one.summary())


def test_cox_aalen_without_additive_terms_is_breslow(rows):
    rows = rows[(rows.site == "north") | (rows.time < 15)]  # one stratum runs out early
    rest = "strata(site) + offset(w) + cluster(family)"
    res = sf.CoxAalen(f"Surv(start, time, event) ~ prop(x) + prop(f) + {rest}", rows).fit()
    cox = sf.CoxPH(f"Surv(start, time, event) ~ x + f + {rest}", rows, ties="breslow").fit()
    close([res.params, res.bse], [cox.params, cox.bse])
    close(res.residuals(), cox.residuals())
    close(res.residuals("dfbeta"), cox.residuals("dfbeta"))
    close(res.predict_survival(rows, [3, 30]).survival, cox.predict_survival(rows, [3, 30]).survival)
    close(res.cumulative.estimate[-1], cox.baseline(99).cumhaz)
    close(res.baseline(5).cumhaz, cox.baseline(5).cumhaz)


@each_model
@pytest.mark.filterwarnings("ignore:Survival rises")
def test_robust_errors_are_derivatives_with_respect_to_the_weights(model, terms):
    data = cohort(n=100).assign(x=lambda d: d.x + 4, village=lambda d: d.family)

    def outputs(weights):
        res = build(model, terms + " + cluster(village)", data, weights=weights).fit()
        curve = res.predict_survival(data.iloc[:2], [6, 7.5])
        fixed, cumulative = res.params.filter(regex="const|prop"), res.cumulative
        parts = [
            (fixed, res.bse[fixed.index]),
            (cumulative.estimate, cumulative.se),
            (curve.survival[:, 0], curve.se[:, 0]),
        ]
        return np.concatenate([np.reshape(np.array(part), (2, -1)) for part in parts], axis=1)

    value, se = outputs(data.w)
    slopes = [(outputs(data.w * (1 + 1e-6 * (data.village == v)))[0] - value) / 1e-6 for v in data.village.unique()]
    close(se, np.linalg.norm(slopes, axis=0), 1e-4)


def test_both_ways_to_the_robust_variance_agree(rows):
    solution = build(sf.AalenAdditive, "x + const(z) + cluster(family)", rows).fit()._fit.solution
    influence = Influence(solution, rows.family.to_numpy(), np.ones(len(rows)), robust=True)
    fast = Influence._squares(influence)
    close(influence._squares_slot_by_slot(np.zeros_like(fast)), fast)


@each_model
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_frequency_weights_equal_repeated_rows(rows, model, terms, cov_type):
    same_curves(
        build(model, terms, rows, freq_weights="k").fit(cov_type), build(model, terms, repeated(rows)).fit(cov_type)
    )


@each_model
def test_order_and_splitting_change_nothing(rows, model, terms):
    parts = split_in_two(rows).sample(frac=1, random_state=0)
    same_curves(*(build(model, terms + " + cluster(id)", data).fit() for data in (parts, rows)))


@pytest.mark.filterwarnings("ignore:Survival rises", "ignore:Zero is so far")
@each_model
def test_a_covariate_far_from_zero(rows, model, terms):
    near, far = (build(model, terms, data).fit() for data in (rows, rows.assign(x=rows.x + 2e7)))
    close(far.params.filter(like="x"), near.params.filter(like="x"), 1e-6)
    curves = [
        res.predict_survival({"x": [x], "z": [1], "site": ["north"]}, [5.5]) for res, x in ((near, 0), (far, 2e7))
    ]
    close(curves[0].to_array(), curves[1].to_array(), 1e-6)


@each_model
def test_jackknife_refits_the_curves_too(model, terms):
    data = cohort(n=120)
    res = jackknife_by_hand(lambda d: build(model, terms + " + cluster(family)", d), data, "family")
    refits = [build(model, terms, data[data.family != k]).fit().cumulative.estimate.sel(time=5) for k in range(24)]
    close(
        res.cumulative.se.sel(time=5), np.sqrt(23 * np.var(refits, axis=0)), 1e-6 if model is sf.AalenAdditive else 0.02
    )


def test_bootstrap_curves_are_near_the_robust_ones(rows):
    model = sf.AalenAdditive("Surv(time, event) ~ x + z", rows, max_time=10)
    res = model.fit("bootstrap", {"reps": 500, "seed": 0})
    close(res.cumulative.se[-1], model.fit("robust").cumulative.se[-1], 0.15)
    assert (res.conf_int(method="bca")[0] < res.params).all()


def test_estimation_stops_when_a_level_runs_out(rows):
    rows = rows[(rows.f != "c") | (rows.time <= 8)]
    lost = rows.event[rows.time > 8].sum()
    with pytest.warns(sf.SurvivalWarning, match=rf"stops at time 9.*f\[T.c\]: {lost} events lost.*const\(\)"):
        res = sf.AalenAdditive("Surv(time, event) ~ f", rows).fit()
    assert res.cumulative.time[-1] == 8 and "stops at time 9" in res.summary().extra_txt
    assert res.predict_survival({"f": ["a"]}, [8, 9]).survival.isnull().values.tolist() == [[False, True]]


def test_under_late_entry_a_time_is_skipped(rows):
    rows = rows[(rows.z == 0) | (rows.start >= 2)]
    with pytest.warns(sf.SurvivalWarning, match="skips 2 event times between 1 and 2"):
        res = build(sf.AalenAdditive, "z", rows).fit()
    assert not res.cumulative.increment[:2].any() and res.cumulative.time[-1] == 12


@pytest.mark.parametrize("term", ["I(2 * x)", "const(2 * x)"])
def test_collinear_column_is_nan(rows, term):
    with pytest.warns(sf.SurvivalWarning, match="Not estimable"):
        res = build(sf.AalenAdditive, f"x + {term}", rows).fit()
    close(res.params, [*build(sf.AalenAdditive, "x", rows).fit().params, np.nan])


def test_a_proportional_level_without_events_is_infinite(rows):
    with pytest.warns(sf.SurvivalWarning, match=r"prop\(f\)\[T.c\] \(-inf\)"):
        build(sf.CoxAalen, "prop(f) + z", rows.assign(event=rows.event * (rows.f != "c"))).fit()


def test_a_rising_curve_is_announced_and_can_be_flattened(rows):
    res, new = build(sf.AalenAdditive, "x", rows).fit(), {"x": [-2.0]}
    with pytest.warns(sf.SurvivalWarning, match="rises.*monotone=True"):
        plain = res.predict_survival(new).survival.values[0]
    close(res.predict_survival(new, monotone=True).survival, np.minimum.accumulate(np.minimum(plain, 1)))
    close(res.predict_survival(new, [12], monotone=True).survival, min(plain.min(), 1))


def test_a_path_adds_up_its_pieces(rows):
    res = sf.AalenAdditive("Surv(time, event) ~ z", rows, max_time=12).fit()
    path = res.predict_survival({"z": [0, 1], "start": [0, 4], "stop": [4, 12], "id": [1, 1]}, 10, id="id")
    (before, _), (at_switch, after) = res.predict_survival({"z": [0, 1]}, [4, 10]).cumhaz.values
    close(path.cumhaz, before + after - at_switch)


def test_cumulative_survives_netcdf(rows, tmp_path):
    curves = build(sf.AalenAdditive, "x + f", rows).fit().cumulative
    curves.to_netcdf(tmp_path / "curves.nc", engine="scipy")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "curves.nc", engine="scipy"), curves)


def test_there_is_no_likelihood(rows):
    res = build(sf.AalenAdditive, "x", rows).fit()
    with pytest.raises(ValueError, match="no likelihood"):
        _ = res.aic
    with pytest.raises(ValueError, match="not log hazard ratios"):
        res.hazard_ratios()


@pytest.fixture(scope="module")
def fading():
    """The effect of `early` ends at time 0.5, that of `steady` is constant, and `idle` has none."""
    rng = np.random.default_rng(1)
    early, steady, idle = rng.integers(2, size=(3, 3000))
    first, later = rng.exponential(size=(2, 3000)) / [0.5 + early + steady, 0.5 + steady]
    time = np.where(first < 0.5, first, 0.5 + later)
    return pd.DataFrame({"t": np.minimum(time, 2), "d": time < 2, "early": early, "steady": steady, "idle": idle})


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_process_tests_bands_and_smooth_find_the_truth(fading, cov_type):
    res = sf.AalenAdditive("Surv(t, d) ~ early + steady + idle", fading).fit(cov_type)
    table = res.test_processes(199, seed=0)
    pd.testing.assert_frame_equal(table, res.test_processes(199, seed=0))
    assert (table.filter(like="pvalue")[1:] < 0.02).values.tolist() == [[True] * 3, [True, False, False], [False] * 3]
    band = res.bands(reps=199, seed=0).sel(term="steady")
    assert ((band.lower < band.time) & (band.time < band.upper)).all()
    assert (band.upper > res.cumulative.upper.sel(term="steady")).all()
    smooth = res.smoothed([0.25, 1], bandwidth=0.2).sel(term="early")
    assert (abs(smooth.estimate - [1, 0]) < 3 * smooth.se).all()
    assert len(res.plot_cumulative(bands=band.expand_dims("term"), columns="steady").lines) == 4
    assert len(res.plot_cumulative(smoothed=True).axes) == 4


def test_score_process_finds_the_effect_that_fades(fading):
    table = sf.CoxAalen("Surv(t, d) ~ prop(early) + prop(idle) + steady", fading).fit().test_ph(199, seed=0)
    assert (table.pvalue < 0.02).tolist() == [True, False]


@pytest.mark.parametrize(("model", "fixed"), [(sf.AalenAdditive, "const(z)"), (sf.CoxAalen, "prop(z)")])
@pytest.mark.filterwarnings("ignore:Estimation s", "ignore:Collinear", "ignore:Not estimable")
def test_the_solver_for_wide_designs_gives_the_same_fit(rows, model, fixed, monkeypatch):
    formula = f"Surv(start, time, event) ~ x + I(2 * x) + f + {fixed} + strata(site)"
    narrow = model(formula, rows).fit("robust")
    monkeypatch.setattr("survformula.families.additive.elimination._MOST_COLUMNS_IN_LANES", 0)
    wide = model(formula, rows).fit("robust")
    close([wide.params, wide.bse], [narrow.params, narrow.bse])
    close(wide.cumulative[["estimate", "se"]].to_array(), narrow.cumulative[["estimate", "se"]].to_array())
