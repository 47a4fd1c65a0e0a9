"""Recurrences of bladder cancer: four models from one table of start-stop rows.

Run `python examples/bladder.py [FOLDER]`.
"""

import sys
from pathlib import Path

import survformula as sf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/bladder")
folder.mkdir(parents=True, exist_ok=True)
bladder = sf.datasets.load("bladder2")
bladder["arm"] = bladder.rx.map({1: "placebo", 2: "thiotepa"})

mean = sf.MeanCumulative("Surv(start, stop, event) ~ arm + cluster(id)", bladder).fit()
print(mean)
mean.plot().set_xlabel("Months").figure.savefig(folder / "mean_recurrences.png", dpi=150)

formula = "Surv(start, stop, event) ~ arm + size + number + cluster(id)"
layout, marginal = sf.wlw_layout(formula, bladder), formula + " + strata(event_number)"
fits = {
    "Andersen-Gill": sf.AndersenGill(formula, bladder).fit(),
    "PWP, total time": sf.ConditionalPWP(formula, bladder).fit(),
    "PWP, gap time": sf.ConditionalPWP(formula, bladder, timescale="gap").fit(),
    "WLW": sf.MarginalWLW(marginal, layout).fit(),
}
table = sf.compare(fits, ratios=True, show="ci")
print(table)
(folder / "models.tex").write_text(table.as_latex(), encoding="utf-8")

by_event = sf.MarginalWLW(marginal, layout, effects="event_specific").fit()
print(by_event.combined().round(3), by_event.test_equal_effects(), sep="\n")
by_event.combined().to_csv(folder / "combined.csv")
