"""A study of infant mortality in a simulated birth cohort, after a first fit to real data.

Run `python examples/infant_mortality.py [FOLDER]`. It prints what it found, and writes its tables and figures there.
"""

import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import survformula as sf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/infant_mortality")
folder.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", sf.SurvivalWarning)  # each summary repeats its warnings as notes


def write(name, table):
    text = table.round(3).to_string() if isinstance(table, pd.DataFrame) else str(table)
    (folder / f"{name}.txt").write_text(text + "\n", encoding="utf-8")


def draw(name, plot):
    plot.figure.savefig(folder / f"{name}.png", dpi=130)


def say(text):
    print(textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  "))


def ratio(res, name, **options):
    """Return a hazard ratio with its limits, in words."""
    estimate, lower, upper = res.hazard_ratios(**options).loc[name].iloc[:3]
    return f"{estimate:.2f} (95% CI {lower:.2f} to {upper:.2f})"


def lung_cancer():
    """Real data: a Cox model beside a Poisson GLM, which assumes a constant hazard."""
    lung = sf.datasets.load("lung")
    cox = sf.CoxPH("Surv(time, status) ~ age + C(sex) + ph.ecog + cluster(inst)", lung).fit()
    write("lung_cox", cox.summary())
    rows = lung.dropna(subset=["ph.ecog", "inst"]).assign(died=lambda d: d.status - 1)
    glm = smf.glm("died ~ age + C(sex) + Q('ph.ecog')", rows, family=sm.families.Poisson(), exposure=rows.time)
    poisson = glm.fit(cov_type="cluster", cov_kwds={"groups": rows.inst.astype(int)})
    write("lung_cox_and_poisson", sf.compare(cox, poisson, names=["Cox", "Poisson"]))
    say(f"Women have a hazard ratio of {ratio(cox, 'C(sex)[T.2]')} against men, adjusted for age and ECOG score.")


def describe(births):
    tests = {name: sf.logrank_test(f"Surv(time, event) ~ {name}", births) for name in births.select_dtypes("category")}
    columns = {name: [getattr(test, name) for test in tests.values()] for name in ("statistic", "df", "pvalue")}
    write("log_rank_tests", pd.DataFrame(columns, list(tests)))
    curves = {name: sf.KaplanMeier(f"Surv(time, event) ~ {name}", births).fit() for name in tests}
    tables = {
        name: curve.table(28).set_index("group")[["survival", "lower", "upper"]] for name, curve in curves.items()
    }
    write("survival_at_28_days", pd.concat(tables))
    draw("kaplan_meier", curves["apgar"].plot(at_risk=True, censor_marks=False))
    risk = 1 - tables["apgar"].survival
    say(f"By day 28, {risk['0-3']:.0%} of those with an APGAR score of 0-3 have died, and {risk['7-10']:.0%} at 7-10.")


def cox(births, terms):
    fits = {
        ties: sf.CoxPH(f"Surv(time, event) ~ {terms}", births, ties=ties).fit()
        for ties in ("efron", "breslow", "exact")
    }
    write("cox_by_tie_method", sf.compare(fits, ratios=True))
    write("proportional_hazards", fits["efron"].test_ph())
    draw("schoenfeld", fits["efron"].plot_schoenfeld("apgar"))
    draw("cox_snell", fits["efron"].plot_coxsnell())
    clustered = sf.CoxPH(f"Surv(time, event) ~ {terms} + cluster(mother)", births).fit("bootstrap", {"seed": 1})
    write("cox_with_bootstrap", clustered.publication_table(method="percentile"))
    write("bootstrap_and_jackknife", clustered.stability().se)
    draw("forest", clustered.plot_forest(method="percentile"))
    low_score, low_weight = (ratio(clustered, name, method="percentile") for name in ("apgar[T.0-3]", "weight[T.low]"))
    say(f"Cox's model, with a bootstrap of mothers, gives that score {low_score}, and a low birth weight {low_weight}.")
    checks = fits["efron"].test_ph().drop("GLOBAL")
    rejected = ", ".join(checks.index[checks.pvalue < 0.05]) or "no term"
    say(f"The test of proportional hazards rejects {rejected} at 5%.")


def additive(births, terms):
    aalen = sf.AalenAdditive(f"Surv(time, event) ~ {terms}", births, max_time=28).fit()
    write("aalen", aalen.summary())
    write("aalen_tests", aalen.test(["unit", "at_risk", "km"]))
    write("aalen_process_tests", aalen.test_processes(seed=1).filter(like="pvalue"))
    draw("aalen", aalen.plot_cumulative(bands=True))
    week, month = aalen.cumulative.estimate.sel(term="apgar[T.0-3]").sel(time=[7, 28], method="ffill").values
    say(f"In Aalen's model, the score of 0-3 adds {week:.2f} to the cumulative hazard by day 7, and {month:.2f} by 28.")
    mixed = sf.CoxAalen("Surv(time, event) ~ apgar + prop(sex) + prop(weight) + prop(multiple)", births).fit()
    write("cox_aalen", mixed.summary())


def two_events(births):
    complications = births.assign(time=births.complication_time, event=births.complication, kind="complication")
    both = pd.concat([births.assign(kind="death"), complications])
    formula = "Surv(time, event) ~ sex + weight + strata(kind) + cluster(mother)"
    wlw = sf.MarginalWLW(formula, both, effects="event_specific", id="id").fit()
    equal = wlw.test_equal_effects()
    write("death_and_complication", f"{wlw.summary()}\n{equal}")
    say(f"A test that sex and weight act alike on death and on complications has p = {equal.pvalue:.2g}.")


def piecewise(births, terms):
    """A GLM needs positive exposure, so here a stillbirth is given half a day."""
    births, cuts = births.assign(time=np.maximum(births.time, 0.5)), [1, 7, 28]
    res = sf.PiecewiseExpPoisson(f"Surv(time, event) ~ {terms}", births, cuts=cuts).fit()
    rows = sf.split_episodes("Surv(time, event)", births, cuts)
    glm = smf.glm(f"event ~ interval + {terms}", rows, family=sm.families.Poisson(), exposure=rows.stop - rows.start)
    write(
        "piecewise_and_poisson", sf.compare(res, glm.fit(), names=["Piecewise", "Poisson GLM"], ratios=True, show="ci")
    )
    say(f"A piecewise exponential model gives a low birth weight {ratio(res, 'weight[T.low]')}.")


print("Patients with lung cancer:")
lung_cancer()
births, terms = sf.datasets.simulate_births(seed=2), "age + residence + sex + multiple + apgar + weight + head"
print(f"\n{len(births):,} simulated births, with {births.event.sum()} deaths:")
describe(births)
cox(births, terms)
additive(births, terms)
two_events(births)
piecewise(births, terms)
print(f"\nThe tables and figures are in {folder}.")
