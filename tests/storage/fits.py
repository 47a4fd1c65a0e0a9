"""A fit of each kind. Running this file saves any that the current format lacks. Never rewrite an old one."""

import json
import warnings
from pathlib import Path

import numpy as np

import survformula as sf
from survformula.storage.archive import VERSION

SAVED = Path(__file__).parent / "saved"
RECURRENT = "Surv(tstart, tstop, status) ~ treat + cluster(id)"
TABLE = {"start": "start", "stop": "stop", "exposure": "exposure"}
# The data, and how to fit them.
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
}
CURVES = {
    "kaplan_meier": ("kidney", lambda d: sf.KaplanMeier("Surv(time, status) ~ disease", d).fit()),
    "life_table": ("kidney", lambda d: sf.LifeTable("Surv(time, status) ~ sex", d, cuts=[50]).fit()),
    "mean_cumulative": ("cgd", lambda d: sf.MeanCumulative(RECURRENT, d).fit()),
}


def fitted(name):
    data, fit = (FITS | CURVES)[name]
    return fit(sf.datasets.load(data))


def numbers(name, res):
    """Return what a fit must go on giving, with or without its rows."""
    if name in CURVES:
        return np.nan_to_num(res.table().select_dtypes("number").to_numpy(float), posinf=0).ravel().tolist()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Survival rises")
        curves = res.predict_survival(sf.datasets.load(FITS[name][0])[:3], [8, 30])
    test = res.wald_test(np.eye(len(res.params))[-1]).statistic
    return [*res.params, *res.bse, test, *curves.survival.values.ravel(), *curves.se.values.ravel()]


if __name__ == "__main__":
    folder = SAVED / str(VERSION)
    folder.mkdir(exist_ok=True)
    expected = json.loads((folder / "numbers.json").read_text()) if (folder / "numbers.json").exists() else {}
    for name in (name for name in FITS | CURVES if name not in expected):
        res = fitted(name)
        res.save(folder / f"{name}.zip")
        if name in FITS:
            res.save(folder / f"{name}.bare.zip", remove_data=True)
        expected[name] = numbers(name, res)
    (folder / "numbers.json").write_text(json.dumps(expected) + "\n")
