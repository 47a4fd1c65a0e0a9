import numpy as np
import pytest
from helpers import close, repeated, rows_are_subjects, split_in_two

import survformula as sf

pytestmark = rows_are_subjects

FORMULA = "Surv(start, time, event) ~ x + z + strata(site)"


def by_day(rows):
    """Split the rows at every whole time, and add the covariates times that time."""
    days = rows.loc[rows.index.repeat((rows.time - rows.start).astype(int))].reset_index(drop=True)
    day = days.start + 1 + days.groupby("id").cumcount()
    return days.assign(start=day - 1, time=day, event=days.event * (day == days.time), gx=day * days.x, gz=day * days.z)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(("unit", "cov_kwds"), [("id", None), ("family", {"groups": "family"})])
def test_it_is_the_robust_score_test_of_the_expanded_model(rows, ties, unit, cov_kwds):
    res, days = sf.CoxPH(FORMULA, rows, weights="w", ties=ties).fit(cov_kwds=cov_kwds), by_day(rows)
    larger = sf.CoxPH(FORMULA + " + gx + gz", days, weights="w", ties=ties)
    larger = larger.fit("nonrobust", start_params=[*res.params, 0, 0], maxiter=0)
    information = np.linalg.inv(larger._fit.estimate.covariance)
    C = np.linalg.inv(information[:2, :2])
    u = larger._fit.scores() * days.w.to_numpy()[:, None]
    z = days[[unit]].assign(a=0.0, b=0.0)
    z[["a", "b"]] = u[:, 2:] - u[:, :2] @ C @ information[:2, 2:]
    z = z.groupby(unit).sum().to_numpy()
    U, V = z.sum(axis=0), z.T @ z
    overall = U @ np.linalg.solve(V, U)
    close(res.test_ph("identity").chi2, [*(U**2 / np.diag(V)), overall], 1e-6)
    close(res.test_ph("identity", "stata").chi2, [*((C @ U) ** 2 / np.diag(C @ V @ C)), overall], 1e-6)


@pytest.mark.parametrize("method", ["score", "stata"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_weights_plays_no_part(rows, method, cov_type, scale):
    one, other = (sf.CoxPH(FORMULA, rows, weights=rows.w * by).fit(cov_type) for by in (1, scale))
    close(other.test_ph(method=method), one.test_ph(method=method), 1e-6)


def test_repeated_and_split_rows_change_nothing(rows):
    counted = sf.CoxPH(FORMULA, rows, weights="w", freq_weights="k").fit()
    close(counted.test_ph(), sf.CoxPH(FORMULA, repeated(rows), weights="w").fit().test_ph())
    whole = sf.CoxPH(FORMULA, rows, weights="w").fit()
    close(sf.CoxPH(FORMULA + " + cluster(id)", split_in_two(rows), weights="w").fit().test_ph(), whole.test_ph())


def test_few_clusters_are_pointed_out(rows):
    res = sf.CoxPH(FORMULA + " + f + cluster(I(family // 2))", rows, weights="w").fit()
    with pytest.warns(UserWarning, match="only 15 clusters for 4 degrees"):
        res.test_ph()


def band(res):
    return res.plot_schoenfeld("x").collections[-1].get_paths()[0].vertices


def test_the_schoenfeld_band_knows_clusters_and_no_scale(rows):
    one = band(sf.CoxPH(FORMULA, rows, weights="w").fit())
    assert len(one) > 200
    close(band(sf.CoxPH(FORMULA, rows, weights=rows.w * 1e6).fit()), one, 1e-6)
    assert not np.allclose(band(sf.CoxPH(FORMULA, rows, weights="w").fit(cov_kwds={"groups": "family"})), one)
