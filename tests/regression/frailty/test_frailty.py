from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    build,
    check_derivatives,
    close,
    cohort,
    dataset,
    jackknife_by_hand,
    r_cases,
    repeated,
    same_fit,
    split_in_two,
)
from scipy import optimize, stats

import survformula as sf
from survformula.families.cox.frailty import errors as cox_errors
from survformula.families.cox.frailty.normal import laplace
from survformula.families.cox.frailty.normal.single import SingleNormalLikelihood
from survformula.inference.resampling import Job
from survformula.numerics.jets import Jet
from survformula.regression.frailty.laws import LAWS

FORMULA = "Surv(start, time, event) ~ x + z + frailty(family)"
OPTIONS = {"cox": {}, "weibull": {}, "lognormal": {}, "piecewise": {"cuts": [3, 8]}}
each_law = pytest.mark.parametrize("law", LAWS)
each_baseline = pytest.mark.parametrize("baseline", OPTIONS)


def model(data, law="gamma", baseline="cox", formula=FORMULA, **options):
    return sf.SharedFrailty(formula, data, distribution=law, baseline=baseline, **OPTIONS[baseline], **options)


@r_cases("frailty", "gamma")
def test_gamma_equals_r(case):
    res = build(sf.CoxPH, case).fit()
    close([res.params, res.bse], [case["params"], case["bse"]], 1e-5)
    close(
        [res.theta, res.theta_conf_int()[1], *res.frailties.frailty[:5]],
        [case["theta"], case["upper"], *case["frailties"]],
        1e-5,
    )
    close([res.llf, res.aic], [case["llf"], 6 - 2 * case["llf"]], 1e-9)


@r_cases("frailty", "normal")
def test_laplace_approximation_equals_that_from_rs_information(case):
    held = f"{case['formula'].removesuffix(')')}, theta={case['theta']})"
    res = build(sf.CoxPH, case | {"formula": held}).fit()
    close(res.params, case["params"], 1e-6)
    close(res.llf, case["llf"], 1e-8)


def test_the_diagonal_for_many_groups_is_that_of_the_matrix(rows):
    res = model(rows, "lognormal", formula=FORMULA + " + strata(site)").fit()
    at = res._fit.profiled().at
    own = laplace.GroupRisks(at.group, at.n_groups, at.weighted_risk)
    close(laplace.shared_diagonal(at, own), np.diag(laplace.shared_matrix(at, own)))


@pytest.mark.parametrize("law", ["gamma", "invgauss"])
def test_cox_baseline_maximises_the_marginal_likelihood_as_written(law):
    data = dataset("kidney").assign(time=lambda d: np.ceil(d.time / 100))
    res = sf.SharedFrailty("Surv(time, status) ~ sex + frailty(id)", data, distribution=law, ties="breslow").fit()
    slot, d = data.time.to_numpy(int) - 1, data.groupby("time").status.sum().to_numpy()

    def loss(v):
        total = np.bincount(data.id - 1, np.exp(v[0] * data.sex) * np.cumsum(np.exp(v[2:]))[slot])
        groups = LAWS[law].log_mean(np.bincount(data.id - 1, data.status), Jet(total), Jet(v[1])).value
        return -(data.status @ (v[0] * data.sex + v[2:][slot]) + groups.sum()) + d @ np.log(d) - d.sum()

    best = optimize.minimize(loss, np.zeros(2 + len(d)), method="BFGS", jac="3-point", tol=1e-8)
    close([*res.params, res.theta, res.llf], [best.x[0], np.exp(best.x[1]), -best.fun], 1e-4)


@each_law
@pytest.mark.parametrize("term", ["frailty(family)", "frailty()"])
@pytest.mark.parametrize("baseline", ["weibull", "piecewise"])
def test_derivatives(rows, law, baseline, term):
    built = model(rows, law, baseline, f"Surv(start, time, event) ~ x + strata(site) + {term}", freq_weights="k")
    check_derivatives(built._spec.sums.likelihood(rows.k.to_numpy(float)), built._spec.cold_start + 0.1)


@each_law
def test_derivatives_with_the_frailties_profiled_out(rows, law):
    fitter = model(rows, "gamma" if law == "lognormal" else law)._spec.fitter
    fitter = replace(fitter, law=law, kind=SingleNormalLikelihood) if law == "lognormal" else fitter
    check_derivatives(lambda params: fitter.likelihood(np.ones(len(rows)))(params), [0.3, -0.2, -0.5], 1e-4)


