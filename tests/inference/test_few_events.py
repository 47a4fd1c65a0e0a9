"""Few events never give certainty."""

import numpy as np
import pytest
from helpers import close, cohort, notes_of

import survformula as sf


@pytest.fixture
def spared():
    """Four rows of the level "d" are followed for long, and none has an event."""
    rows = cohort()
    rows.loc[:3, ["f", "event", "time"]] = ["d", 0, 25]
    return rows


def test_an_additive_level_without_deaths_has_no_wald_test(spared):
    with pytest.warns(sf.SurvivalWarning, match="f = d"):
        res = sf.AalenAdditive("Surv(time, event) ~ f", spared, max_time=10).fit()
    assert np.isnan(res.pvalues["f[T.d]"]) and np.isfinite(res.pvalues["f[T.b]"])
    assert "f = d" in notes_of(res)


def test_a_group_without_events_has_no_restricted_mean_test(spared):
    curves = sf.KaplanMeier("Surv(time, event) ~ I(f == 'd')", spared).fit()
    with pytest.warns(sf.SurvivalWarning, match="True"):
        table = curves.rmst(10)
    close(table.estimate.iloc[1], 10)
    assert np.isfinite(table.se.iloc[0]) and np.isnan(table.lower.iloc[1])


def test_stepwise_does_not_keep_a_term_for_its_infinite_replicate(spared):
    data = spared.assign(rare=spared.f == "d", event=spared.event.mask(spared.id == 0, 1))
    with pytest.warns(sf.SurvivalWarning):
        res = sf.stepwise(sf.CoxPH("Surv(time, event) ~ x + rare", data), criterion="pvalue", cov_type="jackknife")
    assert list(res.params.index) == ["x"]


def test_a_level_in_one_cluster_has_no_wald_test(rows):
    with pytest.warns(sf.SurvivalWarning, match="lie in one cluster"):
        res = sf.CoxPH("Surv(time, event) ~ x + lone + cluster(family)", rows.assign(lone=rows.family == 3)).fit()
    assert np.isnan(res.pvalues.iloc[1]) and np.isfinite(res.pvalues["x"])


def test_a_percentile_p_at_its_floor_is_shown_as_a_bound(rows):
    res = sf.CoxPH("Surv(time, event) ~ x", rows).fit("bootstrap", {"reps": 99, "seed": 1})
    assert "<0.011" in str(res.publication_table(method="percentile"))
