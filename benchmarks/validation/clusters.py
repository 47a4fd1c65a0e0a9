"""Coverage of a Cox curve and of a frailty's variance, where the rows lie in clusters that the model leaves out.

Run `python benchmarks/validation/clusters.py`. It prints the table in docs/validation.md.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import survformula as sf

SAMPLES, VILLAGES, MOTHERS, BIRTHS, LARGE = 1000, 150, 5, 3, 30_000
CURVE = "Surv(t, d) ~ x + z"
FRAILTY = "Surv(t, d) ~ x + z + frailty(mother)"


def simulate(seed, n_villages):
    """Villages and mothers each have a normal effect. ``z`` is shared by a village."""
    rng = np.random.default_rng([11, seed])
    mother = np.repeat(np.arange(n_villages * MOTHERS), BIRTHS)
    village, x = mother // MOTHERS, rng.normal(size=len(mother))
    z = rng.integers(2, size=n_villages)[village]
    shared = rng.normal(0, 0.8, n_villages)[village] + rng.normal(0, 0.4, mother[-1] + 1)[mother]
    death, end = rng.exponential(np.exp(-0.4 * x - 0.5 * z - shared)), rng.uniform(0, 2, len(x))
    return {"t": np.minimum(death, end), "d": death < end, "x": x, "z": z, "mother": mother, "village": village}


def limits(data, cluster):
    """Return each quantity's estimate, lower limit and upper limit."""
    warnings.simplefilter("ignore", sf.SurvivalWarning)
    curve = sf.CoxPH(CURVE + cluster, data).fit().predict_survival({"x": [0], "z": [1]}, [0.5])
    found = {"Cox curve": [curve[name].item() for name in ("survival", "lower", "upper")]}
    for baseline in ("cox", "weibull"):
        res = sf.SharedFrailty(FRAILTY + cluster, data, baseline=baseline).fit()
        found[f"theta, {baseline} baseline"] = [res.theta, *res.theta_conf_int()]
    return pd.DataFrame(found, index=["estimate", "lower", "upper"]).T


def covers(seed, truth):
    data = simulate(seed, VILLAGES)
    by_option = {"with cluster()": limits(data, " + cluster(village)"), "without": limits(data, "")}
    return pd.DataFrame({name: (each.lower < truth) & (truth < each.upper) for name, each in by_option.items()})


if __name__ == "__main__":
    truth = limits(simulate(SAMPLES, LARGE), "").estimate
    covered = pd.concat(Parallel(-1)(delayed(covers)(seed, truth) for seed in range(SAMPLES)))
    print((100 * covered.groupby(level=0).mean()).round(1).to_string())
