import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort, jackknife_by_hand, repeated
from scipy import stats

import survformula as sf
from survformula.families.cox.fused_refit import FusedLikelihood, FusedRefit
from survformula.inference import resampling
from survformula.inference.replicates import Replicates, acceleration

CLUSTERED = "Surv(start, time, event) ~ x + f + strata(site) + offset(z / 3) + cluster(family)"


def bootstrap(model, reps=100, seed=1, **keywords):
    return model.fit("bootstrap", {"reps": reps, "seed": seed, **keywords})


@pytest.mark.parametrize(
    "options",
    [{"ties": ties} for ties in ("efron", "breslow", "exact", "exactm")] + [{"firth": True}, {"weights": "w"}],
)
def test_jackknife_is_exact_refits(options):
    jackknife_by_hand(lambda d: sf.CoxPH(CLUSTERED, d, **options), cohort(n=90), "family")


def test_jackknife_with_a_time_transform():
    formula = "Surv(time, event) ~ x + tt(z) + cluster(family)"
    jackknife_by_hand(lambda d: sf.CoxPH(formula, d, tt=lambda x, t: x * t), cohort(n=80), "family")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_fused_likelihood_is_the_general_one(rows, ties):
    model, beta = sf.CoxPH(CLUSTERED, rows, ties=ties, weights="w", freq_weights="k"), np.array([0.3, -1, 0.5])
    for ours, theirs in zip(
        FusedLikelihood(model._spec.row_sums.rows, ties == "efron")(beta),
        model._spec.sums.likelihood(beta),
        strict=True,
    ):
        close(ours, theirs, 1e-11)


def test_jackknife_survives_a_very_high_risk_that_leaves(rows):
    data = pd.concat([rows.assign(o=0), rows.iloc[:1].assign(start=100.0, time=101.0, event=1, o=60)])
    jackknife_by_hand(
        lambda d: sf.CoxPH("Surv(start, time, event) ~ x + offset(o) + cluster(family)", d), data, "family"
    )


def test_jackknife_under_frequency_weights_leaves_out_one_copy(rows):
    weighted = sf.CoxPH("Surv(time, event) ~ x", rows, freq_weights="k").fit("jackknife")
    long = sf.CoxPH("Surv(time, event) ~ x", repeated(rows)).fit("jackknife")
    close(weighted.replicates, long.replicates)
    close(weighted.bse, long.bse)


def test_a_bootstrap_replicate_is_a_fit_to_repeated_rows(rows):
    model = sf.CoxPH(CLUSTERED, rows)
    counts = resampling.Job(None, model._spec.inputs.units(), np.ones(len(rows)), 7).counts(3).astype(int)
    assert (rows.assign(k=counts).groupby("family").k.nunique() == 1).all() and counts.sum() == len(rows)
    close(
        bootstrap(model, seed=7).replicates.iloc[3], sf.CoxPH(CLUSTERED, repeated(rows.assign(k=counts))).fit().params
    )


@pytest.mark.parametrize("options", [{}, {"freq_weights": "k"}])
def test_bootstrap_error_is_near_the_robust_one(rows, options):
    model = sf.CoxPH("Surv(time, event) ~ x + z", rows, **options)
    close(bootstrap(model, 1500).bse, model.fit("robust").bse, 0.1)


def test_the_seed_alone_fixes_the_numbers(rows):
    model, state = sf.CoxPH(CLUSTERED, rows), np.random.get_state()[1].copy()
    one = bootstrap(model, 150, n_jobs=1).replicates
    pd.testing.assert_frame_equal(one, bootstrap(model, 150, n_jobs=3).replicates, check_exact=True)
    pd.testing.assert_frame_equal(one, model.fit().get_robustcov_results("bootstrap", reps=150, seed=1).replicates)
    assert not one.equals(bootstrap(model, 150, None).replicates) and (state == np.random.get_state()[1]).all()


def test_intervals_equal_scipys():
    sample = np.random.default_rng(0).exponential(size=30)
    theirs = stats.bootstrap([sample], np.mean, n_resamples=500, method="BCa")
    skew = acceleration((sample - sample.mean())[:, None], np.ones(30))
    ours = Replicates(theirs.bootstrap_distribution[:, None], np.ones(500), pd.RangeIndex(500), skew)
    close(ours.bca_limits([sample.mean()], 0.05), theirs.confidence_interval)
    close(ours.percentile_limits(0.1), np.quantile(theirs.bootstrap_distribution, [0.05, 0.95]))


def test_intervals_that_need_a_bootstrap_say_so(rows):
    model = sf.CoxPH(CLUSTERED, rows)
    for res in (model.fit(), model.fit("jackknife")):
        with pytest.raises(ValueError, match="cov_type='bootstrap'"):
            res.conf_int(method="percentile")
    assert not hasattr(model.fit(), "replicates")


@pytest.fixture
def rare(rows):
    """A level of six rows, one of them a death."""
    death, censored = rows.query("event == 1 and time > 5").index[0], rows.query("event == 0 and time > 15").index[:5]
    return rows.assign(rare=rows.index.isin([death, *censored])), death


def test_losing_the_one_death_of_a_level_is_infinite(rare):
    data, death = rare
    with pytest.warns(sf.SurvivalWarning, match=r"rare\[T.True\] \(infinite in 1\).*no standard error.*firth=True"):
        res = sf.CoxPH("Surv(time, event) ~ x + rare", data).fit("jackknife")
    limit = sf.CoxPH("Surv(time, event) ~ x", data[~data.rare]).fit().params["x"]
    close(res.replicates.loc[death], [limit, -np.inf])
    assert "infinite in 1" in " ".join(str(res.summary()).split())
    assert np.isfinite(res.pvalues["x"]) and np.isnan(res.pvalues["rare[T.True]"])


