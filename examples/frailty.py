"""Household and community frailties in a simulated birth cohort, across baselines and laws.

Run `python examples/frailty.py [FOLDER]`.
"""

import sys
from pathlib import Path

import pandas as pd

import survformula as sf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/frailty")
folder.mkdir(parents=True, exist_ok=True)
births = sf.datasets.simulate_births(20_000, seed=2)


def fit(group, baseline, law):
    formula = f"Surv(time, event) ~ sex + apgar + weight + frailty({group})"
    cuts = [1, 3, 7, 28, 180] if baseline == "piecewise" else None
    return sf.SharedFrailty(formula, births, baseline=baseline, distribution=law, cuts=cuts, subset="time > 0").fit()


# Live births alone, since three of these baselines use log time. The Cox likelihood is partial, so it is not ranked.
fits = {
    (group, baseline, law): fit(group, baseline, law)
    for group in ("mother", "community")
    for baseline in ("piecewise", "weibull", "lognormal", "loglogistic")
    for law in ("gamma", "invgauss")
}
rows = [(res.theta, res.test_frailty().pvalue, res.aic) for res in fits.values()]
index = pd.MultiIndex.from_tuples(fits, names=["group", "baseline", "frailty"])
ranking = pd.DataFrame(rows, index, ["theta", "pvalue", "aic"]).sort_values("aic")
print(ranking.round(3).reset_index().to_string(index=False))
ranking.to_csv(folder / "ranking.csv")

cox = fit("community", "cox", "gamma")
print(cox.summary())
(folder / "cox.txt").write_text(str(cox.summary()), encoding="utf-8")
cox.plot_frailties().figure.savefig(folder / "communities.png", dpi=150)
