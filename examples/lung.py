"""A Cox model of the lung cancer data, beside a Poisson GLM of the same rows."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import survformula as sf

lung = sf.datasets.load("lung")
cox = sf.CoxPH("Surv(time, status) ~ age + C(sex) + ph.ecog + cluster(inst)", lung).fit()
print(cox.summary())

# With log time as its offset, the GLM assumes a constant hazard.
rows = lung.dropna(subset=["ph.ecog", "inst"]).assign(died=lambda d: d.status - 1)
model = smf.glm("died ~ age + C(sex) + Q('ph.ecog')", rows, family=sm.families.Poisson(), offset=np.log(rows.time))
model.exog_names[-1] = "ph.ecog"  # patsy needs Q() around a dotted name
poisson = model.fit(cov_type="cluster", cov_kwds={"groups": rows.inst.astype(int)})
print(summary_col([cox, poisson], model_names=["Cox", "Poisson"]))