@pytest.mark.parametrize("model", [sf.CoxPH, sf.ParametricPH, partial(sf.PiecewiseExpPoisson, cuts=[3, 8])])
@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")
def test_the_interactions_of_a_level_without_events_have_no_estimate(rare, model):
    data, death = rare
    data["near"] = np.where(data.rare, np.cumsum(data.rare) % 3 - 1.0, data.x)
    data.loc[death, "near"] = 0.1  # inside the level's range, or the interaction would diverge
    formula, names = "Surv(time, event) ~ near * rare", ["near", "rare[T.True]", "near:rare[T.True]"]
    limit = model("Surv(time, event) ~ near", data[~data.rare]).fit().params["near"]
    replicate = model(formula, data).fit("jackknife").replicates.loc[death, names]
    close(replicate, [limit, -np.inf, np.nan], 1e-6)
    with pytest.warns(sf.SurvivalWarning, match=r"no row informs near:rare\[T.True\]\."):
        res = model(formula, data.drop(death)).fit("robust")
    assert [names[2], *"......."] in [line.split() for line in str(res.summary()).splitlines()]


def test_percentile_interval_keeps_the_infinite_replicates(rare):
    with pytest.warns(sf.SurvivalWarning, match="percentile"):
        res = bootstrap(sf.CoxPH("Surv(time, event) ~ x + rare", rare[0]), 200)
    assert np.isnan(res.bse.iloc[1])
    assert res.hazard_ratios(method="percentile").lower.iloc[1] == 0
    assert any("\u2212\u221e" in text.get_text() for text in res.plot_replicates("rare").texts)


@pytest.mark.parametrize(("level", "lost"), [("z", [False, False, True]), ("a", [False, True, True])])
def test_a_vanished_level_is_nan_and_a_vanished_reference_takes_its_factor_along(rows, level, lost):
    data = rows.assign(g=np.where(rows.family == 3, level, np.where(rows.z == 1, "b", "c")))
    with pytest.warns(sf.SurvivalWarning, match="not estimable in 1"):
        res = sf.CoxPH("Surv(time, event) ~ x + g + cluster(family)", data).fit("jackknife")
    assert res.replicates.loc[3].isna().tolist() == lost


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("response", ["Surv(time, event)", "Surv(start, time, event)"])
@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")
def test_the_shortcut_past_eventless_levels_agrees_with_the_solver(seed, response, monkeypatch):
    """Two rare factors that overlap, a dose that is mostly zero, and a collinear column."""
    data, rng = cohort(seed, n=120), np.random.default_rng(seed)
    data["g"], data["h"] = (rng.choice(list("abc"), len(data), p=[0.93, 0.04, 0.03]) for _ in range(2))
    data["dose"] = data.w * (rng.random(len(data)) < 0.05)
    data.loc[data.g == "c", "event"] = 0
    model = sf.CoxPH(f"{response} ~ x + g + h + dose + I(2 * x) + strata(site)", data, weights="w")
    shortcut, settled = FusedRefit.__call__, []
    monkeypatch.setattr(FusedRefit, "__call__", lambda *given: settled.append(shortcut(*given)))
    general = bootstrap(model, 60, n_jobs=1).replicates.to_numpy()
    pairs = [(ours, theirs) for ours, theirs in zip(settled, general, strict=True) if ours is not None]
    assert any(np.isinf(ours).any() for ours, _ in pairs)
    close(*zip(*pairs, strict=True), 1e-6)


def test_failed_replicates_are_counted():
    data = {"t": [1, 2, 3, 4, 5, 6], "d": [1, 0, 0, 0, 0, 0], "x": [0, -1, 1, -2, 2, 3]}
    with pytest.warns(sf.SurvivalWarning, match="1 of 6 replicates failed"):
        assert sf.CoxPH("Surv(t, d) ~ x", data).fit("jackknife").replicates.x.isna().sum() == 1


def test_start_stop_rows_without_cluster_warn(rows):
    with pytest.warns(sf.SurvivalWarning, match="may be split"):
        bootstrap(sf.CoxPH("Surv(start, time, event) ~ x", rows))


def test_an_interrupt_cancels_the_other_replicates(rows):
    calls = []

    def interrupted(counts):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return np.zeros(1), None

    job = resampling.Job(interrupted, sf.CoxPH(CLUSTERED, rows)._spec.inputs.units(), np.ones(len(rows)), 1)
    with pytest.raises(KeyboardInterrupt):
        resampling.run(job, 100_000, 2, False)
    assert job.cancelled and len(calls) < 50_000


def test_progress_on_request(rows, capsys):
    bootstrap(sf.CoxPH(CLUSTERED, rows), progress=True)
    assert "bootstrap" in capsys.readouterr().err


def test_stability_table(rows):
    model = sf.CoxPH(CLUSTERED, rows)
    table = model.fit().stability(reps=100, seed=1)
    assert list(table.se) == ["nonrobust", "robust", "bootstrap", "jackknife"]
    close(table.se.jackknife, model.fit("jackknife").bse)
    close(table.length.percentile, bootstrap(model).conf_int(method="percentile").diff(axis=1)[1])
    close(model.fit().stability(reps=100, seed=1, ratios=True).lower, np.exp(table.lower))


def test_replicates_outlive_the_data(rows):
    res = bootstrap(sf.CoxPH(CLUSTERED, rows))
    before = res.conf_int(method="bca")
    res.remove_data()
    close(pickle.loads(pickle.dumps(res)).conf_int(method="bca"), before)
