import numpy as np
import pandas as pd
import pytest
from families.states.cases import MOVES, by_differences, histories, mgus, two_causes
from helpers import close, notes_of, r_cases, repeated

import survformula as sf

CAUSES = "Surv(time, cause) ~ "


def test_by_hand():
    data = {"time": [1, 1, 2, 3, 4], "cause": ["a", "b", "none", "a", "none"]}
    res = sf.AalenJohansen(CAUSES + "1", data, "none").fit()
    close(res.table([1, 3]).estimate, [3 / 5, 3 / 10, 1 / 5, 1 / 5 + 3 / 10, 1 / 5, 1 / 5])
    close(res.time_in_state(4).estimate, [1 + 6 / 5 + 3 / 10, 2 / 5 + 1 / 2, 3 / 5])
    assert res.states == ["initial", "a", "b"] and res.transitions.to_numpy().sum() == 5


@r_cases("states", "competing")
def test_competing_risks_equal_r(case):
    table = sf.AalenJohansen(case["formula"], mgus(), weights=case["weights"]).fit().table(case["times"])
    close(table.estimate, case["estimate"])
    close(table.se, case["se"])


@r_cases("states", "histories")
def test_moves_that_go_back_equal_r(case):
    res = sf.AalenJohansen(case["formula"], histories(), **MOVES).fit()
    assert res.states == case["states"]
    close(res.table(case["times"]).estimate, case["estimate"])


@r_cases("states", "gray")
def test_grays_test_equals_r(case):
    close(sf.AalenJohansen(case["formula"], mgus()).fit().gray_test().chi2, case["chi2"], 1e-6)


def test_errors_are_the_infinitesimal_jackknife():
    data = histories().query("id < 20")

    def tables(data):
        res = sf.AalenJohansen("Surv(start, stop, to) ~ 1", data, weights="w", **MOVES).fit()
        return pd.concat([res.table([3, 6]), res.time_in_state(8)])

    close(tables(data).se, by_differences(lambda data: tables(data).estimate.to_numpy(), data, "id"), 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_sum_to_one_and_one_cause_is_kaplan_meier(seed):
    data = two_causes(seed)
    table = sf.AalenJohansen("Surv(start, time, cause) ~ z", data, id="id").fit().table([2, 9])
    close(table.groupby(["group", "time"]).estimate.sum(), np.ones(4))
    formula = "Surv(start, time, event) ~ z + cluster(family)"
    one = sf.AalenJohansen(formula, data, id="id", weights="w").fit().table([2, 9])
    km = sf.KaplanMeier(formula, data, weights="w").fit().table([2, 9])
    close(one.query("state == 'initial'")[["estimate", "se"]], km[["survival", "se"]])


def test_counts_are_repeated_rows():
    data = two_causes()
    one, other = sf.AalenJohansen(CAUSES + "z", data, freq_weights="k"), sf.AalenJohansen(CAUSES + "z", repeated(data))
    pd.testing.assert_frame_equal(one.fit().table(), other.fit().table())
    close(one.fit().gray_test(), other.fit().gray_test())


def test_a_design_is_clusters_with_a_correction():
    data = two_causes()
    survey = sf.AalenJohansen(CAUSES + "z", data, design=sf.SurveyDesign(weights="w", psu="family")).fit()
    clustered = sf.AalenJohansen(CAUSES + "z + cluster(family)", data, weights="w").fit()
    close(survey.table([5]).se, clustered.table([5]).se * np.sqrt(30 / 29))
    assert survey.df_design == 29 and survey.gray_test().pvalue.between(0, 1).all()


def test_the_robust_gray_test_is_near_the_plain_one():
    plain, robust = (sf.AalenJohansen(CAUSES + terms, mgus()).fit() for terms in ("sex", "sex + cluster(id)"))
    close(robust.gray_test().chi2, plain.gray_test().chi2, 0.05)


def test_grays_test_needs_groups_and_competing_risks():
    with pytest.raises(ValueError, match="two or more groups"):
        sf.AalenJohansen(CAUSES + "1", two_causes()).fit().gray_test()
    with pytest.raises(ValueError, match="for competing risks"):
        sf.AalenJohansen("Surv(start, stop, to) ~ I(x > 0)", histories(), **MOVES).fit().gray_test()


def test_summary_and_plots():
    res = sf.AalenJohansen(CAUSES + "site", two_causes()).fit()
    assert "infinitesimal jackknife" in notes_of(res)
    assert len(res.plot(state=1, at_risk=True).get_legend().get_texts()) == 2
    assert [ax.get_title() for ax in res.plot(stacked=True).axes] == ["site: north", "site: south"]