@each_law
@each_baseline
def test_repeated_and_split_rows(rows, law, baseline):
    weighted = model(rows, law, baseline, freq_weights="k").fit("robust")
    long = model(split_in_two(repeated(rows)), law, baseline).fit("robust")
    same_fit(weighted, long, 1e-4)
    close([weighted.theta, weighted.theta_se], [long.theta, long.theta_se], 1e-4)
    close(weighted.frailties, long.frailties, 1e-4)


@each_law
@each_baseline
@pytest.mark.filterwarnings("ignore:Of 2 replicates.*log_theta")
def test_a_group_drawn_twice_is_two_groups(rows, law, baseline):
    built = model(rows, law, baseline)
    res = built.fit("bootstrap", {"reps": 2, "seed": 5})
    drawn = repeated(rows.assign(k=Job(None, built._spec.inputs.units(), np.ones(len(rows)), 5).counts(1).astype(int)))
    drawn["family"] += 100 * drawn.groupby("id").cumcount()
    close(res.replicates.iloc[1], model(drawn, law, baseline).fit().params, 1e-4)


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_jackknife_and_sandwich_over_groups(baseline):
    data = cohort(n=100)
    res = jackknife_by_hand(lambda d: model(d, baseline=baseline), data, "family", 1e-5)
    thetas = [model(data[data.family != k], baseline=baseline).fit().theta for k in range(20)]
    close(res.theta_se, np.sqrt(19 * np.var(thetas)), 1e-4)
    robust = model(data, baseline=baseline).fit("robust")
    moved = [model(data, baseline=baseline, weights=1 + 1e-4 * (data.family == k)).fit().theta for k in range(20)]
    close(robust.theta_se, np.linalg.norm(np.array(moved) - robust.theta) / 1e-4, 2e-3)


def test_every_spelling_gives_one_fit(rows):
    term = "Surv(time, event) ~ x + frailty(family, distribution='invgauss')"
    for own, options in (
        (sf.CoxPH(term, rows), {}),
        (sf.ParametricPH(term, rows), {"baseline": "weibull"}),
        (sf.AFT(term, rows, distribution="loglogistic"), {"baseline": "loglogistic"}),
        (sf.PiecewiseExpPoisson(term, rows, cuts=[5]), {"baseline": "piecewise", "cuts": [5]}),
    ):
        same_fit(
            own.fit(),
            sf.SharedFrailty("Surv(time, event) ~ x + cluster(family)", rows, distribution="invgauss", **options).fit(),
        )


@each_law
@each_baseline
def test_a_variance_of_zero_is_ordinary(rows, law, baseline):
    rows = rows.sort_values(["event", "time"]).assign(family=np.arange(len(rows)) % 15)  # groups as alike as can be
    res = model(rows, law, baseline, "Surv(time, event) ~ x + frailty(family)").fit()
    plain = {"cox": sf.CoxPH, "weibull": sf.ParametricPH, "piecewise": sf.PiecewiseExpPoisson}.get(baseline, sf.AFT)
    options = {"distribution": baseline} if plain is sf.AFT else OPTIONS[baseline]
    options = {"ties": res.model.ties} if baseline == "cox" else options
    plain = plain("Surv(time, event) ~ x", rows, **options).fit()
    close([res.params[plain.params.index], res.bse[plain.params.index]], [plain.params, plain.bse])
    assert (res.theta, res.test_frailty().pvalue, res.theta_conf_int()[0], res.kendall_tau) == (0, 1, 0, 0)
    assert 0 < res.theta_conf_int()[1] < 0.3 and "at zero" in str(res.summary()) and (res.frailties.frailty == 1).all()
    close(res.aic, plain.aic + 2)
    close(res.predict_survival(rows[:2], 5).to_array(), plain.predict_survival(rows[:2], 5).to_array())
    close(res.get_robustcov_results("robust").bse["x"], plain.get_robustcov_results("robust", groups="family").bse["x"])


