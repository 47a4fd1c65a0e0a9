import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close

import survformula as sf


@pytest.fixture
def cox(rows):
    return sf.CoxPH("Surv(time, event) ~ x + f", rows).fit()


def test_ours_and_statsmodels_line_up(rows, cox):
    glm = smf.glm("event ~ Q('x') + f", rows, family=sm.families.Poisson(), exposure=rows.time).fit()
    others = [smf.poisson("event ~ x", rows).fit(disp=0), smf.logit("event ~ x", rows).fit(disp=0)]
    table = sf.compare(cox, glm, *others, names=["Cox", "GLM", "Poisson", "Logit"], ratios=True, show="ci")
    frame = table.to_frame()
    close(
        frame.loc["x", "estimate"],
        np.exp([cox.params["x"], glm.params["Q('x')"], *(fit.params["x"] for fit in others)]),
    )
    close(frame.loc["Events"], [rows.event.sum()] * 4)
    close(frame.loc["BIC"], [cox.bic, glm.bic_llf, *(fit.bic for fit in others)])
    assert all(word in str(table) for word in ("Odds ratio", "Rate ratio", "not comparable", "partial"))
    assert "Intercept" not in str(table) and "f{[}T.b{]}" in table.as_latex() and "<td" in table.as_html()


def test_notes_and_tests_know_what_is_comparable(rows, cox):
    weibull, piecewise = (
        model("Surv(time, event) ~ x", rows).fit() for model in (sf.ParametricPH, sf.PiecewiseExpPoisson)
    )
    additive = sf.AalenAdditive("Surv(time, event) ~ x", rows, max_time=10).fit()
    assert "not comparable" not in str(sf.compare({"a": weibull, "b": piecewise, "c": additive}))
    for other, reason in (
        (weibull, "full likelihood"),
        (sf.CoxPH("Surv(time, event) ~ x", rows[1:]).fit(), "different rows"),
    ):
        assert reason in " ".join(str(sf.compare(cox, other)).split())
        with pytest.raises(sf.DataError, match=reason):
            cox.compare_lr_test(other)
    with pytest.raises(ValueError, match="not logs of ratios"):
        sf.compare(additive, ratios=True)


def test_publication_table(cox):
    table = cox.publication_table()
    frame = table.to_frame()
    assert frame.index.tolist() == [("x", ""), ("f", "a"), ("f", "b"), ("f", "c")] and "reference" in str(table)
    close(frame.loc["f", "c"], [*cox.hazard_ratios().loc["f[T.c]"], cox.wald_test_terms().table.pvalue["f"]])


def test_any_two_levels(rows, cox):
    other = sf.CoxPH("Surv(time, event) ~ x + relevel(f, 'b')", rows).fit().hazard_ratios().iloc[-1]
    close(cox.contrast("f", "c", "b")[other.index], other)
    with pytest.raises(sf.DataError, match="no level 'C'"):
        cox.contrast("f", "C", "b")
    with pytest.warns(sf.SurvivalWarning, match="interaction"):
        sf.CoxPH("Surv(time, event) ~ x * C(z)", rows).fit().contrast("C(z)", 0, 1)


def test_events_for_each_coefficient(rows, cox):
    assert "Events per coef." in str(cox.summary()) and "under 10" not in cox.summary().extra_txt
    assert "call for 30 events" in sf.CoxPH("Surv(time, event) ~ x + f", rows[:40]).fit().summary().extra_txt
    assert (sf.minimum_sample_size(18, 0.07), sf.minimum_sample_size(3, 0.3)) == (2572, 100)


def test_notes_on_unconverged_fits_and_on_counts_beside_binary_outcomes(rows):
    with pytest.warns(sf.SurvivalWarning, match="did not converge"):
        early = sf.CoxPH("Surv(time, event) ~ x", rows).fit(maxiter=1)
    assert "(1) did not converge" in str(sf.compare(early))
    logit, poisson = (model("event ~ x", rows).fit(disp=0) for model in (smf.logit, smf.poisson))
    assert "not comparable" in str(sf.compare(logit, poisson))


