import numpy as np
import pandas as pd
import pytest
from families.states.cases import by_differences, mgus, two_causes
from helpers import close, jackknife_by_hand, notes_of, r_cases, repeated, same_fit

import survformula as sf

FORMULA = "Surv(time, cause) ~ x + z"
NEW = pd.DataFrame({"x": [0.5, -1], "z": [1, 0], "site": ["north", "south"]})


@r_cases("states", "fine_gray")
def test_equals_r(case):
    res = sf.FineGray(case["formula"], mgus(), cause=case["cause"]).fit()
    close(res.params, case["params"], 1e-6)
    close(res.bse, case["bse"], 1e-6)
    close(res.predict_incidence({"age": [70], "sex": ["M"]}, case["times"]).incidence, case["incidence"], 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_one_cause_is_cox(seed):
    formula, data = "Surv(time, event) ~ x + z + strata(site) + cluster(family)", two_causes(seed)
    res, cox = sf.FineGray(formula, data, weights="w").fit(), sf.CoxPH(formula, data, ties="breslow", weights="w").fit()
    same_fit(res, cox)
    close(res.predict_incidence(NEW, [3, 9]).incidence, 1 - cox.predict_survival(NEW, [3, 9]).survival)


def test_without_censoring_other_causes_stay_at_risk():
    data = two_causes().query("cause > 0")
    cox = sf.CoxPH("Surv(ifelse(cause == 1, time, 99), cause == 1) ~ x + z", data, ties="breslow").fit("robust")
    with pytest.warns(sf.SurvivalWarning, match="every row ends in an event"):
        same_fit(sf.FineGray(FORMULA, data, censored=0, cause=1).fit(), cox)


def test_errors_are_near_the_infinitesimal_jackknife():
    """Fine and Gray's variance takes 1 - h for 1 in the censoring curve, so the two are not equal."""
    data = two_causes(n=200, tied=False)

    def fit(data):
        res = sf.FineGray(FORMULA + " + strata(site) + cluster(family)", data, cause=1, weights="w").fit()
        found = res.predict_incidence(NEW, [4, 12])
        return np.append(res.params, found.incidence), np.append(res.bse, found.se)

    close(fit(data)[1], by_differences(lambda data: fit(data)[0], data, "family"), 2e-3)


def test_counts_designs_and_resampling():
    data = two_causes(n=100)
    same_fit(
        sf.FineGray(FORMULA, data, cause=1, freq_weights="k").fit(), sf.FineGray(FORMULA, repeated(data), cause=1).fit()
    )
    jackknife_by_hand(lambda data: sf.FineGray(FORMULA + " + cluster(family)", data, cause=1), data, "family")
    survey = sf.FineGray(FORMULA, data, cause=1, design=sf.SurveyDesign(weights="w", psu="family")).fit()
    clustered = sf.FineGray(FORMULA + " + cluster(family)", data, cause=1, weights="w").fit()
    close(survey.bse, clustered.bse * np.sqrt(20 / 19), 1e-6)


def test_adjusted_incidence_is_the_mean_prediction():
    res = sf.FineGray(FORMULA, two_causes(), cause=2).fit()
    mean = res.predict_incidence(two_causes().assign(z=1), [4, 9]).incidence.mean("obs")
    close(res.adjusted_curves("z", [1]).table([4, 9]).incidence, mean)
    close(res.adjusted_curves("z", [1], NEW[:1]).table([4, 9]).se, res.predict_incidence(NEW[:1], [4, 9]).se)


def test_it_says_that_these_are_subhazard_ratios():
    res = sf.FineGray(FORMULA, two_causes(), cause=2).fit()
    assert "These are subhazard ratios" in notes_of(res) and "Competing events" in notes_of(res)
    close(res.subhazard_ratios().subhazard_ratio, np.exp(res.params))
    assert "ubhazard ratio" in res.plot_forest().get_xlabel() and len(res.plot_incidence(NEW).lines) == 2


def test_refusals():
    with pytest.raises(sf.FormulaError, match="cannot take late entry"):
        sf.FineGray("Surv(start, time, cause) ~ x", two_causes(), cause=1)
    with pytest.raises(sf.DataError, match="Say which cause"):
        sf.FineGray(FORMULA, two_causes())
    with pytest.raises(sf.DataError, match="different models"):
        sf.pool([sf.FineGray(FORMULA, two_causes(), cause=cause).fit() for cause in (1, 2)])
