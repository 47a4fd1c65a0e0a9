"""Bias and coverage of nested random effects, with two births to a mother and 8% deaths.

Run `python benchmarks/validation/nested.py`. It prints the table in docs/validation.md.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import survformula as sf

SAMPLES, VILLAGES, MOTHERS = 300, 100, 20  # MOTHERS in each village
TRUTH = pd.Series({"boy": 0.3, "poor": 0.5, "village": 0.2, "mother": 0.6})
FORMULA = "Surv(time, died) ~ boy + poor + (1 | village/mother)"


def simulate(seed):
    """The hazard is constant in the first month, the rest of the first year, and the next four years."""
    rng = np.random.default_rng([5, seed])
    mother = np.arange(2 * MOTHERS * VILLAGES) // 2
    village, n = mother // MOTHERS, len(mother)
    boy, poor = rng.integers(2, size=n), rng.integers(2, size=n)[mother]
    effects = rng.normal(0, TRUTH.village**0.5, n)[village] + rng.normal(0, TRUTH.mother**0.5, n)[mother]
    risk = np.exp(TRUTH.boy * boy + TRUTH.poor * poor + effects)
    death = np.interp(rng.exponential(size=n) / risk, [0, 0.015, 0.03, 0.045], [0, 1, 12, 60], right=np.inf)
    end = np.minimum(rng.uniform(0, 120, n), 60)
    columns = {"time": np.minimum(death, end), "died": death < end, "boy": boy, "poor": poor}
    return pd.DataFrame(columns | {"village": village, "mother": mother})


def measures(res):
    """Return each estimate, and whether its limits hold the truth."""
    variances = res.variance_components()
    estimates = pd.concat([res.params, variances.variance])[TRUTH.index]
    lower, upper = np.vstack([res.conf_int().loc[["boy", "poor"]], variances[["lower", "upper"]]]).T
    return pd.concat({"mean": estimates, "coverage": 100 * TRUTH.between(lower, upper)})


def one_sample(seed):
    warnings.filterwarnings("ignore", "With under 2 events")  # the bias that this script measures
    data = simulate(seed)
    models = {"piecewise": sf.PiecewiseExpPoisson(FORMULA, data, cuts=[1, 12]), "Cox": sf.CoxPH(FORMULA, data)}
    return pd.concat({name: measures(model.fit()) for name, model in models.items()})


if __name__ == "__main__":
    print(f"{np.mean([simulate(seed).died.mean() for seed in range(SAMPLES)]):.1%} die")
    samples = pd.DataFrame(Parallel(-1)(delayed(one_sample)(seed) for seed in range(SAMPLES)))
    print(samples.mean().unstack(1).round(3).to_string())
    print(f"Simulation errors of the means:\n{samples.sem().xs('mean', level=1).round(3).to_string()}")