def test_a_likelihood_ratio_needs_nested_baselines(rows):
    def fit(terms, model=sf.AFT, **options):
        return model(f"Surv(time, event) ~ {terms}", rows, **options).fit()

    exponential, piecewise = fit("x", distribution="exponential"), fit("x", sf.PiecewiseExpPoisson, cuts=[3, 8])
    assert fit("x").compare_lr_test(exponential).df == 1
    assert fit("x", distribution="gengamma").compare_lr_test(fit("x", sf.ParametricPH)).df == 1
    assert piecewise.compare_lr_test(exponential).df == 2
    for larger, smaller in [
        (fit("x + z", distribution="lognormal"), fit("x")),
        (piecewise, fit("x", sf.PiecewiseExpPoisson, cuts=[5])),
        (fit("x + z + f"), fit("x + frailty(family)")),
    ]:
        with pytest.raises(ValueError, match="not nested"):
            larger.compare_lr_test(smaller)


@pytest.mark.parametrize("model", [sf.CoxPH, sf.PiecewiseExpPoisson, sf.AFT])
def test_crude_ratios_are_each_terms_own_fit_on_the_same_rows(rows, model):
    rows.loc[:9, "x"] = np.nan
    options = {"weights": "w", "freq_weights": "k"} | ({"cuts": [5]} if model is sf.PiecewiseExpPoisson else {})
    res = model("Surv(time, event) ~ x + f * C(z) + cluster(family)", rows, **options).fit(use_t=True)
    frame, used = res.publication_table(crude=True, counts=True).to_frame(), rows[10:]
    for terms, name, line in (
        ("f", "f[T.c]", ("f", "c")),
        ("f * C(z)", "f[T.c]:C(z)[T.1]", ("f:C(z)", "f[T.c]:C(z)[T.1]")),
    ):
        alone = model(f"Surv(time, event) ~ {terms} + cluster(family)", used, **options).fit(use_t=True)
        close(
            frame.loc[line].filter(like="crude")[:4],
            [*np.exp([alone.params[name], *alone.conf_int().loc[name]]), alone.pvalues[name]],
        )
    close(frame.loc["f"].n, used.groupby("f").k.sum())
    close(frame.loc["f"].n_event, used[used.event == 1].groupby("f").k.sum())
    close(frame.n.iloc[-1], used.k[(used.f == "c") & (used.z == 1)].sum())


def test_several_fits_share_rows_however_a_factor_is_spelt(rows, cox):
    frail = sf.ParametricPH("Surv(time, event) ~ relevel(f, 'b') + frailty(family)", rows).fit()
    glm = smf.glm("event ~ x + C(f)", rows, family=sm.families.Poisson(), exposure=rows.time).fit()
    table = sf.publication_table(cox, frail, glm, names=["Cox", "Weibull", "GLM"])
    estimates = table.to_frame().xs("estimate", axis=1, level="statistic")
    close(estimates.loc["f", "a"], [1, frail.hazard_ratios().iloc[0, 0], 1])
    close(estimates.loc["x", ""], np.exp([cox.params["x"], np.nan, glm.params["x"]]))
    close(estimates.loc["Variance", "family"], [np.nan, frail.theta, np.nan])
    close(estimates.loc["AIC", ""], [cox.aic, frail.aic, glm.aic])
    assert str(table).count("reference") == 3 and "not comparable" in str(table)
    assert (
        r"\multicolumn{2}{c}{GLM}" in table.as_latex() and 'colspan="2"' in table.as_html() and "GLM," in table.as_csv()
    )


def test_a_crude_fit_keeps_a_columns_terms_together_and_names_its_strata(rows):
    table = sf.CoxPH("Surv(time, event) ~ x + I(x^2) + z + strata(f)", rows).fit().publication_table(crude=True)
    alone = sf.CoxPH("Surv(time, event) ~ x + I(x^2) + strata(f)", rows).fit()
    close(table.to_frame().crude_hazard_ratio[:2], np.exp(alone.params))
    assert "Each keeps strata of f." in " ".join(str(table).split())
    assert sf.CoxPH("Surv(time, event) ~ 1", rows).fit().publication_table(counts=True, crude=True).to_frame().empty