@each_law
@each_baseline
def test_population_and_conditional_curves(rows, law, baseline):
    res, new = model(rows, law, baseline).fit(), rows[:2]
    given = res.predict_survival(new, 8, frailty=1).cumhaz.values[:, 0]
    close(
        res.predict_survival(new, 8).cumhaz,
        -LAWS[law].log_mean(np.zeros(2), Jet(given * res._fit.population_scale()), Jet(np.log(res.theta))).value,
    )
    close(res.predict_survival(new, 8, frailty="group").cumhaz, given * res.frailties.frailty[new.family].to_numpy())
    if baseline != "cox":
        close(res.predict_survival(new[:1], res.predict(new[:1], "median")).survival, 0.5)
        close(
            res.predict_hazard(new, 7).hazard,
            res.predict_survival(new, [7 - 1e-4, 7 + 1e-4]).cumhaz.diff("time") / 2e-4,
            1e-6,
        )
        close(res.predict(rows, "expected"), rows.event - res.residuals())
    with pytest.raises(sf.DataError, match="999, which the fit never saw"):
        res.predict_survival(new.assign(family=999), 8, frailty="group")
    assert f"{res.theta:.4f}" in str(res.summary()) and len(res.plot_frailties().get_yticks()) == 30


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_errors_of_the_population_curve_match_the_jackknifes_spread(baseline):
    data, new = cohort(n=400, tied=False), {"x": [0.5], "z": [1]}
    curves = [
        model(data[data.family != k], baseline=baseline).fit().predict_survival(new, 8).survival.item()
        for k in range(80)
    ]
    close(model(data, baseline=baseline).fit().predict_survival(new, 8).se, np.sqrt(79 * np.var(curves)), 0.15)


def test_a_few_directions_carry_the_baselines_error(rows, monkeypatch):
    exact = model(rows).fit().baseline([2, 8, 20]).se
    monkeypatch.setattr(cox_errors, "MOST_DIRECTIONS", 12)
    close(model(rows).fit().baseline([2, 8, 20]).se, exact, 2e-3)


def test_boundary_test_and_profile_limits(rows):
    res, plain = model(rows, baseline="weibull").fit(), sf.ParametricPH("Surv(start, time, event) ~ x + z", rows).fit()
    test = res.test_frailty()
    close([test.statistic, test.pvalue], [2 * (res.llf - plain.llf), stats.chi2.sf(test.statistic, 1) / 2])
    close(res.compare_lr_test(plain).pvalue, test.pvalue)
    close(
        [2 * (res.llf - res._fit.profile(0)(np.log(limit))) for limit in res.theta_conf_int(0.1)],
        [stats.chi2.isf(0.1, 1)] * 2,
        1e-4,
    )


def test_unshared_gamma_frailty_with_variance_one_is_log_logistic(rows):
    loglogistic = sf.AFT("Surv(start, time, event) ~ x", rows, distribution="loglogistic").fit()
    *beta, log_scale = loglogistic.params
    start = [*(-np.array(beta) / np.exp(log_scale)), -log_scale, 0]
    res = sf.ParametricPH("Surv(start, time, event) ~ x + frailty()", rows).fit(start_params=start, maxiter=0)
    close(res.llf, loglogistic.llf)
    close(res.residuals(), loglogistic.residuals())


def test_groups_with_hundreds_of_events():
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(12), 400), rng.normal(size=4800)
    data = pd.DataFrame({"t": rng.exponential(size=4800) / np.exp(x + rng.normal(size=12)[group]), "x": x, "g": group})
    for law in LAWS:
        fits = [model(data, law, baseline, "Surv(t) ~ x + frailty(g)").fit() for baseline in ("cox", "weibull")]
        assert all(res.converged for res in fits)
        close([fits[0].params["x"], fits[0].theta], [fits[1].params["x"], fits[1].theta], 0.12)


def test_what_cannot_be_fitted_says_why(rows):
    with pytest.raises(sf.DataError, match="one group"):
        model(rows.assign(family=1))
    with pytest.raises(sf.DataError, match="same for all rows of a group"):
        model(rows, weights="w")
    with pytest.raises(sf.DataError, match="within one cluster"):
        model(rows, formula=FORMULA + " + cluster(f)").fit()
    with pytest.raises(sf.FormulaError, match="must be shared"):
        sf.CoxPH("Surv(time, event) ~ x + frailty()", rows)
    with pytest.raises(sf.FormulaError, match="different laws"):
        model(rows, formula="Surv(time, event) ~ frailty.gaussian(family)")


def test_groups_with_events_and_no_time_at_risk_are_pointed_out(rows):
    data = rows.assign(time=rows.time.where(rows.family > 0, 0), event=rows.event.where(rows.family > 0, 1))
    with pytest.warns(sf.SurvivalWarning, match="1 group with events at time 0"):
        sf.PiecewiseExpPoisson("Surv(time, event) ~ x + frailty(family)", data).fit()


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_the_model_shows_its_design_and_response(rows, baseline):
    ours = sf.SharedFrailty("Surv(time, event) ~ x + frailty(family)", rows, baseline=baseline)
    close(ours.exog[:, ours.exog_names.index("x")], rows.x)
    assert ours.endog_names == "Surv(time, event)"
