import numpy as np
import pytest
from helpers import close, r_cases

import survformula as sf

S = "Surv(time, event) ~ "


def imputed(rows, m=4):
    rng = np.random.default_rng(1)
    return [rows.assign(x=rows.x.mask(rows.index < 50, rng.normal(size=len(rows)))) for _ in range(m)]


@r_cases("pooling")
def test_equals_r(case, lung):
    known, gaps = lung["meal.cal"].dropna().to_numpy(), lung.index[lung["meal.cal"].isna()]
    fills = (dict(zip(gaps, known[20 * k :], strict=False)) for k in range(1, case["m"] + 1))
    res = sf.pool(sf.CoxPH(case["formula"], lung.fillna({"meal.cal": each})).fit() for each in fills)
    close(res.summary_frame()[["coef", "se", "df", "pvalue", "fraction_missing"]].T, np.transpose(case["each"]), 1e-6)
    joint = res.wald_test("age, meal.cal")
    close([joint.statistic, joint.df_denom, joint.pvalue], case["joint"], 1e-6)


@pytest.mark.parametrize("model", [sf.CoxPH, sf.AFT])
def test_every_test_of_one_coefficient_agrees(rows, model):
    res = sf.pool([model(S + "x + f", each, design=sf.SurveyDesign(psu="family")).fit() for each in imputed(rows)])
    close(
        [res.t_test("x").pvalue, res.wald_test("x").pvalue, res.wald_test_terms().table.pvalue["x"]],
        [res.pvalues["x"]] * 3,
    )
    close(res.t_test(np.eye(len(res.params))).conf_int(), res.conf_int())
    close(res.contrast("f", "b", "a").pvalue, res.pvalues["f[T.b]"])
    close(res.publication_table().to_frame().joint_pvalue.iloc[-1], res.wald_test("f[T.b], f[T.c]").pvalue)
    assert res.df.max() < 29 and res.fraction_missing.idxmax() == "x" and "Imputations" in str(res.summary())


def test_tables(rows):
    res, crude = (sf.pool([sf.CoxPH(S + terms, each).fit() for each in imputed(rows)]) for terms in ("x + f", "x"))
    close(res.publication_table(crude=True, counts=True).to_frame().crude_upper.iloc[0], crude.hazard_ratios().upper)
    assert "pooled over 4" in str(sf.publication_table(res, crude)) and "Rows" in str(sf.compare(res, crude))
    assert 1 in res.plot_forest().get_xticks() and not hasattr(res, "aic")


def test_fits_that_estimate_different_things_are_refused(rows):
    one, other = imputed(rows, 2)
    for terms, second, reason in (
        ("x + f", sf.CoxPH(S + "x", other), "different terms"),
        ("x + f", sf.CoxPH(S + "x + f", other.replace({"f": {"a": "A"}})), "different levels of f"),
        ("ns(x, 3)", sf.CoxPH(S + "ns(x, 3)", other), "another basis"),
        ("x", sf.ParametricPH(S + "x", other), "different models"),
    ):
        with pytest.raises(sf.DataError, match=reason):
            sf.pool([sf.CoxPH(S + terms, one).fit(), second.fit()])
    with pytest.warns(sf.SurvivalWarning, match="all the same"):
        sf.pool([sf.CoxPH(S + "x", one).fit()] * 2)


def test_an_estimate_that_is_infinite_in_one_fit_is_not_averaged(rows):
    tables = [rows.assign(rare=1 * (rows.index == rows.index[rows.event == event][0])) for event in (0, 1)]
    with pytest.warns(sf.SurvivalWarning) as caught:
        res = sf.pool([sf.CoxPH(S + "x + rare", each).fit() for each in tables])
    assert "some of the fits" in str(caught[-1].message) and res.params.isna().tolist() == [False, True]
