import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort

import survformula as sf
from survformula.families.cox.frailty import errors
from survformula.families.cox.frailty.normal import laplace

FORMULA = "Surv(start, time, event) ~ x + z + frailty(family)"


def with_trends(rows, res, law, **options):
    """Return the likelihood of the model that has the covariates times time too, at the estimate of ``res``."""
    days = rows.loc[rows.index.repeat((rows.time - rows.start).astype(int))].reset_index(drop=True)
    day = days.start + 1 + days.groupby("id").cumcount()
    days = days.assign(start=day - 1, time=day, event=days.event * (day == days.time), gx=day * days.x, gz=day * days.z)
    spec = sf.SharedFrailty(FORMULA + " + gx + gz", days, distribution=law, **options).fit(maxiter=0)._fit.spec
    likelihood = spec.fitter.likelihood(np.ones(len(days)))
    likelihood(np.array([*res.params, 0, 0, np.log(res.theta)]))
    return likelihood, days


@pytest.mark.parametrize("law", ["gamma", "invgauss"])
def test_proportionality_is_the_score_test_of_the_integrated_likelihood(rows, law):
    res = sf.SharedFrailty(FORMULA, rows, distribution=law).fit()
    point = with_trends(rows, res, law)[0].point
    overall = point.gradient @ np.linalg.solve(point.information, point.gradient)
    for method in ("score", "stata"):
        close(res.test_ph("identity", method).chi2["GLOBAL"], overall, 1e-4)


def test_under_weights_it_is_robust_over_the_groups(rows):
    rows = rows.assign(w=1 + rows.family % 3)
    res = sf.SharedFrailty(FORMULA, rows, weights="w").fit()
    likelihood, days = with_trends(rows, res, "gamma", weights="w")
    influence = errors.scores(likelihood) @ np.linalg.inv(likelihood.point.information)[:, 2:4]
    z = pd.DataFrame(influence).mul(days.w, axis=0).groupby(days.family).sum().to_numpy()
    close(res.test_ph("identity").chi2["GLOBAL"], z.sum(axis=0) @ np.linalg.solve(z.T @ z, z.sum(axis=0)), 1e-4)


@pytest.mark.parametrize(("law", "most_exact"), [("gamma", 300), ("lognormal", 300), ("lognormal", 0)])
def test_the_scale_of_the_weights_plays_no_part(rows, law, most_exact, monkeypatch):
    monkeypatch.setattr(laplace, "MOST_EXACT_GROUPS", most_exact)
    weights = 1 + rows.family % 3
    one, other = (sf.SharedFrailty(FORMULA, rows, distribution=law, weights=weights * by).fit() for by in (1, 1e6))
    close(other.theta, one.theta, 1e-4)
    close(other.test_ph(), one.test_ph(), 1e-3)
    frailty_errors = [np.sum(each._predictor().gradient[:, 3:] ** 2, axis=1) for each in (one, other)]
    close(*frailty_errors, 1e-3)


@pytest.mark.parametrize(("layout", "tolerance"), [("nested", 0.02), ("crossed", 0.05)])
@pytest.mark.filterwarnings("ignore:The strata absorb")
def test_limits_with_many_strata_are_those_of_the_whole_inverse(layout, tolerance, monkeypatch):
    rows = cohort(n=800)
    rows["s"] = (rows.family if layout == "nested" else rows.id) % 80
    model = sf.SharedFrailty(FORMULA + " + strata(s)", rows)
    res = model.fit()
    se = res.baseline().se
    assert res._predictor().gradient.shape[1] < 10
    monkeypatch.setattr(errors, "MOST_DIRECTIONS", 160)
    close(se, model.fit().baseline().se, tolerance)


def test_the_variance_does_not_jump_where_the_determinant_is_first_binned(monkeypatch):
    rows = cohort(n=600, tied=False)
    model = sf.CoxPH("Surv(time, event) ~ x + strata(site) + (1 | family)", rows)
    exact = model.fit().theta
    monkeypatch.setattr(laplace, "MOST_EXACT_GROUPS", rows.family.nunique() - 1)
    close(model.fit().theta, exact, 2e-3)


def test_strata_that_absorb_the_groups_are_pointed_out():
    rows = cohort(n=400)
    with pytest.warns(sf.SurvivalWarning, match="The strata absorb"):
        sf.SharedFrailty(FORMULA + " + strata(pair)", rows.assign(pair=rows.family // 2)).fit()
