"""Coverage of the limits of predicted risks, in simulated cohorts with two causes.

Run `python benchmarks/validation/states.py`. It prints the table in docs/validation.md.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import survformula as sf

SAMPLES, ROWS, TIMES = 1000, 500, np.array([0.5, 1.5])
FORMULA, NEW = "Surv(time, cause) ~ x + z", {"x": [0.5], "z": [1]}


def observed(rng, x, z, death, cause):
    censoring = rng.uniform(0.2, 4, ROWS)
    return pd.DataFrame({"time": np.minimum(death, censoring), "cause": cause * (death < censoring), "x": x, "z": z})


def hazards(x, z):
    return 0.3 * np.exp(0.5 * x - 0.4 * z), 0.4 * np.exp(-0.3 * x + 0.3 * z)


def cause_specific(rng, x, z):
    """Return the predicted and the true incidence of the first cause, when both hazards are proportional."""
    first, second = (rng.exponential(size=ROWS) / rate for rate in hazards(x, z))
    data = observed(rng, x, z, np.minimum(first, second), 1 + (second < first))
    a, b = hazards(NEW["x"][0], NEW["z"][0])
    found = sf.MultiStateCox(FORMULA, data).fit().predict_states(NEW, TIMES).sel(state=1)
    return found, a / (a + b) * -np.expm1(-(a + b) * TIMES)


def incidence(time, x, z):
    return 1 - (1 + 0.4 * np.expm1(-time)) ** np.exp(0.5 * x - 0.4 * z)


def subhazards(rng, x, z):
    """The same, when the first cause's subhazards are proportional, by inverting its incidence."""
    u = rng.random(ROWS)
    is_first = u < incidence(np.inf, x, z)
    baseline = np.where(is_first, 1 - (1 - u) ** np.exp(-0.5 * x + 0.4 * z), 0)
    death = np.where(is_first, -np.log1p(-baseline / 0.4), rng.exponential(size=ROWS))
    found = sf.FineGray(FORMULA, observed(rng, x, z, death, 2 - is_first), cause=1).fit().predict_incidence(NEW, TIMES)
    return found, incidence(TIMES, NEW["x"][0], NEW["z"][0])


def is_covered(seed):
    rng, covered = np.random.default_rng([18, seed]), {}
    x, z = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    for name, predict in (("MultiStateCox", cause_specific), ("FineGray", subhazards)):
        found, truth = predict(rng, x, z)
        for time, is_inside in zip(
            TIMES, (found.lower.values[0] < truth) & (truth < found.upper.values[0]), strict=True
        ):
            covered[name, time] = is_inside
    return pd.Series(covered)


if __name__ == "__main__":
    print((100 * pd.DataFrame(Parallel(-1)(map(delayed(is_covered), range(SAMPLES)))).mean()).unstack().round(1))
