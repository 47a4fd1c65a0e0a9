import pytest
from helpers import close, cohort

import survformula as sf


def test_each_row_is_that_models_fit():
    rows, formula = cohort(tied=False), "Surv(time, event) ~ x + frailty(family)"
    table = sf.rank_baselines(
        formula, rows, ["weibull", "loglogistic", "piecewise"], ["none", "gamma"], cuts=[5]
    ).to_frame()
    assert len(table) == 6 and table.aic.is_monotonic_increasing and "aic_shifted" not in table
    close(table.aic["loglogistic", "gamma"], sf.AFT(formula, rows, distribution="loglogistic").fit().aic)
    close(table.bic["piecewise", "none"], sf.PiecewiseExpPoisson("Surv(time, event) ~ x", rows, cuts=[5]).fit().bic)


@pytest.mark.parametrize("time", ["time", "pmax(time, 0.5)"])
def test_it_warns_when_the_order_depends_on_the_shift(time):
    rows = cohort(n=600).eval("time = time - 1")
    with pytest.warns(sf.SurvivalWarning, match="depends on how times of zero were shifted"):
        table = sf.rank_baselines(f"Surv({time}, event) ~ x", rows).to_frame()
    for column, shift in (("aic", 0.5), ("aic_shifted", 0.05)):
        close(
            table[column]["weibull", "none"],
            sf.AFT(f"Surv(ifelse(time == 0, {shift}, time), event) ~ x", rows).fit().aic,
        )


def test_mistakes(rows):
    with pytest.raises(sf.FormulaError, match=r"needs \+ frailty"):
        sf.rank_baselines("Surv(time, event) ~ x", rows, frailties=["gamma"])
    with pytest.raises(sf.DataError, match="not defined with design"):
        sf.rank_baselines("Surv(time, event) ~ x", rows, design=sf.SurveyDesign(weights="w"))
