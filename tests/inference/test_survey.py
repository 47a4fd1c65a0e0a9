"""Design-based variances: against R's survey package, and against each estimate's derivative by the PSUs' weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort, dataset, notes_of, r_cases, rows_are_subjects
from loading.files import reloaded
from scipy import stats

import survformula as sf
from survformula._errors import UndefinedError

FORMULA = "Surv(time, event) ~ x + z"
DESIGN = sf.SurveyDesign(weights="w", psu="psu", strata="h")
SUBSET = "psu != 4 & k < 3"
NEW = {"x": [1.0, -0.5], "z": [1, 0], "site": ["north", "south"]}


@pytest.fixture
def sample():
    """Three strata of four PSUs, each with whole families of one weight."""
    rows = cohort(n=240)
    return rows.assign(psu=rows.family % 12, h=rows.family % 12 // 4, w=1 + rows.family % 5 / 2)


def surveyed():
    """Add the made-up design of reference/survey.R."""
    lung = dataset("lung").assign(psu=lambda d: np.arange(1, len(d) + 1) % 23)
    lung = lung.assign(h=np.minimum(lung.psu // 4, 4), lone=lung.psu // 11)
    return lung.assign(population=5 + 3 * lung.h, share=(1 + lung.lone) / 5)


@r_cases("survey")
@pytest.mark.filterwarnings("ignore:The rows in use lie in")
def test_cox_equals_r(case):
    res = sf.CoxPH(case["formula"], surveyed(), design=sf.SurveyDesign(**case["design"]), subset=case["subset"]).fit()
    close(res.params, case["params"], 1e-6)
    close(res.bse, case["bse"], 1e-6)
    assert res.df_design == case["df"]
    if case["jackknife"]:
        close(res.get_robustcov_results("jackknife").bse, case["jackknife"], 1e-6)


def coefficients(model, formula=FORMULA, **own):
    return lambda d, **options: ((res := model(formula, d, **own, **options).fit()).params, res.bse)


def of_table(table, estimate="estimate", se="se"):
    return np.asarray(table[estimate]).ravel(), np.asarray(table[se]).ravel()


def cox_curves(ties):
    formula = "Surv(start, time, event) ~ x + z + strata(site)"
    return lambda d, **o: of_table(sf.CoxPH(formula, d, ties=ties, **o).fit().predict_survival(NEW, [3, 9]), "survival")


def grouped(model, d, options, **own):
    return model("Surv(time, event) ~ z", d, **own, **options).fit()


def with_entries(d, options):
    return sf.KaplanMeier("Surv(start, time, event) ~ z", d, **options).fit()


def aalen(d, options):
    return sf.AalenAdditive("Surv(time, event) ~ z + const(x)", d, max_time=9, **options).fit()


ESTIMATORS = {
    "cox": coefficients(sf.CoxPH, ties="breslow"),
    "weibull": coefficients(sf.AFT),
    "piecewise": coefficients(sf.PiecewiseExpPoisson, cuts=[3, 8], right=False),
    "discrete": coefficients(sf.DiscreteTime, cuts=[3, 8], partial="half"),
    "frailty": coefficients(sf.ParametricPH, f"{FORMULA} + frailty(family)"),
    "cox-aalen": coefficients(sf.CoxAalen, "Surv(time, event) ~ z + prop(x)", max_time=9),
    "cox curves": cox_curves("breslow"),
    "efron's curves": cox_curves("efron"),
    "weibull curves": lambda d, **o: of_table(sf.AFT(FORMULA, d, **o).fit().predict_survival(NEW, [3, 9]), "survival"),
    "aalen": lambda d, **o: of_table(aalen(d, o).cumulative),
    "aalen curves": lambda d, **o: of_table(aalen(d, o).predict_survival(NEW, [3, 9]), "survival"),
    "concordance": lambda d, **o: np.vstack(sf.CoxPH("Surv(time, event) ~ x", d, **o).fit().concordance()),
    "kaplan-meier": lambda d, **o: of_table(grouped(sf.KaplanMeier, d, o).table([3, 9]), "survival"),
    "nelson-aalen": lambda d, **o: of_table(grouped(sf.KaplanMeier, d, o).table([3, 9]), "cumhaz", "cumhaz_se"),
    "hazard": lambda d, **o: of_table(with_entries(d, o).hazard().dropna(), "hazard"),
    "smoothed hazard": lambda d, **o: of_table(with_entries(d, o).smoothed_hazard([1, 6], 3), "hazard"),
    "restricted mean": lambda d, **o: of_table(grouped(sf.KaplanMeier, d, o).rmst(9)),
    "life table": lambda d, **o: of_table(
        grouped(sf.LifeTable, d, o, cuts=[3, 8]).table().query("stop < 9"), "survival"
    ),
    "its hazard": lambda d, **o: of_table(
        grouped(sf.LifeTable, d, o, cuts=[3, 8]).table().query("stop < 9"), "hazard", "hazard_se"
    ),
    "rates": lambda d, **o: of_table(grouped(sf.IncidenceRates, d, o, cuts=[3, 8]).table(), "rate"),
    "rate ratios": lambda d, **o: of_table(grouped(sf.IncidenceRates, d, o, cuts=[3, 8]).ratios(), "ratio"),
    "mean function": lambda d, **o: of_table(
        sf.MeanCumulative("Surv(start, time, event) ~ z", d, id="id", **o).fit().table([3, 9])
    ),
}


def by_definition(estimate, sample):
    """Return the linearised errors, from the derivative of an estimate by each PSU's weight."""

    def at(psu, change):
        return np.asarray(
            estimate(sample.assign(w=sample.w * (1 + change * (sample.psu == psu))), weights="w", subset=SUBSET)[0]
        )

    z = np.array([(at(psu, 1e-4) - at(psu, -1e-4)) / 2e-4 for psu in range(12)]).reshape(3, 4, -1)
    return np.sqrt((4 * z.var(axis=1, ddof=1)).sum(axis=0))


