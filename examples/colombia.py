"""Infant and child mortality in Colombia, from a table of deaths and person-years.

It follows section 7.5 of German Rodriguez's Lecture Notes on Generalized Linear Models.
Run `python examples/colombia.py [FOLDER]`.
"""

import sys
from pathlib import Path

import survformula as sf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/colombia")
folder.mkdir(parents=True, exist_ok=True)
somoza = sf.datasets.load("somoza")


def fit(terms, **options):
    columns = {"start": "start", "stop": "stop", "exposure": "exposure"}
    return sf.PiecewiseExpPoisson.from_table(f"deaths ~ {terms}", somoza, **columns, **options).fit()


fits = {"null": fit("1", cuts=[]), "age": fit("1"), "cohort": fit("cohort", cuts=[]), "age + cohort": fit("cohort")}
for name, res in fits.items():
    print(f"{name:<14}deviance {res.deviance:7.1f} on {res.df_resid} df")

res = fits["age + cohort"]
print(res.summary())
(folder / "estimates.tex").write_text(res.summary().as_latex(), encoding="utf-8")

cohorts = somoza.drop_duplicates("cohort").set_index("cohort", drop=False)
survival = res.predict_survival(cohorts, times=somoza.stop.unique()).survival.to_pandas().T
print(survival.round(4))
survival.to_csv(folder / "survival.csv")
res.plot_survival(cohorts).set_xlabel("Age in years").figure.savefig(folder / "survival.png", dpi=150)
