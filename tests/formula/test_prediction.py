import numpy as np
import pandas as pd
import pytest
from helpers import close

import survformula as sf


@pytest.mark.parametrize(
    "terms",
    [
        "x * f + C(k) + offset(w) + strata(site, z)",
        "ns(x, 3) + bs(w, df=4) + cr(id, df=3)",
        "poly(x, 2) + scale(w) + standardize(k) + center(z)",
        "I(x - mean(x)) + I(w / w.std()) + I(k > np.median(k))",
        "cut(x, 3) + cut(w, quantile(w), include.lowest=TRUE)",
        "relevel(factor(k), '2') + factor(f, labels=c('p', 'q', 'r')) + as.numeric(factor(site))",
    ],
)
def test_one_row_alone_equals_the_batch(rows, terms):
    res = sf.CoxPH(f"Surv(time, event) ~ {terms}", rows).fit()
    close(res.predict(rows), res.predict())
    close([res.predict(rows.iloc[[k]]).item() for k in range(5)], res.predict()[:5])
    close(res.predict(rows.iloc[3]), res.predict()[3])


def test_predictions_are_from_zero_in_input_order(rows):
    res = sf.CoxPH("Surv(time, event) ~ x + offset(w)", rows).fit()
    new = pd.DataFrame({"x": [2.0, 0.0], "w": [0.5, 0.0]}, index=["b", "a"])
    close(res.predict(new, which="risk"), [np.exp(2 * res.params["x"] + 0.5), 1])
    assert list(res.predict(new).index) == ["b", "a"]


def test_incomplete_rows_predict_nan(rows):
    res = sf.CoxPH("Surv(time, event) ~ I(x > 0) + f + ns(w, 2)", rows).fit()
    new = pd.DataFrame({"x": [1, None, 1, 1], "f": ["a", "a", None, "a"], "w": [1, 1, 1, None]})
    assert res.predict(new).isna().tolist() == [False, True, True, True]
    assert np.isnan(res.predict(new.iloc[[3]]).item())


@pytest.mark.parametrize(("column", "value"), [("f", "zebra"), ("k", 17), ("site", "east")])
def test_an_unseen_level_or_stratum_is_named(rows, column, value):
    res = sf.CoxPH("Surv(time, event) ~ f + C(k) + strata(site)", rows).fit()
    with pytest.raises(sf.DataError, match=f"{column}.*{value}"):
        res.predict(rows.assign(**{column: value}))


@pytest.mark.parametrize("term", ["own_centring(x)", "x.rank()", "pd.qcut(x, 3)"])
def test_a_term_that_depends_on_other_rows_refuses_new_data(rows, term):
    def own_centring(x):
        return x - x.mean()

    res = sf.CoxPH(f"Surv(time, event) ~ {term}", rows).fit()
    with pytest.raises(sf.FormulaError, match="other rows"):
        res.predict(rows[:5])


def test_bs_warns_outside_its_knots(rows):
    with pytest.warns(sf.SurvivalWarning, match="extrapolates"):
        sf.CoxPH("Surv(time, event) ~ bs(x)", rows).fit().predict({"x": 50})


@pytest.mark.parametrize(
    "function",
    [lambda v: v > v.quantile(0.9), lambda v: v >= v.quantile(0.1), lambda v: v.clip(None, v.quantile(0.98))],
)
def test_a_function_that_changes_few_rows_by_the_others_refuses_new_data(rows, function):
    res = sf.CoxPH("Surv(time, event) ~ function(x)", rows).fit()
    with pytest.raises(sf.FormulaError, match="depends on the other rows"):
        res.predict(rows[:1])
