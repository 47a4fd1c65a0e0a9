import numpy as np
import pandas as pd
import pytest
from families.states.cases import two_causes
from helpers import close, dataset, notes_of, r_cases, split_in_two

import survformula as sf

S = "Surv(time, event) ~ "
NEW = pd.DataFrame({"x": [0.5, np.nan, -0.2], "z": [1, 0, 0], "time": 6, "family": 3})
MODELS = {
    "cox": lambda data: sf.CoxPH(S + "x + z", data),
    "cox_frailty": lambda data: sf.CoxPH(S + "x + z + frailty(family)", data),
    "aalen": lambda data: sf.AalenAdditive(S + "x + z", data, max_time=20),
    "cox_aalen": lambda data: sf.CoxAalen(S + "prop(x) + z", data, max_time=20),
    "aft": lambda data: sf.AFT(S + "x + z", data, distribution="lognormal"),
    "weibull_frailty": lambda data: sf.ParametricPH(S + "x + z + frailty(family)", data),
    "piecewise": lambda data: sf.PiecewiseExpPoisson(S + "x + z", data, cuts=[5]),
    "discrete": lambda data: sf.DiscreteTime(S + "x + z", data, cuts=[3, 6, 12, 30], partial="half"),
    "fine_gray": lambda data: sf.FineGray("Surv(time, cause) ~ x + z", data, cause=1),
    "multi_state": lambda data: sf.MultiStateCox("Surv(time, cause) ~ x + z", data),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_prediction_has_limits_around_it(name):
    res = MODELS[name](two_causes()).fit()
    kinds = ["linear", "terms", "expected", *(["risk"] * (name != "aalen")), *(["median"] * (name != "multi_state"))]
    for which in kinds + ["mean"] * (name in ("aft", "piecewise")):
        for new in (NEW, None):
            table = res.get_prediction(new, which).summary_frame()
            close(table.predicted, res.predict(new, which))
            assert not ((table.lower > table.predicted) | (table.upper < table.predicted)).any()
            assert table.lower.notna().sum() >= table.predicted.notna().sum() / 2


@pytest.mark.parametrize("name", ["aft", "piecewise"])
@pytest.mark.parametrize("which", ["linear", "risk", "expected", "median", "mean"])
def test_errors_are_the_delta_method(name, which):
    model = MODELS[name](two_causes())
    res = model.fit()
    moved = [model.fit(start_params=res.params + step, maxiter=0) for step in 1e-6 * np.eye(len(res.params))]
    gradient = np.array([each.predict(NEW, which) - res.predict(NEW, which) for each in moved]) / 1e-6
    close(
        res.get_prediction(NEW, which).se, np.sqrt(np.diag(gradient.T @ res.cov_params().to_numpy() @ gradient)), 1e-4
    )


@r_cases("penalties", "options")
def test_options_equal_r(case):
    res, new = sf.CoxPH(case["formula"], dataset("kidney")).fit(), {"age": [40], "sex": [2]}
    close(res.score_test(robust=True).statistic, case["robust_score"], 1e-6)
    assert "Robust score" in notes_of(res)
    close(res.residuals(by="id")[:8], case["martingale"], 1e-6)
    close(res.predict_survival(new, [30]).survival, case["survival"], 1e-6)
    medians = res.model.fit("nonrobust").get_prediction(new, "median").summary_frame()
    assert list(medians.index.get_level_values("stratum")) == ["Other", "GN", "AN", "PKD"]
    for ours, theirs in (("predicted", "median"), ("lower", "lower"), ("upper", "upper")):
        close(medians[ours], case[theirs])


@pytest.mark.parametrize(
    ("model", "strata"),
    [(sf.CoxPH, "strata(site) + strata(z)"), (sf.AFT, "strata(site, z)"), (sf.PiecewiseExpPoisson, "strata(site, z)")],
)
def test_rows_without_strata_have_a_curve_in_each(rows, model, strata):
    res = model(S + "x + " + strata, rows, **({"cuts": [5]} if model is sf.PiecewiseExpPoisson else {})).fit()
    named = pd.DataFrame({"x": 0.5, "site": np.repeat(["north", "south"], 2), "z": [0, 1, 0, 1]})
    close(res.predict_survival({"x": [0.5]}, [4]).survival, res.predict_survival(named, [4]).survival)
    assert len(res.plot_survival({"x": [0.5, 1]}).lines) == 8
    assert len(res.predict({"x": [0.5]})) == (1 if model is sf.CoxPH else 4)


def test_terms_add_up_and_give_partial_residuals(rows):
    res = sf.CoxPH(S + "ns(x, 2) + f + offset(w)", rows).fit()
    terms = res.predict(which="terms")
    assert list(terms) == ["ns(x, 2)", "f"]
    close(terms.sum(axis=1) + rows.w, res.predict())
    close(res.residuals("partial"), terms.add(res.residuals(), axis=0))
    states = MODELS["multi_state"](two_causes()).fit()
    close(
        states.residuals("partial").iloc[:, 2], states.predict(which="terms").iloc[:, 2] + states.residuals().iloc[:, 1]
    )


@pytest.mark.parametrize("kind", ["martingale", "deviance", "coxsnell_modified", "score", "dfbeta"])
def test_residuals_by_subject_undo_a_split(rows, kind):
    whole, split = (sf.CoxPH("Surv(start, time, event) ~ x + z", each).fit() for each in (rows, split_in_two(rows)))
    close(split.residuals(kind, by="id"), whole.residuals(kind), 1e-6)


@pytest.mark.parametrize("model", [sf.CoxPH, sf.AFT])
def test_drop1_refits_without_each_outer_term(rows, model):
    rows = rows.assign(w=rows.w.where(rows.id > 9))
    table = model(S + "x * z + f + w", rows).fit().drop1()
    assert list(table.index) == ["f", "w", "x:z"] and list(table.df) == [2, 1, 1]
    close(table.aic["w"], model(S + "x * z + f", rows.dropna()).fit().aic)


def test_drop1_lets_a_collinear_column_stand_in(rows):
    with pytest.warns(sf.SurvivalWarning, match="Not estimable"):
        assert list(sf.CoxPH(S + "x + I(2 * x)", rows).fit().drop1().df) == [0, 0]


def test_statas_rho(rows):
    res = sf.CoxPH(S + "x + z", rows).fit()
    scaled = res.residuals("scaled_schoenfeld")
    close(res.test_ph("identity", "stata").rho[:2], scaled.corrwith(rows.time))


@pytest.mark.parametrize("terms", ["pspline(x)", "rcs(x, 4)", "x + I(x^2)", "cut(x, 3)"])
def test_plot_term_draws_the_ratio_against_the_reference(rows, terms):
    res = sf.CoxPH(S + terms + " + z", rows).fit()
    ax = res.plot_term("x", reference=0.5, labels={"x": "Age"})
    x, ratio = ax.lines[0].get_data()
    close(ratio, res.predict({"x": x, "z": 0 * x}, "risk") / res.predict({"x": [0.5], "z": [0]}, "risk")[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age", "Hazard ratio, against 0.5") and 1 in ax.get_yticks()


def test_plot_term_in_other_models_and_its_refusals():
    data = two_causes()
    assert len(MODELS["multi_state"](data).fit().plot_term("x").get_legend().get_texts()) == 2
    assert MODELS["aft"](data).fit().plot_term("x").get_ylabel().startswith("Time ratio")
    res = sf.CoxPH(S + "x * f", data).fit()
    assert res.plot_term("x").get_title() == "f = a"
    shifted = sf.CoxPH(S + "x * I(w + 50)", data).fit().plot_term("x")
    close(shifted.lines[0].get_ydata(), sf.CoxPH(S + "x * w", data).fit().plot_term("x").lines[0].get_ydata(), 1e-6)
    for name, message in (("f", "Use plot_forest"), ("y", "not among the columns")):
        with pytest.raises(ValueError, match=message):
            res.plot_term(name)
