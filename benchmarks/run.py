"""Print the tables of docs/performance.md: all of them, or those named."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import partitioned
from simulated import cohort, columns, survey
from workloads import CHILDREN, COX, WORKLOADS, monthly, seconds, warmed_up

import survformula as sf

PEERS = ("R", "survival", "lifelines")
PATIENCE = 100  # seconds for a peer, and a little more to start and read the data
ONE_KERNEL = "numba.njit(cache=True)(lambda x: x[0])(numpy.ones(1))"
QUADRATIC = ("exact", "jackknife", "survey_jackknife")


def in_process(library, name, csv, python):
    """Time a workload in a fresh process. Return None if the library is not installed, and infinity if it is slow."""
    workload = WORKLOADS[name]
    if library == "R":
        setup = f"suppressMessages({{library(survival); library({workload.r_package})}}); d <- read.csv('{csv}')"
        timed = f"cat(system.time(suppressWarnings({{{workload.calls['R']}}}))[['elapsed']])"
        probe = ["Rscript", "-e", f"library({workload.r_package})"]
        command = ["Rscript", "-e", f"{setup}; f <- {workload.formula}; {timed}"]
    else:
        probe = [python, "-c", f"import {library}"]
        command = [python, Path(__file__).with_name("workloads.py"), library, name, csv]
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        return None
    try:
        return float(
            subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=PATIENCE + 8).stdout.split()[-1]
        )
    except subprocess.TimeoutExpired:
        return np.inf


def peers(folder, python):
    yield "Workload", "Rows", "survformula", *PEERS, "Times as fast"
    for name, workload in WORKLOADS.items():
        workload.simulate(workload.rows).to_csv(csv := folder / "rows.csv", index=False)
        ours = median(in_process("survformula", name, csv, sys.executable) for _ in range(3))
        theirs = [in_process(peer, name, csv, python) if peer in workload.calls else None for peer in PEERS]
        best = min(filter(None, theirs), default=None)
        cells = ["" if each is None else f"{each:.3g}" if each < np.inf else f"over {PATIENCE}" for each in theirs]
        ratio = "" if best is None else "over " * (best == np.inf) + f"{min(best, PATIENCE) / ours:.1f}"
        yield workload.title, f"{workload.rows:,}", f"{ours:.2g}", *cells, ratio


def cost(run):
    """Return the best of two times, and the peak of allocated memory."""
    elapsed = min(seconds(run), seconds(run))
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([elapsed, peak])


def scaling(folder, python):
    yield "Workload", "Memory, MB", "Growth of time", "Growth of memory"
    for name, workload in WORKLOADS.items():
        if name not in QUADRATIC:
            sizes = workload.rows, 10 * workload.rows
            small, large = (cost(warmed_up("survformula", workload, workload.simulate(rows))) for rows in sizes)
            yield workload.title, f"{small[1] / 1e6:.0f}", *(f"{growth:.1f}" for growth in large / small)


def shapes(folder, python):
    data, rng, few = cohort(200_000), np.random.default_rng(0), columns(0, 10)
    data = data.assign(pair=data.index // 2, place=rng.integers(500, size=len(data)))
    data["giant"] = data.family.where(data.index % 10 == 0, -1)
    cases = {
        "Times in days": (f"Surv(day, died) ~ {few}", data),
        "No ties": (f"Surv(instant, died) ~ {few}", data),
        "100,000 strata of two": (f"Surv(day, died) ~ {few} + strata(pair)", data),
        "One cluster with 90% of the rows": (f"Surv(day, died) ~ {few} + cluster(giant)", data),
        "300 columns": (f"Surv(day, died) ~ {columns(0, 300)}", cohort(len(data), 300)),
        "A factor of 500 levels": (f"Surv(day, died) ~ {few} + C(place)", data),
    }
    yield "Cox fit and summary of 200,000 rows", "Seconds"
    for title, case in cases.items():
        yield title, f"{min(seconds(COX['survformula'], sf, *case) for _ in range(2)):.2g}"


def surveys(folder, python):
    data = survey(300_000).assign(district=lambda d: d.psu % 640)
    districts, nested = f"{CHILDREN} + age + factor(district)", f"{CHILDREN} + (1 | psu/mother)"
    cases = {
        "Cox, 640 districts": lambda d: sf.CoxPH(districts, d).fit().summary(),
        "Cox, 640 districts, clustered": lambda d: sf.CoxPH(districts + " + cluster(psu)", d).fit().summary(),
        "Piecewise, 640 districts": lambda d: monthly(sf, districts, d).fit().summary(),
        "Weibull, 640 districts": lambda d: sf.AFT(districts, d).fit().summary(),
        "Piecewise, mothers within PSUs": lambda d: monthly(sf, nested, d).fit(),
        "Cox, mothers within PSUs": lambda d: sf.CoxPH(nested, d).fit(),
    }
    yield "300,000 births", "Seconds", "Memory, MB"
    for title, fit in cases.items():
        elapsed, peak = cost(partial(fit, data))
        yield title, f"{elapsed:.2g}", f"{peak / 1e6:.0f}"


def small(folder, python):
    lung, formula = sf.datasets.load("lung"), "Surv(time, status) ~ age + C(sex) + ph.ecog"
    fit = median(seconds(lambda: sf.CoxPH(formula, lung).fit().params) for _ in range(200))
    yield "The lung data, 228 rows", "Seconds", "The first time, with compiling"
    yield "`CoxPH`, from formula to `params`", f"{fit:.4f}", ""
    base = "import statsmodels.base.model"
    scripts = {
        "A script that imports statsmodels' base model": base,
        "The same, and it calls one Numba function": f"{base}, numba, numpy; {ONE_KERNEL}",
    }
    for model, more in [("CoxPH", ""), ("AalenAdditive", ""), ("SharedFrailty", " + frailty(inst)"), ("AFT", "")]:
        code = f"import survformula as sf; sf.{model}('{formula}{more}', sf.datasets.load('lung')).fit().summary()"
        scripts[f"A script that imports, fits `{model}` and summarises"] = code
    runs = [script_in(folder / str(k), code) for k, code in enumerate(scripts.values())]
    rounds = np.array([[seconds(run) for run in runs] for _ in range(6)])  # in turn, as the machine's speed drifts
    for title, (first, *later) in zip(scripts, rounds.T, strict=True):
        yield title, f"{median(later):.1f}", f"{first:.1f}"


def script_in(folder, code):
    """Return a function that runs the code in a fresh process, which keeps what it compiles in a new folder."""
    folder.mkdir()
    (script := folder / "script.py").write_text(code)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return partial(subprocess.check_call, [sys.executable, "-W", "ignore", script], env=environment)


def dask(folder, python):
    if importlib.util.find_spec("distributed"):
        yield from partitioned.table(folder)


def main():
    tables = {table.__name__: table for table in (peers, scaling, shapes, surveys, small, dask)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help=", ".join(tables))
    parser.add_argument("--python", default=sys.executable, help="the interpreter that has survival and lifelines")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table is called {unknown.pop()}")
    warnings.simplefilter("ignore", sf.SurvivalWarning)
    for name in arguments.tables or tables:
        with tempfile.TemporaryDirectory() as folder:
            for k, row in enumerate(tables[name](Path(folder), arguments.python)):
                print("| " + " | ".join(map(str, row)) + " |" + ("\n|" + "---|" * len(row)) * (k == 0), flush=True)
        print()


if __name__ == "__main__":
    main()
