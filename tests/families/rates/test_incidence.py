import numpy as np
import pandas as pd
import pytest
from helpers import close, repeated, rows_are_subjects, split_in_two
from scipy import stats

import survformula as sf
from survformula._errors import UndefinedError

TINY = pd.DataFrame({"start": [0, 0, 1, 3], "stop": [2, 5, 4, 6], "event": [1, 0, 1, 1], "g": list("aabb")})
FORMULA = "Surv(start, time, event) ~ f"


def test_person_time_by_hand():
    table = sf.IncidenceRates("Surv(start, stop, event) ~ g", TINY, cuts=[2, 4]).fit().table(per=10)
    assert table.interval.tolist() == ["(0, 2]", "(2, 4]", "(4, inf)"] * 2
    assert table.n_event.tolist() == [1, 0, 0, 0, 1, 1] and table.time_at_risk.tolist() == [4, 2, 1, 1, 3, 2]
    close(table.loc[0, ["rate", "se", "upper"]], 2.5 * np.array([1, 1, np.exp(stats.norm.ppf(0.975))]))
    assert table.lower.isna().tolist() == (table.n_event == 0).tolist()


def test_an_event_at_a_cut_that_is_closed_on_the_left_falls_after_it():
    table = sf.IncidenceRates("Surv(start, stop, event) ~ 1", TINY, cuts=[2, 4], right=False).fit().table()
    assert table.interval.tolist() == ["[0, 2)", "[2, 4)", "[4, inf)"] and table.n_event.tolist() == [0, 1, 2]


@pytest.mark.parametrize("right", [True, False])
def test_rates_and_ratios_are_those_of_the_saturated_piecewise_model(rows, right):
    rates = sf.IncidenceRates(FORMULA, rows, cuts=[3, 8], right=right).fit()
    res = sf.PiecewiseExpPoisson("Surv(start, time, event) ~ interval:f", rows, cuts=[3, 8], right=right).fit()
    close(rates.ratios()[["ratio", "lower", "upper", "pvalue"]], res.hazard_ratios()[-6:], 1e-6)
    at = [3, 8, 9] if right else [0, 3, 8]
    close(rates.table().rate, res.predict_hazard({"f": list("abc")}, at).hazard, 1e-6)


def test_repeated_and_split_rows_change_nothing(rows):
    def table(data, **options):
        return sf.IncidenceRates(FORMULA, data, [3, 8], **options).fit().table().select_dtypes("number")

    close(table(rows, freq_weights="k"), table(repeated(rows)))
    close(table(split_in_two(rows)), table(rows))


def test_exact_limits_have_the_stated_tails(rows):
    rates = sf.IncidenceRates(FORMULA, rows).fit()
    table, ratios = rates.table(method="exact"), rates.ratios("exact")
    D, T = table.n_event.to_numpy(), table.time_at_risk.to_numpy()
    close([stats.poisson.sf(D - 1, table.lower * T), stats.poisson.cdf(D, table.upper * T)], np.full(6, 0.025))
    binomial = stats.binomtest(D[1], D[0] + D[1], T[1] / (T[0] + T[1]), "less")
    limits = np.array(stats.binomtest(D[1], D[0] + D[1]).proportion_ci())
    close(ratios.loc[0, ["lower", "upper"]], limits / (1 - limits) * T[0] / T[1], 1e-6)
    close(
        ratios.pvalue[0], min(1, 2 * binomial.pvalue, 2 * stats.binom.sf(D[1] - 1, D[0] + D[1], T[1] / (T[0] + T[1])))
    )


@rows_are_subjects
def test_what_has_no_meaning_is_refused(rows):
    with pytest.raises(UndefinedError, match="Use method='log'"):
        sf.IncidenceRates(FORMULA, rows, weights="w").fit().table(method="exact")
    with pytest.raises(UndefinedError, match="two or more groups"):
        sf.IncidenceRates("Surv(time, event) ~ 1", rows).fit().ratios()
