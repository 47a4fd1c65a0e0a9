"""From a simulated survey's Stata file to a Word document. It needs `pip install "survformula[office]"`.

Run `python examples/thesis.py [FOLDER]`. It writes births.dta and thesis.docx there.
"""

import sys
from pathlib import Path

import pandas as pd

import survformula as sf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/thesis")
folder.mkdir(parents=True, exist_ok=True)
simulated = sf.datasets.simulate_survey(20_000, seed=1)
simulated.to_stata(folder / "births.dta", write_index=False, variable_labels=simulated.attrs["variable_labels"])

with pd.read_stata(folder / "births.dta", iterator=True) as file:
    births = file.read()
    births.attrs["variable_labels"] = file.variable_labels() | {"mage": "Mother's age", "interval": "Age in months"}
births["mage"] = pd.cut((births.b3 - births.v011) / 12, [0, 20, 35, 99], right=False, labels=["<20", "20-34", "35+"])
births["months"] = births.b7.fillna(births.v008 - births.b3) + 0.5  # the middle of the completed month
births["died"] = (births.b5 == "no") & (births.months < 60)

design = sf.SurveyDesign(weights="v005", psu="v021", strata="v022")
formula = "Surv(pmin(months, 60), died) ~ b4 + b0 + C(mage, Treatment('20-34')) + v106 + v025"
cox = sf.CoxPH(formula, births, design=design).fit()
plain = sf.PiecewiseExpPoisson(formula, births, cuts=[1, 12, 24]).fit()
mothers = sf.PiecewiseExpPoisson(formula + " + frailty(caseid)", births, cuts=[1, 12, 24]).fit()
education = cox.adjusted_curves("v106")

sf.write_report(
    folder / "thesis.docx",
    "# Under-five mortality in a simulated survey",
    sf.descriptive_table(formula + " + b11", births, times=[12, 60], design=design, title="Table 1. Births and deaths"),
    cox.publication_table(crude=True, counts=True, title="Table 2. Crude and adjusted hazard ratios"),
    sf.publication_table(plain, mothers, names=["No frailty", "Frailty"], title="Table 3. Unweighted piecewise models"),
    education.summary([12, 60], title="Table 4. Adjusted risk of death by month of age"),
    cox.plot_forest(),
    "Figure 1. Adjusted hazard ratios.",
    education.plot("failure", per=1000),
    "Figure 2. Adjusted risk of death by month of age.",
)
print(f"Wrote {folder / 'thesis.docx'}, with four tables and two figures. The data are simulated.")
