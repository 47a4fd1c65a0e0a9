import numpy as np
import pandas as pd
import pytest
from helpers import close, repeated

import survformula as sf

S = "Surv(time, event) ~ "


def test_a_tiny_table_by_hand():
    data = {
        "time": [1, 2, 3, 4, 10],
        "event": [1, 0, 1, 1, 0],
        "g": ["a", "a", "b", "b", None],
        "u": [0, 1, 1, np.nan, 1],
    }
    table = sf.descriptive_table(S + "g + I(u > 0)", data, per=100, times=[3], labels={"g": "Group"})
    frame = table.to_frame()
    close(
        frame.loc["g", ["n", "share", "n_event", "percent", "time_at_risk"]].T,
        [2, 2, 1, 40, 40, 20, 1, 2, 0, 50, 100, 0, 3, 7, 10],
    )
    close(frame.loc["g", ["rate", "risk_3"]].T, [100 / 3, 200 / 7, 0, np.nan, 50, 0])
    assert frame.n["I(u > 0)"].to_dict() == {"False": 1, "True": 3, "missing": 1} and frame.n["All", ""] == 5
    assert "Group" in str(table) and "  yes" in str(table)


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("", {}),
        (" + cluster(family) + strata(site)", {"weights": "w"}),
        ("", {"design": sf.SurveyDesign(weights="w", psu="family")}),
    ],
)
def test_it_agrees_with_the_rates_curves_and_tests_of_each_variable(rows, extra, options):
    rows.loc[:9, "f"], rows.loc[5:20, "z"] = None, np.nan
    frame = sf.descriptive_table(S + "f + z" + extra, rows, times=[5, 9], **options).to_frame()
    for name in ("f", "z"):
        own, formula = frame.loc[name].drop("missing"), S + name + extra.replace(" + strata(site)", "")
        close(
            own[["rate", "lower", "upper"]],
            sf.IncidenceRates(formula, rows, **options).fit().table(1000)[["rate", "lower", "upper"]],
        )
        close(
            own[["risk_5", "risk_9"]],
            sf.KaplanMeier(formula, rows, **options).fit().table([5, 9], "failure", 1000).failure,
        )
        close(own.pvalue.iloc[0], sf.logrank_test(S + name + extra, rows, **options).pvalue)
        assert frame.n[name].sum() == len(rows)


def test_a_measurement_is_cut_at_its_quartiles(rows):
    rows["x"] = np.arange(150.0)
    table = sf.descriptive_table(S + "ns(x, 3)", rows)
    assert table.to_frame().n["ns(x, 3)"].to_dict() == {
        "0 to 37": 38,
        "38 to 74": 37,
        "75 to 112": 38,
        "113 to 149": 37,
    }
    assert "x (median 74.5, quartiles 37 and 112)" in str(table)


def test_frequency_weights_repeat_rows(rows):
    tables = (
        sf.descriptive_table(S + "x + f", rows, times=5, freq_weights="k"),
        sf.descriptive_table(S + "x + f", repeated(rows), times=5),
    )
    pd.testing.assert_frame_equal(*(each.to_frame() for each in tables))


def test_a_median_lies_between_the_two_middle_values():
    data = {"time": range(1, 13), "event": [1, 0] * 6, "x": [1, 2, 3, 4, 5, 6, 9, 10, 11, 12, 13, 14]}
    assert "median 7.5, quartiles 3.5 and 11.5" in str(sf.descriptive_table("Surv(time, event) ~ x", data))


def test_a_level_in_one_psu_is_named(rows):
    data = rows.assign(kind=rows.family.eq(3).map({True: "rare", False: "usual"}))
    with pytest.warns(sf.SurvivalWarning, match="limits of 'kind: rare' mean nothing"):
        sf.descriptive_table("Surv(time, event) ~ kind", data, design=sf.SurveyDesign(psu="family"))
