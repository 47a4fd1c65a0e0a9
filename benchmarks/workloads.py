"""What is timed, in each library. `python workloads.py LIBRARY WORKLOAD CSV` prints one time.

A library is imported when it runs, since the peers may live in an environment of their own.
"""

import importlib
import sys
import time
import warnings
from dataclasses import dataclass, field
from functools import partial

import pandas as pd
from simulated import FACTORS, SURVEY_FACTORS, births, cohort, columns, survey

WARM_UP_ROWS = 2000


@dataclass
class Workload:
    """``calls`` has a function of the module, the formula and the data for each Python library, and code for R."""

    title: str
    rows: int
    simulate: object
    formula: str
    calls: dict = field(default_factory=dict)
    r_package: str = "survival"


def lifelines_cox(lifelines, _, data):
    return lifelines.CoxPHFitter().fit(data.filter(regex=r"^(x\d+|day|died)$"), "day", "died")


def surveyed_cox(sf, formula, data):
    design = sf.SurveyDesign(weights="w", psu="psu", strata="stratum", single_psu="centered")
    return sf.CoxPH(formula, data, design=design)


def monthly(sf, formula, data):
    return sf.PiecewiseExpPoisson(formula, data, cuts=[1, 6, 12, 24])


WIDE = f"Surv(day, died) ~ {columns(0, 20)}"
PLAIN = f"Surv(day, died) ~ {columns(0, 10)}"
UNTIED = f"Surv(instant, died) ~ {columns(0, 10)}"
BIRTHS = "Surv(day, died) ~ " + " + ".join(f"factor({name})" for name in FACTORS)
FIVE = " + ".join(f"factor({name})" for name in SURVEY_FACTORS)
CHILDREN = f"Surv(month, died) ~ {FIVE}"
R_DESIGN = "s <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d); "
R_MONTHS = "s <- survSplit(Surv(month, died) ~ ., d, cut = c(1, 6, 12, 24), episode = 'k'); "
R_POISSON = f"died ~ {FIVE} + factor(k) + offset(log(month - tstart))"
COX = {
    "survformula": lambda sf, f, d: sf.CoxPH(f, d).fit().summary(),
    "survival": lambda peer, f, d: peer.coxph(f, data=d),
    "R": "coxph(f, d)",
}
WORKLOADS = {
    "cox": Workload("Cox, 20 columns", 10**6, partial(cohort, width=20), WIDE, COX | {"lifelines": lifelines_cox}),
    "clustered": Workload(
        "Cox, start-stop, clustered", 10**5, cohort, f"Surv(entry, day, died) ~ {columns(0, 10)} + cluster(family)", COX
    ),
    "exact": Workload("Cox, exact ties", 2117, births, BIRTHS, {
        "survformula": lambda sf, f, d: sf.CoxPH(f, d, ties="exact").fit().summary(),
        "survival": lambda peer, f, d: peer.coxph(f, data=d, ties="exact"),
        "R": "coxph(f, d, ties = 'exact')",
    }),
    "bootstrap": Workload("Cox, 1,000 bootstrap samples", 2117, births, BIRTHS, {
        "survformula": lambda sf, f, d: sf.CoxPH(f, d).fit("bootstrap", {"seed": 1, "progress": False}).bse,
        "R": "for (i in 1:1000) coxph(f, d[sample.int(nrow(d), replace = TRUE), ])",
    }),
    "jackknife": Workload("Cox, jackknife", 2117, births, BIRTHS, {
        "survformula": lambda sf, f, d: sf.CoxPH(f, d).fit("jackknife", {"progress": False}).bse,
        "R": "for (i in 1:nrow(d)) coxph(f, d[-i, ])",
    }),
    "aalen": Workload("Aalen, no ties", 10**5, cohort, UNTIED, {
        "survformula": lambda sf, f, d: sf.AalenAdditive(f, d).fit().cumulative,
        "survival": lambda peer, f, d: peer.aareg(f, data=d),
        "R": "aalen(f, d, robust = 0, n.sim = 0)",
    }, "timereg"),
    "aalen_tests": Workload("Aalen, robust, 1,000 draws", 10**4, cohort, UNTIED, {
        "survformula": lambda sf, f, d: sf.AalenAdditive(f, d).fit("robust").test_processes(1000, seed=1),
        "R": "aalen(f, d, n.sim = 1000)",
    }, "timereg"),
    "cox_aalen": Workload(
        "Cox-Aalen, robust", 10**4, cohort, f"Surv(instant, died) ~ {columns(0, 7, 'prop({})')} + {columns(7, 10)}", {
        "survformula": lambda sf, f, d: sf.CoxAalen(f, d).fit("robust").cumulative,
        "R": "cox.aalen(f, d, n.sim = 0)",
    }, "timereg"),
    "frailty": Workload("Gamma frailty, groups of ten", 10**5, cohort, PLAIN + " + frailty(family)", {
        "survformula": COX["survformula"],
        "R": COX["R"],
    }),
    "piecewise": Workload("Piecewise, 10 intervals", 10**5, cohort, PLAIN, {
        "survformula": lambda sf, f, d: sf.PiecewiseExpPoisson(f, d, cuts=range(365, 3650, 365)).fit().bse,
        "R": "s <- survSplit(f, d, cut = seq(365, 3285, 365), episode = 'year'); "
        "glm(update(f, died ~ . + factor(year) + offset(log(day - tstart))), poisson, s)",
    }),
    "weibull": Workload("Weibull, 20 columns", 10**6, partial(cohort, width=20), WIDE, {
        "survformula": lambda sf, f, d: sf.AFT(f, d).fit().bse,
        "survival": lambda peer, f, d: peer.survreg(f, data=d),
        "R": "survreg(f, d)",
    }),
    "districts": Workload("Cox, a factor of 200 districts", 10**5, survey, CHILDREN + " + age + factor(district)", COX),
    "pspline": Workload("Cox, a penalised spline", 10**5, survey, CHILDREN + " + pspline(age)", COX),
    "survey": Workload("Cox, survey design", 10**5, survey, CHILDREN, {
        "survformula": lambda sf, f, d: surveyed_cox(sf, f, d).fit().summary(),
        "R": R_DESIGN + "svycoxph(f, s)",
    }, "survey"),
    "survey_jackknife": Workload("Cox, jackknife of 200 PSUs", 10**4, survey, CHILDREN, {
        "survformula": lambda sf, f, d: surveyed_cox(sf, f, d).fit("jackknife", {"progress": False}).bse,
        "R": R_DESIGN + f"r <- as.svrepdesign(s, 'JKn'); svycoxph({CHILDREN}, design = r)",
    }, "survey"),
    "piecewise_bootstrap": Workload("Piecewise, 200 bootstrap samples", 10**4, survey, CHILDREN, {
        "survformula": lambda sf, f, d: monthly(sf, f, d).fit("bootstrap", {"reps": 200, "progress": False}).bse,
        "R": R_MONTHS.replace(", d,", ", cbind(d, child = 1:nrow(d)),") + "for (i in 1:200) { "
        "s$n <- tabulate(sample.int(nrow(d), replace = TRUE), nrow(d))[s$child]; "
        f"glm({R_POISSON}, poisson, s, n, n > 0) }}",
    }),
    "nested": Workload("Piecewise, mothers within PSUs", 10**4, survey, CHILDREN, {
        "survformula": lambda sf, f, d: monthly(sf, f + " + (1 | psu/mother)", d).fit().bse,
        "R": R_MONTHS + f"glmer({R_POISSON} + (1 | psu/mother), s, poisson, nAGQ = 0)",
    }, "lme4"),
    "fine_gray": Workload("Fine-Gray, two causes", 10**5, survey, f"Surv(day, cause) ~ {FIVE}", {
        "survformula": lambda sf, f, d: sf.FineGray(f, d, cause=1).fit().bse,
        "R": f"cifreg(Event(day, cause) ~ {FIVE}, d, cause = 1, propodds = NULL)",
    }, "mets"),
    "incidence": Workload("Cumulative incidence, two groups", 10**5, survey, "Surv(day, cause) ~ b4", {
        "survformula": lambda sf, f, d: sf.AalenJohansen(f, d).fit().table(),
        "R": "survfit(Surv(day, factor(cause)) ~ b4, d)",
    }),
}  # fmt: skip


def seconds(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def warmed_up(library, workload, data):
    """Return a function that runs the workload, once everything has been imported and compiled."""
    call = partial(workload.calls[library], importlib.import_module(library), workload.formula)
    half = WARM_UP_ROWS // 2
    call(pd.concat([data[:half], data[-half:]]))  # a survey is sorted by place, so one end alone lacks some levels
    return partial(call, data)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(seconds(warmed_up(sys.argv[1], WORKLOADS[sys.argv[2]], pd.read_csv(sys.argv[3]))))
