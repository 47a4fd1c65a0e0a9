import numpy as np
import pytest
from helpers import check_derivatives, close

import survformula as sf
from survformula.families.cox.residuals import CoxState

FORMULA = "Surv(start, time, event) ~ x + f + offset(z / 3) + strata(site)"
BETA = np.array([0.3, -0.5, 0.2])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_derivatives(rows, ties):
    check_derivatives(sf.CoxPH(FORMULA, rows, ties=ties, weights="w", freq_weights="k")._spec.sums.likelihood, BETA)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_score_residuals_add_up_to_the_gradient(rows, ties):
    likelihood = sf.CoxPH(FORMULA, rows, ties=ties, weights="w")._spec.sums.likelihood
    close(rows.w.to_numpy() / rows.w.mean() @ CoxState.at(likelihood, BETA).score(), likelihood(BETA).gradient)
