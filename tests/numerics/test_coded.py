"""A design is kept whole or coded, and rows are pooled or not. No choice may change a number."""

import warnings

import numpy as np
import pandas as pd
import pytest
from families.states.cases import two_causes
from helpers import close, cohort, jackknife_by_hand
from loading.files import reloaded

import survformula as sf
from survformula.families.cox.sums import CoxRefit
from survformula.formula.design import compact
from survformula.numerics import linalg
from survformula.numerics.coded import CodedMatrix, dense
from survformula.numerics.pooling import Cells

S = "Surv(time, event) ~ "
TERMS = "x * f + C(k, Sum) + site:C(z) + ns(w, 2)"
DESIGN = sf.SurveyDesign(weights="w", psu="family", strata="half")
DATA = two_causes(n=240).assign(half=lambda d: d.family % 2, ward=lambda d: d.family // 3)


def always_coded(monkeypatch):
    for name, value in (("_LEAST_CELLS", 0), ("_COLUMNS_PER_ENTRY", 0), ("_SPARE_COLUMNS", 0)):
        monkeypatch.setattr(compact, name, value)


def never_pooled(monkeypatch):
    monkeypatch.setattr(Cells, "if_few", lambda *arrays, most: None)


def test_the_primitives_take_any_centre(monkeypatch):
    whole = sf.AFT(S + TERMS, DATA).exog.copy()
    always_coded(monkeypatch)
    model = sf.AFT(S + TERMS, DATA)
    X, rng = model._spec.inputs.rows.X, np.random.default_rng(0)
    assert isinstance(X, CodedMatrix) and np.array_equal(model.exog, whole)
    (center, beta), w, groups = rng.normal(size=(2, X.shape[1])), rng.normal(size=len(X)), rng.integers(-1, 9, len(X))
    for compute in (
        lambda X: linalg.column_summary(X),
        lambda X: linalg.weighted_gram(X, center, w),
        lambda X: linalg.linear_predictor(X, center, beta, w),
        lambda X: linalg.sums_by(groups, 9, w, X, center),
        lambda X: dense(linalg.scores_by(groups, 999, w, X, 0 * center)),
    ):
        close(compute(X), compute(whole), 1e-10)


MODELS = {
    "cox": lambda t: sf.CoxPH("Surv(start, time, event) ~ " + t + " + strata(half) + cluster(family)", DATA),
    "cox_weights": lambda t: sf.CoxPH(S + t, DATA, weights="w", ties="breslow"),
    "cox_design": lambda t: sf.CoxPH(S + t, DATA, design=DESIGN),
    "cox_exact": lambda t: sf.CoxPH(S + t, DATA, ties="exact"),
    "cox_firth": lambda t: sf.CoxPH(S + t, DATA, firth=True),
    "cox_frailty": lambda t: sf.CoxPH(
        "Surv(ceiling(time / 8), event) ~ " + t + " + frailty(family) + cluster(family)", DATA
    ),
    "cox_nested": lambda t: sf.CoxPH(S + t + " + (1 | ward/family)", DATA),
    "fine_gray": lambda t: sf.FineGray("Surv(time, cause) ~ " + t, DATA, cause=1),
    "piecewise": lambda t: sf.PiecewiseExpPoisson(S + t + " + interval:z", DATA, cuts=[6], weights="w"),
    "piecewise_frailty": lambda t: sf.PiecewiseExpPoisson(
        S + t + " + frailty(family) + cluster(family)", DATA, cuts=[6]
    ),
    "discrete": lambda t: sf.DiscreteTime(S + t, DATA, cuts=[4, 12, 30], design=DESIGN),
    "weibull": lambda t: sf.AFT(S + t + " + strata(half) + cluster(family)", DATA),
    "weibull_nested": lambda t: sf.ParametricPH(S + t + " + (1 | ward/family)", DATA),
    "aalen": lambda t: sf.AalenAdditive(S + t, DATA, max_time=12),
}


def numbers(name, terms):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.SurvivalWarning)
        model = MODELS[name](terms)
        res = reloaded(model.fit()) if name in ("cox", "piecewise") else model.fit()
        curves = (res.predict_incidence if name == "fine_gray" else res.predict_survival)(DATA[:3], [5, 10])
        found = [res.params, res.bse, res.residuals(), curves.se, res.concordance(), res.summary_frame().iloc[:, -1]]
        found += [res.get_prediction(DATA, which).summary_frame() for which in ("linear", "terms", "expected")]
        found += [res.adjusted_curves("f").table([5]).iloc[:, -4:], res.predict(which="median")]
        found += [] if name == "cox_exact" else [res.residuals("dfbeta")]
        if "nested" not in name:
            boot = model.fit("bootstrap", {"reps": 4, "seed": 1})
            found += [boot.replicates, boot._covariance.replicates.acceleration]
    return found


@pytest.mark.parametrize("name", [name for name in MODELS if name != "aalen"])
def test_a_coded_design_changes_nothing(name, monkeypatch):
    whole = numbers(name, TERMS)
    always_coded(monkeypatch)
    for one, other in zip(numbers(name, TERMS), whole, strict=True):
        close(one, other, 1e-5 if "nested" in name or "frailty" in name else 1e-7)


@pytest.mark.parametrize(
    "name", ["cox_weights", "cox_design", "cox_exact", "piecewise", "discrete", "weibull", "aalen"]
)
def test_pooling_changes_nothing(name, monkeypatch):
    monkeypatch.setattr(Cells, "if_few", lambda *arrays, most: Cells.of(*arrays))
    pooled = numbers(name, "f + z")
    never_pooled(monkeypatch)
    for one, other in zip(pooled, numbers(name, "f + z"), strict=True):
        close(one, other, 1e-7)


def test_a_factor_that_others_nest_in_is_found_collinear():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"district": rng.integers(120, size=60_000), "time": rng.integers(1, 9, 60_000), "event": 1})
    data = data.assign(region=data.district // 40, height=np.sqrt(data.district), w=0.1)
    for model, options in ((sf.CoxPH, {}), (sf.PiecewiseExpPoisson, {"cuts": [4]})):
        with pytest.warns(sf.SurvivalWarning, match="Not estimable"):
            res = model(S + "C(region) + C(district) + height", data, weights="w", **options).fit("nonrobust")
        assert isinstance(res._inputs.rows.X, CodedMatrix)
        assert list(res.params.index[res.params.isna()]) == ["C(district)[T.79]", "C(district)[T.119]", "height"]


def test_rows_that_a_random_combination_cannot_tell_apart_stay_apart():
    X = np.column_stack([np.full(4000, 1e18), np.arange(4000) % 2.0])
    assert Cells.of(4000, X).number == Cells.if_few(4000, X, most=10).number == 2
    assert Cells.if_few(4000, np.arange(4000), most=2000) is None


@pytest.mark.parametrize("unit", ["id", "pair"])
def test_equal_units_need_one_refit(unit, monkeypatch):
    data, calls, refit = (
        cohort(n=60).assign(time=lambda d: d.time // 15, pair=lambda d: d.id // 2),
        [],
        CoxRefit.__call__,
    )
    monkeypatch.setattr(CoxRefit, "__call__", lambda *given: calls.append(1) or refit(*given))
    jackknife_by_hand(lambda data: sf.CoxPH(S + f"z + cluster({unit})", data), data, unit)
    assert len(calls) < data[unit].nunique()
