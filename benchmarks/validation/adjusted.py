"""Coverage of the limits of an adjusted difference, in simulated cohorts with a confounder.

Run `python benchmarks/validation/adjusted.py`. It prints the table in docs/validation.md.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import survformula as sf

SAMPLES, ROWS, TIME = 1000, 500, 1.0
FORMULA = "Surv(time, event) ~ exposed + x"
MODELS = {
    "Cox": lambda data: sf.CoxPH(FORMULA, data),
    "Cox, with a design": lambda data: sf.CoxPH(FORMULA, data, design=sf.SurveyDesign(weights="w", psu="psu")),
    "Weibull": lambda data: sf.AFT(FORMULA, data),
    "piecewise": lambda data: sf.PiecewiseExpPoisson(FORMULA, data, cuts=[0.5]),
}


def rate(exposed, x):
    return 0.4 * np.exp(0.5 * exposed + 0.6 * x)


def cohort(seed):
    rng = np.random.default_rng([17, seed])
    x = rng.normal(size=ROWS)
    exposed = 1 * (rng.random(ROWS) < 1 / (1 + np.exp(-x)))
    death, censoring = rng.exponential(size=ROWS) / rate(exposed, x), rng.uniform(0.2, 3, ROWS)
    design = {"psu": np.arange(ROWS) // 10, "w": rng.uniform(0.5, 2, ROWS)}
    return pd.DataFrame(
        {"time": np.minimum(death, censoring), "event": death < censoring, "exposed": exposed, "x": x, **design}
    )


def truths(data, weights):
    """Return the three estimands for the sample's own covariates, which the errors hold fixed."""
    rates = np.array([rate(0, data.x), rate(1, data.x), rate(data.exposed, data.x)])
    risk = np.average(-np.expm1(-rates * TIME), axis=1, weights=weights)
    area = np.average(-np.expm1(-rates * TIME) / rates, axis=1, weights=weights)
    return {"difference": risk[0] - risk[1], "restricted mean": area[1] - area[0], "fraction": 1 - risk[0] / risk[2]}


def is_covered(seed):
    warnings.simplefilter("ignore", sf.SurvivalWarning)
    data, found = cohort(seed), {}
    for name, model in MODELS.items():
        curves = model(data).fit().adjusted_curves("exposed")
        tables = curves.contrast(TIME), curves.rmst_contrast(TIME), curves.attributable_fraction(TIME)
        for (what, truth), table in zip(
            truths(data, data.w if "design" in name else None).items(), tables, strict=True
        ):
            found[name, what] = table.lower.item() < truth < table.upper.item()
    return pd.Series(found)


if __name__ == "__main__":
    print((100 * pd.DataFrame(Parallel(-1)(map(delayed(is_covered), range(SAMPLES)))).mean()).unstack().round(1))
