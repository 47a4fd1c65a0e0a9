"""A fit of each kind. Run this file when a format or a record is released, to save them. Never rewrite an old file."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import survformula as sf
from survformula.loading.load import FAMILIES
from survformula.storage.container import VERSION

SAVED = Path(__file__).parent / "saved"
RECURRENT = "Surv(tstart, tstop, status) ~ treat + cluster(id)"
NESTED = "Surv(time, status) ~ sex + (1 | ward/id)"
S = "Surv(time, status) ~ "
ZONED = "Surv(end - begin, status) ~ age"
BY_ID = {"groups": "id"}
SURVEY = sf.SurveyDesign(weights="w", psu="id", strata="sex")
REPLICATES = sf.SurveyDesign(weights="w", replicate_weights=[f"w{r}" for r in range(6)], scale=5 / 6)
TABLE = {"start": "start", "stop": "stop", "exposure": "exposure"}
# The data, and how to fit them.
# Format 1 centred these margins without being asked, and its file was saved from a formula that does not ask.
TENSOR = "te(cr(age, df=2, constraints='center'), cr(w, df=2, constraints='center'), constraints='center')"
FITS = {
    "cox": ("kidney", lambda d: sf.CoxPH("Surv(time, status) ~ ns(age, 2) + C(disease, Sum) + strata(sex)", d).fit()),
    "cox_bootstrap": (
        "kidney",
        lambda d: sf.CoxPH("Surv(time, status) ~ np.log(age) + cluster(id)", d).fit(
            "bootstrap", {"reps": 20, "seed": 1}
        ),
    ),
    "cox_stepwise": (
        "kidney",
        lambda d: sf.stepwise(sf.CoxPH("Surv(time, status) ~ cr(age, 3) + sex", d, ties="exact")),
    ),
    "andersen_gill": ("cgd", lambda d: sf.AndersenGill(RECURRENT, d).fit("jackknife")),
    "pwp": ("cgd", lambda d: sf.ConditionalPWP(RECURRENT, d, timescale="gap").fit()),
    "wlw": (
        "retinopathy",
        lambda d: sf.MarginalWLW(
            "Surv(futime, status) ~ type + strata(trt) + cluster(id)", d, effects="event_specific"
        ).fit(),
    ),
    "aalen": ("kidney", lambda d: sf.AalenAdditive("Surv(time, status) ~ sex + const(age)", d, max_time=150).fit()),
    "cox_aalen": (
        "kidney",
        lambda d: sf.CoxAalen("Surv(time, status) ~ sex + prop(age)", d, max_time=150).fit("robust"),
    ),
    "piecewise": (
        "kidney",
        lambda d: sf.PiecewiseExpPoisson("Surv(time, status) ~ age + interval:sex", d, cuts=[50]).fit(),
    ),
    "table": ("somoza", lambda d: sf.PiecewiseExpPoisson.from_table("deaths ~ cohort", d, **TABLE).fit()),
    "discrete": ("kidney", lambda d: sf.DiscreteTime("Surv(time, status) ~ cut(age, 3)", d, cuts=[20, 50, 200]).fit()),
    "weibull": ("kidney", lambda d: sf.ParametricPH("Surv(time, status) ~ scale(age)", d, subset="age > 15").fit()),
    "aft": ("kidney", lambda d: sf.AFT("Surv(time, status) ~ factor(sex)", d, distribution="gengamma").fit()),
    **{
        f"frailty_{baseline}": (
            "kidney",
            lambda d, b=baseline, law=law: sf.SharedFrailty(
                "Surv(time, status) ~ sex + frailty(id)", d, baseline=b, distribution=law
            ).fit(),
        )
        for baseline, law in (("cox", "lognormal"), ("weibull", "gamma"), ("piecewise", "invgauss"))
    },
    "cox_weights": ("kidney", lambda d: sf.CoxPH(S + "age + sex + cluster(id)", d, weights="w").fit()),
    "cox_counts": ("kidney", lambda d: sf.CoxPH(S + "age + sex", d, freq_weights="k", ties="breslow").fit()),
    "cox_offset": ("kidney", lambda d: sf.CoxPH(S + "sex + offset(age / 50)", d, firth=True).fit()),
    "cox_subset": ("kidney", lambda d: sf.CoxPH(S + "age + disease", d, subset="age > 25").fit("robust", BY_ID)),
    "cox_splines": (
        "kidney",
        lambda d: sf.CoxPH(S + "cr(age, df=3) + cc(w, df=2) + poly(k, 2) + I(age > mean(age))", d).fit(),
    ),
    "cox_tensor": ("kidney", lambda d: sf.CoxPH(S + TENSOR, d).fit()),
    "aalen_weights": ("kidney", lambda d: sf.AalenAdditive(S + "sex", d, max_time=150, weights="w").fit()),
    "piecewise_counts": (
        "kidney",
        lambda d: sf.PiecewiseExpPoisson(S + "sex + offset(w / 2)", d, cuts=[50], freq_weights="k").fit(),
    ),
    "aft_interval": ("kidney", lambda d: sf.AFT("Surv(low, high, type='interval2') ~ sex", d, weights="w").fit()),
    "frailty_counts": ("kidney", lambda d: sf.SharedFrailty(S + "sex + cluster(id)", d, freq_weights="k").fit()),
    "cox_survey": ("kidney", lambda d: sf.CoxPH(S + "age + disease", d, design=SURVEY, subset="age > 15").fit()),
    "aalen_survey": ("kidney", lambda d: sf.AalenAdditive(S + "sex", d, max_time=150, design=SURVEY).fit("jackknife")),
    "cox_nested": ("kidney", lambda d: sf.CoxPH(NESTED, d).fit()),
    "weibull_nested": ("kidney", lambda d: sf.ParametricPH(NESTED, d).fit()),
    "discrete_effect": ("kidney", lambda d: sf.DiscreteTime(S + "sex + (1 | id)", d, cuts=[20, 50, 200]).fit()),
    "cox_penalised": ("kidney", lambda d: sf.CoxPH(S + "pspline(age, df=2) + ridge(sex, w, theta=3)", d).fit()),
    "aft_held": ("kidney", lambda d: sf.AFT(S + "rcs(age, 3) + frailty(id, theta=0.5)", d, scale=0.9).fit()),
    "multi_state": ("kidney", lambda d: sf.MultiStateCox("Surv(time, cause) ~ age + sex", d, common="age").fit()),
    "fine_gray": ("kidney", lambda d: sf.FineGray("Surv(time, cause) ~ age + cluster(ward)", d, cause=1).fit()),
    "piecewise_replicates": (
        "kidney",
        lambda d: sf.PiecewiseExpPoisson(S + "age", d, cuts=[30], right=False, design=REPLICATES).fit(),
    ),
}
PREDICTIONS = {"multi_state": ("predict_states", "probability"), "fine_gray": ("predict_incidence", "incidence")}
CURVES = {
    "kaplan_meier": ("kidney", lambda d: sf.KaplanMeier("Surv(time, status) ~ disease", d).fit()),
    "kaplan_meier_weights": ("kidney", lambda d: sf.KaplanMeier(S + "sex + cluster(id)", d, weights="w").fit()),
    "life_table": ("kidney", lambda d: sf.LifeTable("Surv(time, status) ~ sex", d, cuts=[50]).fit()),
    "mean_cumulative": ("cgd", lambda d: sf.MeanCumulative(RECURRENT, d).fit()),
    "kaplan_meier_survey": ("kidney", lambda d: sf.KaplanMeier(S + "disease", d, design=SURVEY).fit()),
    "life_table_survey": ("kidney", lambda d: sf.LifeTable(S + "1", d, cuts=[30], right=True, design=SURVEY).fit()),
    "turnbull": ("kidney", lambda d: sf.KaplanMeier("Surv(low, high, type='interval2') ~ sex", d).fit()),
    "aalen_johansen": ("kidney", lambda d: sf.AalenJohansen("Surv(time, cause) ~ sex", d, weights="w").fit()),
    "incidence_rates": ("cgd", lambda d: sf.IncidenceRates(RECURRENT, d, cuts=[100], right=False).fit()),
}


def table(name):
    """Return a shipped table. The kidney data get made-up weights and wards, and limits around each time."""
    data = sf.datasets.load(name)
    if name != "kidney":
        return data
    low = data.time // 20 * 20 + 1
    w = 0.5 + data.index % 7 / 4
    replicates = {name: w * (data.id % 6 != r) * 6 / 5 for r, name in enumerate(REPLICATES.replicate_weights)}
    return data.assign(
        w=w,
        k=1 + data.index % 3,
        ward=data.id // 2,
        cause=data.status * (1 + data.id % 2),
        low=low,
        high=(low + 20).where(data.status == 1),
        **replicates,
    )


def zoned_dates():
    """Return the kidney data with dates on both sides of a change of the clock."""
    data = sf.datasets.load("kidney")
    begin = pd.Timestamp("2020-01-01", tz="Europe/London") + pd.to_timedelta(data.index * 5, "D")
    return data.assign(begin=begin, end=begin + pd.to_timedelta(data.time.to_numpy(), "D"))


def fitted(name):
    data, fit = (FITS | CURVES)[name]
    return fit(table(data))


def numbers(name, res):
    """Return what a fit must go on giving, with or without its rows."""
    if name in CURVES:
        return np.nan_to_num(res.table().select_dtypes("number").to_numpy(float), posinf=0).ravel().tolist()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Survival rises")
        method, estimate = PREDICTIONS.get(name, ("predict_survival", "survival"))
        curves = getattr(res, method)(table(FITS[name][0])[:3], [8, 30])
    last_not_held = -2 if name == "aft_held" else -1
    test = res.wald_test(np.eye(len(res.params))[last_not_held]).statistic
    return [*res.params, *res.bse, test, *curves[estimate].values.ravel(), *curves.se.values.ravel()]


def numbers_from_rows(name, res):
    """Return what a fit computes afresh from the rows in its file, so that a lost weight or offset shows."""
    cov_type = "jackknife" if name == "cox_stepwise" else "robust"  # exact ties have no sandwich
    by_units = res.get_robustcov_results(cov_type, groups=None)  # format 1 did not hand a fit's groups on
    return [*by_units.bse, *res.model.fit("nonrobust").params, *np.ravel(res.residuals())[:5]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sf.SurvivalWarning)
    folder = SAVED / f"{VERSION}.{FAMILIES['cox'].version}"  # the format, and the version of the regressions' records
    folder.mkdir(exist_ok=True)
    expected = json.loads((folder / "numbers.json").read_text()) if (folder / "numbers.json").exists() else {}
    for name in (name for name in FITS | CURVES if name not in expected):
        res = fitted(name)
        res.save(folder / f"{name}.zip")
        if name in FITS:
            res.save(folder / f"{name}.bare.zip", remove_data=True)
        expected[name] = numbers(name, res)
    for name in (name for name in FITS if f"{name}, from its rows" not in expected):
        expected[f"{name}, from its rows"] = numbers_from_rows(name, sf.load(folder / f"{name}.zip"))
    (folder / "numbers.json").write_text(json.dumps(expected) + "\n")