@pytest.mark.filterwarnings("ignore:.*clusters|.*groups for:survformula.SurvivalWarning")
@pytest.mark.parametrize("estimate", ESTIMATORS.values(), ids=ESTIMATORS)
@rows_are_subjects
def test_every_error_is_that_of_the_definition(sample, estimate):
    close(estimate(sample, design=DESIGN, subset=SUBSET)[1], by_definition(estimate, sample), 1e-4)


def with_jackknife_weights(sample):
    factors = {f"r{k}": np.where(sample.psu == k, 0, np.where(sample.h == k // 4, 4 / 3, 1)) for k in range(12)}
    design = sf.SurveyDesign(weights="w", replicate_weights=list(factors), scale=3 / 4)
    return sample.assign(**{name: sample.w * factor for name, factor in factors.items()}), design


@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")  # of few groups, and of zero weights
@pytest.mark.parametrize("name", ["cox", "weibull", "frailty", "cox-aalen", "kaplan-meier", "life table", "rates"])
def test_replicate_weights_give_the_scaled_squares_of_refits(sample, name):
    data, design = with_jackknife_weights(sample)
    refits = np.array([ESTIMATORS[name](data, weights=column)[0] for column in design.replicate_weights])
    close(ESTIMATORS[name](data, design=design)[1], np.sqrt(3 / 4 * 12 * refits.var(axis=0)), 1e-4)


@pytest.mark.parametrize("name", ["concordance", "restricted mean"])
def test_replicate_weights_reach_what_is_not_refitted(sample, name):
    data, design = with_jackknife_weights(sample)
    close(ESTIMATORS[name](data, design=design)[1], ESTIMATORS[name](data, design=DESIGN)[1])


@pytest.mark.parametrize("rule", ["centered", "certainty", "scaled"])
def test_the_bootstrap_agrees_with_linearisation(rule):
    design = sf.SurveyDesign("w", "psu", "lone", "share", rule)
    model = sf.CoxPH("Surv(time, status) ~ age + sex", surveyed(), design=design)
    res = model.fit("bootstrap", {"reps": 2000, "seed": 1})
    close(res.bse, model.fit().bse, 0.1)
    assert res.use_t and "Rao-Wu" in notes_of(res)


def test_simulated_processes_have_the_designs_variance(sample):
    res = sf.AalenAdditive("Surv(time, event) ~ z", sample, max_time=1, design=DESIGN, subset=SUBSET).fit()
    band = res.bands(reps=4000, seed=1)
    close((band.upper - band.estimate) / res.cumulative.se, [stats.t.ppf(0.975, 9)] * 2, 0.05)


def test_limits_and_tests_use_the_designs_degrees_of_freedom(sample):
    res, t = sf.CoxPH(FORMULA, sample, design=DESIGN, subset=SUBSET).fit(), stats.t.ppf(0.975, 8)
    assert res.df_design == 8 and res.nobs == len(sample.query(SUBSET))
    close(res.conf_int()[1], res.params + t * res.bse)
    close(res.wald_test(np.eye(2)).pvalue, stats.f.sf(res.wald_test(np.eye(2), use_f=False).statistic / 2, 2, 8))
    t = stats.t.ppf(0.975, 9)  # of the whole design
    curve = sf.KaplanMeier("Surv(time, event) ~ 1", sample, design=DESIGN).fit(conf_type="plain").table([5])
    close(curve.upper, curve.survival + t * curve.se)
    curves = sf.AalenAdditive(FORMULA, sample, max_time=9, design=DESIGN).fit().cumulative
    close(curves.upper, curves.estimate + t * curves.se)
    test = sf.logrank_test("Surv(time, event) ~ f", sample, design=DESIGN)
    close(test.pvalue, stats.f.sf(test.statistic / 2, 2, 9))


def test_the_summary_describes_the_design(sample):
    res = sf.AFT(FORMULA, sample, design=DESIGN, subset=SUBSET).fit()
    for fact in ("Sampling strata: 3", "PSUs: 12", "Design df: 8", f"Population size: {sample.w.sum():.0f}", "deff"):
        assert fact in notes_of(res)
    assert "AIC" not in notes_of(res) and "ikelihood" not in notes_of(res)
    close(sf.AFT(FORMULA, sample, design=sf.SurveyDesign()).fit().summary_frame().deff, np.ones(4))


@pytest.mark.parametrize("member", ["aic", "bic", "llr", "llr_pvalue", "anova", "score_test"])
def test_what_needs_a_true_likelihood_is_refused(sample, member):
    with pytest.raises(UndefinedError, match=r"design=.*wald_test_terms"):
        getattr(sf.CoxPH(FORMULA, sample, design=DESIGN).fit(), member)()


def test_stepwise_goes_by_wald_tests(sample):
    model = sf.CoxPH(f"{FORMULA} + f + site", sample, design=DESIGN)
    chosen, tests = sf.stepwise(model), model.fit().wald_test_terms().table.pvalue
    assert chosen.steps.term[1] == tests.idxmax() and chosen.steps.aic.isna().all() and chosen.df_design == 9
    close(chosen.steps.pvalue[1], tests.max())


@pytest.mark.parametrize("method", ["logrank", "wilcoxon", "peto"])
def test_logrank_with_weights_and_clusters(sample, method):
    formula = "Surv(time, event) ~ f + strata(site) + cluster(family)"
    small, large = (sf.logrank_test(formula, sample.assign(w=sample.w * c), method, weights="w") for c in (1, 1e6))
    close(small.statistic, large.statistic)
    assert small.df == 2


def test_logrank_by_cluster_is_the_robust_score_test(sample):
    at_zero = sf.CoxPH("Surv(time, event) ~ z", sample, ties="breslow", weights="w").fit(maxiter=0)
    scores = (at_zero.residuals("score").z * sample.w).groupby(sample.family).sum()
    test = sf.logrank_test("Surv(time, event) ~ z + cluster(family)", sample, weights="w")
    close(test.statistic, scores.sum() ** 2 / (scores**2).sum())


@pytest.mark.parametrize("has_replicates", [False, True])
def test_a_design_is_saved_with_the_fit(sample, has_replicates):
    data, design = with_jackknife_weights(sample) if has_replicates else (sample, DESIGN)
    res = sf.CoxPH(FORMULA, data, design=design, subset=SUBSET).fit()
    for other in (reloaded(res), reloaded(res, remove_data=True)):
        assert str(other.summary()) == str(res.summary())
        close(other.predict_survival(NEW, [5]).to_array(), res.predict_survival(NEW, [5]).to_array())
    close(sf.stepwise(reloaded(res)).bse, sf.stepwise(res).bse)
    for model in (sf.KaplanMeier, sf.LifeTable, sf.IncidenceRates):
        curves = grouped(model, data, {"design": design}, **({} if model is sf.KaplanMeier else {"cuts": [3]}))
        pd.testing.assert_frame_equal(reloaded(curves).table(), curves.table())
        assert str(reloaded(curves)) == str(curves) and reloaded(curves).df_design == curves.df_design


@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")  # of few PSUs for so many terms
@pytest.mark.parametrize("model", [sf.AndersenGill, sf.ConditionalPWP, sf.MarginalWLW])
def test_models_of_several_events(model):
    data = sf.datasets.load("bladder" if model is sf.MarginalWLW else "bladder2").assign(psu=lambda d: d.id % 20)
    formula = "Surv(stop, event) ~ rx + strata(enum)" if model is sf.MarginalWLW else "Surv(start, stop, event) ~ rx"
    ours = model(f"{formula} + cluster(id)", data, design=sf.SurveyDesign(psu="psu")).fit()
    close(
        ours.bse, model(f"{formula} + cluster(id)", data).fit("robust", {"groups": "psu", "use_correction": True}).bse
    )


def test_a_subpopulation_in_few_psus_is_pointed_out(sample):
    res = sf.CoxPH(FORMULA, sample, design=DESIGN, subset="h == 1").fit()
    assert res.df_design == 3 and "a part of the design, which has 3 degrees" in notes_of(res)
    for model, terms in ((sf.CoxPH, "z"), (sf.KaplanMeier, "1")):
        with pytest.raises(sf.DataError, match="lie in one PSU"):
            model(f"Surv(time, event) ~ {terms}", sample, design=DESIGN, subset="psu == 1").fit()
    with pytest.warns(sf.SurvivalWarning, match="limits of True mean nothing"):
        sf.KaplanMeier("Surv(time, event) ~ I(psu == 1)", sample, design=DESIGN).fit()


@pytest.mark.filterwarnings("ignore:The rows in use lie in")
@pytest.mark.parametrize(("subset", "inflation"), [("h != 0", 3 / 2), ("h != 3", 1)])
def test_scaling_for_single_psus_counts_the_strata_in_use(sample, subset, inflation):
    data = sample.assign(h=sample.h.mask(sample.psu == 11, 3))
    scaled, certain = (
        sf.CoxPH(FORMULA, data, design=sf.SurveyDesign("w", "psu", "h", single_psu=rule), subset=subset).fit().bse
        for rule in ("scaled", "certainty")
    )
    close(scaled, certain * np.sqrt(inflation))
