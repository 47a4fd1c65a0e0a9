"""The simulated data of the benchmarks."""

import numpy as np
import pandas as pd

FACTORS = ["age", "residence", "first_birth", "abortions", "delivery", "sex", "multiple", "apgar", "weight", "head"]
SURVEY_FACTORS = ["b0", "b4", "v025", "v106", "v190"]


def columns(first, stop, pattern="{}"):
    """Return terms such as ``x0 + x1``."""
    return " + ".join(pattern.format(f"x{j}") for j in range(first, stop))


def cohort(n, width=10, seed=0):
    """Ten years of follow-up in families of ten with a gamma frailty; half the columns are 0/1, and 40% die."""
    rng = np.random.default_rng(seed)
    x = {f"x{j}": rng.normal(size=n).round(3) if j % 2 else rng.binomial(1, 0.3, n) * 1.0 for j in range(width)}
    family = rng.integers(n // 10, size=n)
    effects = np.resize([0.8, -0.6, 0.2], width) / np.sqrt(width)
    rate = rng.gamma(2, 0.5, n // 10)[family] * np.exp(sum(b * v for b, v in zip(effects, x.values(), strict=True)))
    death, censoring = 3650 * rng.weibull(1.1, n) / rate ** (1 / 1.1), rng.uniform(1, 3650, n)
    end = np.minimum(death, censoring)
    outcome = {"entry": np.floor(end * rng.random(n) / 2), "day": np.ceil(end), "instant": end}
    return pd.DataFrame(x | outcome | {"died": (death < censoring) * 1, "family": family})


def births(n):
    """The package's birth cohort, with times in whole days from 1."""
    import survformula as sf

    table = sf.datasets.simulate_births(n, seed=1)
    codes = {name: table[name].cat.codes for name in FACTORS}
    return pd.DataFrame(codes | {"day": np.floor(table.time) + 1, "died": table.event})


def survey(n):
    """The package's simulated survey, with 200 districts, and times in months and in days."""
    import survformula as sf

    table = sf.datasets.simulate_survey(n, seed=1)
    rng = np.random.default_rng(1)
    months = table.b7.fillna(table.v008 - table.b3)
    is_dead = table.b5 == "no"
    outcome = {
        "month": months + 0.5,
        "day": 30 * months + rng.integers(1, 31, n),
        "died": is_dead * 1,
        "cause": is_dead * np.where(table.cause == "birth", 1, 2),
    }
    sampling = {"psu": table.v021, "stratum": table.v022, "w": table.v005 / 1e6, "mother": table.caseid}
    more = {"age": (table.b3 - table.v011) / 12, "district": rng.integers(200, size=n)}
    return pd.DataFrame({name: table[name].cat.codes for name in SURVEY_FACTORS} | outcome | sampling | more)
