"""A study of infant mortality in a simulated birth cohort, after a first fit to real data.

Run `python examples/infant_mortality.py [FOLDER]`. It prints its tables, and writes them and its figures to the folder.
"""

import sys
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


def show(name, table):
    text = table.round(3).to_string() if isinstance(table, pd.DataFrame) else str(table)
    print(f"\n--- {name.replace('_', ' ')} ---\n{text}")
    (folder / f"{name}.txt").write_text(text + "\n", encoding="utf-8")


def draw(name, plot):
    plot.figure.savefig(folder / f"{name}.png", dpi=130)


def lung_cancer():
    """Real data: a Cox model beside a Poisson GLM, which assumes a constant hazard."""
    lung = sf.datasets.load("lung")
    cox = sf.CoxPH("Surv(time, status) ~ age + C(sex) + ph.ecog + cluster(inst)", lung).fit()
    show("lung_cox", cox.summary())
    rows = lung.dropna(subset=["ph.ecog", "inst"]).assign(died=lambda d: d.status - 1)
    glm = smf.glm("died ~ age + C(sex) + Q('ph.ecog')", rows, family=sm.families.Poisson(), exposure=rows.time)
    poisson = glm.fit(cov_type="cluster", cov_kwds={"groups": rows.inst.astype(int)})
    show("lung_cox_and_poisson", sf.compare(cox, poisson, names=["Cox", "Poisson"]))


def describe(births):
    tests = {name: sf.logrank_test(f"Surv(time, event) ~ {name}", births) for name in births.select_dtypes("category")}
    columns = {name: [getattr(test, name) for test in tests.values()] for name in ("statistic", "df", "pvalue")}
    show("log_rank_tests", pd.DataFrame(columns, list(tests)))
    curves = {name: sf.KaplanMeier(f"Surv(time, event) ~ {name}", births).fit() for name in tests}
    tables = {
        name: curve.table(28).set_index("group")[["survival", "lower", "upper"]] for name, curve in curves.items()
    }
    show("survival_at_28_days", pd.concat(tables))
    draw("kaplan_meier", curves["apgar"].plot(at_risk=True, censor_marks=False))


def cox(births, terms):
    fits = {
        ties: sf.CoxPH(f"Surv(time, event) ~ {terms}", births, ties=ties).fit()
        for ties in ("efron", "breslow", "exact")
    }
    show("cox_by_tie_method", sf.compare(fits, ratios=True))
    show("proportional_hazards", fits["efron"].test_ph())
    draw("schoenfeld", fits["efron"].plot_schoenfeld("apgar"))
    draw("cox_snell", fits["efron"].plot_coxsnell())
    clustered = sf.CoxPH(f"Surv(time, event) ~ {terms} + cluster(mother)", births).fit("bootstrap", {"seed": 1})
    show("cox_with_bootstrap", clustered.publication_table(method="percentile"))
    show("bootstrap_and_jackknife", clustered.stability().se)
    draw("forest", clustered.plot_forest(method="percentile"))


def additive(births, terms):
    aalen = sf.AalenAdditive(f"Surv(time, event) ~ {terms}", births, max_time=28).fit()
    show("aalen", aalen.summary())
    show("aalen_tests", aalen.test(["unit", "at_risk", "km"]))
    show("aalen_process_tests", aalen.test_processes(seed=1).filter(like="pvalue"))
    draw("aalen", aalen.plot_cumulative(bands=True))
    mixed = sf.CoxAalen("Surv(time, event) ~ apgar + prop(sex) + prop(weight) + prop(multiple)", births).fit()
    show("cox_aalen", mixed.summary())


def two_events(births):
    complications = births.assign(time=births.complication_time, event=births.complication, kind="complication")
    both = pd.concat([births.assign(kind="death"), complications])
    formula = "Surv(time, event) ~ sex + weight + strata(kind) + cluster(mother)"
    wlw = sf.MarginalWLW(formula, both, effects="event_specific", id="id").fit()
    show("death_and_complication", f"{wlw.summary()}\n{wlw.test_equal_effects()}")


def piecewise(births, terms):
    """A GLM needs positive exposure, so here a stillbirth is given half a day."""
    births, cuts = births.assign(time=np.maximum(births.time, 0.5)), [1, 7, 28]
    res = sf.PiecewiseExpPoisson(f"Surv(time, event) ~ {terms}", births, cuts=cuts).fit()
    rows = sf.split_episodes("Surv(time, event)", births, cuts)
    glm = smf.glm(f"event ~ interval + {terms}", rows, family=sm.families.Poisson(), exposure=rows.stop - rows.start)
    show(
        "piecewise_and_poisson", sf.compare(res, glm.fit(), names=["Piecewise", "Poisson GLM"], ratios=True, show="ci")
    )


lung_cancer()
births, terms = sf.datasets.simulate_births(seed=2), "age + residence + sex + multiple + apgar + weight + head"
describe(births)
cox(births, terms)
additive(births, terms)
two_events(births)
piecewise(births, terms)
print(f"\nThe tables and figures are in {folder}. All but the lung data are simulated.")
