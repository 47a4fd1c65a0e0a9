import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort, notes_of, r_cases, repeated
from scipy import optimize

import survformula as sf

FORMULA = "Surv(low, high, type='interval2') ~ "


def inspected(seed, n=300):
    """Simulate times that are known up to two visits, or exactly."""
    rng = np.random.default_rng(seed)
    time, (first, second) = rng.weibull(1.5, n), np.sort(rng.uniform(0, 2, (2, n)), axis=0)
    low = np.select([time <= first, time <= second], [np.nan, first], second)
    high = np.select([time <= first, time <= second], [first, second], np.nan)
    is_exact = rng.random(n) < 0.1 * (seed % 2)
    return pd.DataFrame(
        {"low": np.where(is_exact, time, low), "high": np.where(is_exact, time, high), "k": rng.integers(1, 4, n)}
    )


def test_by_hand_and_undefined_inside_an_interval():
    res = sf.KaplanMeier(FORMULA + "1", {"low": [0, 1, 1, 4, 6], "high": [2, 3, 2, 4, None]}).fit()
    close(res.intervals[["left", "right", "mass"]], [[1, 2, 0.6], [4, 4, 0.2], [6, np.inf, 0.2]])
    table = res.table([1, 1.5, 2, 4, 6, 7])
    close(table.survival, [1, np.nan, 0.4, 0.2, 0.2, np.nan])
    close(table.iloc[1][["at_least", "at_most"]], [0.4, 1])
    close(res.quantile()[["left", "right"]], [1, 2])
    close(res.quantile(0.6)[["left", "right"]], [1, 4])  # the curve rests at 0.4
    assert "undefined inside" in notes_of(res) and len(res.plot().patches) == 2


@pytest.mark.parametrize("seed", range(4))
def test_the_optimality_conditions_hold_at_every_time(seed):
    data = inspected(seed)
    found = sf.KaplanMeier(FORMULA + "1", data).fit().intervals
    low, high = data.low.fillna(0).to_numpy()[:, None], data.high.fillna(np.inf).to_numpy()[:, None]

    def covers(times):
        return ((low < times) | (low == high) & (low == times)) & (times <= high)

    gradient = covers(np.unique(high)).T @ (1 / (covers(found.right.to_numpy()) @ found.mass.to_numpy())) / len(data)
    assert gradient.max() < 1 + 1e-8
    close(found.mass.sum(), 1)


def test_current_status_is_isotonic_regression():
    rng = np.random.default_rng(1)
    visit = np.sort(rng.uniform(0, 2, 500))
    has_failed = rng.exponential(size=500) < visit
    data = {"low": np.where(has_failed, np.nan, visit), "high": np.where(has_failed, visit, np.nan)}
    table = sf.KaplanMeier(FORMULA + "1", data).fit().table(visit)
    close(1 - table.survival, optimize.isotonic_regression(has_failed).x, 1e-6)


def test_exact_times_give_kaplan_meier_and_counts_are_repeated_rows():
    data = cohort().assign(low=lambda d: d.time, high=lambda d: d.time.where(d.event == 1))
    one, other = (sf.KaplanMeier(each + "site", data, weights="w").fit() for each in (FORMULA, "Surv(time, event) ~ "))
    close(one.table([3, 10]).survival, other.table([3, 10]).survival)
    counted, expanded = (
        sf.KaplanMeier(FORMULA + "1", inspected(0), freq_weights="k"),
        sf.KaplanMeier(FORMULA + "1", repeated(inspected(0))),
    )
    close(counted.fit().llf, expanded.fit().llf)


@r_cases("penalties", "heights")
def test_fleming_and_harringtons_curve_equals_r(case, veteran):
    res = sf.KaplanMeier(case["formula"], veteran).fit("logit", method="fleming-harrington")
    close(
        res.table([30, 300])[["survival", "se", "lower", "upper"]].T,
        [case[name] for name in ("surv", "std.err", "lower", "upper")],
    )
    assert "Fleming-Harrington estimates" in notes_of(res)
