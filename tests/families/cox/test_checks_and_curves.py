import numpy as np
import pandas as pd
import pytest
from helpers import build, close, dataset, r_cases, repeated

import survformula as sf
from survformula.families.cox.proportionality import transformed_time


@r_cases("cox_workflow", "checks")
def test_residuals_and_proportionality_equal_r(case):
    res = build(sf.CoxPH, case).fit()
    for kind, squares in case["squares"].items():
        close((res.residuals(kind) ** 2).sum(), squares, 1e-6)
    close(res.residuals("dfbeta").iloc[2], case["dfbeta"], 1e-6)
    for transform, chi2 in case["zph"].items():
        close(model_based_statistics(res, transform), chi2, 1e-5)


def model_based_statistics(res, transform):
    """R's test is model-based under sampling weights too, where ours has the same score and a sandwich."""
    fit = res._fit
    if fit.spec.inputs.rows.weights is None:
        return res.test_ph(transform).chi2
    trend = fit.trend_score(transformed_time(fit.spec.inputs.rows, fit.state.rows.risksets.slots.time, transform))
    U, V = trend.score, trend.variance / fit.spec.inputs.facts.mean_weight  # R leaves the weights as they are given
    return [*(U**2 / np.diag(V)), U @ np.linalg.solve(V, U)]


@r_cases("cox_workflow", "curves")
def test_predictions_equal_r(case):
    res, row = build(sf.CoxPH, case).fit(), dataset(case["data"]).iloc[[3]]
    curve = res.predict_survival(row, case["times"])
    for name in ("survival", "se", "lower", "upper"):
        close(curve[name], case[name], 1e-6)
    close([res.predict(row, "median"), res.predict(row, "expected")], [case["median"], case["expected"]], 1e-6)
    baseline = res.baseline()
    close(baseline.cumhaz.groupby(baseline.get("stratum", baseline.time * 0)).max().sum(), case["baseline"], 1e-6)


@r_cases("cox_workflow", "path")
def test_covariate_path_equals_r(case):
    curve = build(sf.CoxPH, case).fit().predict_survival(dataset("heart").query("id == 7"), [20, 60, 400], id="id")
    close([curve.survival[0], curve.se[0]], [case["survival"], case["se"]], 1e-6)


def test_overlapping_path_is_refused(rows):
    res = sf.CoxPH("Surv(time, event) ~ x", rows).fit()
    with pytest.raises(sf.DataError, match="overlap within subject 'a'"):
        res.predict_survival({"x": [0, 1], "start": [0, 3], "stop": [5, 9], "who": ["a", "a"]}, id="who")


def test_cox_snell_residuals_in_closed_form():
    res = sf.CoxPH("Surv(t, d) ~ 1", pd.DataFrame({"t": [3, 1, 2], "d": [1, 1, 0]}, index=list("abc"))).fit()
    close(res.residuals("coxsnell"), [4 / 3, 1 / 3, 1 / 3])
    close(res.residuals("coxsnell_modified"), [4 / 3, 1 / 3, 4 / 3])
    close(res.residuals("coxsnell_modified", excess=np.log(2))["c"], 1 / 3 + np.log(2))


@pytest.mark.parametrize("method", ["score", "stata"])
@pytest.mark.parametrize("transform", ["km", "rank"])
def test_proportionality_ignores_row_order_and_counts_frequencies(rows, method, transform):
    weighted = sf.CoxPH("Surv(time, event) ~ x + f", rows, freq_weights="k").fit()
    long = sf.CoxPH("Surv(time, event) ~ x + f", repeated(rows).sample(frac=1, random_state=0)).fit()
    close(weighted.test_ph(transform, method), long.test_ph(transform, method))


def test_stata_test_follows_its_formula(rows):
    res = sf.CoxPH("Surv(time, event) ~ x + z", rows).fit()
    time = rows.time[rows.event == 1]
    g, V = time - time.mean(), res.cov_params()
    score = g @ res.residuals("schoenfeld")
    each, overall = (V @ score) ** 2 / np.diag(V), score @ V @ score
    close(res.test_ph("identity", "stata").chi2, np.append(each, overall) * len(g) / (g @ g))


def test_too_many_curves_are_refused_with_their_size(rows):
    res = sf.CoxPH("Surv(time, event) ~ x", rows).fit()
    with pytest.raises(sf.DataError, match=r"GB.*fewer times"):
        res.predict_survival({"x": np.zeros(10**6)}, np.arange(10**6))
