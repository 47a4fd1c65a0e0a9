import numpy as np
import pandas as pd
import pytest
from helpers import close

import survformula as sf

DESIGN = sf.SurveyDesign("v005", "v021", "v022")


@pytest.fixture(scope="module")
def births():
    return sf.datasets.simulate_survey(1500, seed=1)


def test_cohorts_by_hand():
    """One child is born in each of 200 months, and three die: in the first, the whole and the last cohort."""
    data = pd.DataFrame({"b3": np.arange(1200, 1400), "v008": 1400, "b7": np.nan}).set_index("b3", drop=False)
    data.loc[[1339, 1360, 1398], "b7"] = [0, 0, 1]
    neonatal = (0.5 + 1) / (0.5 + 59 + 0.5)
    months_1_and_2 = 1 / (2 * 0.5 + 58 + 2 * 0.5 - 2)  # less the two who died in month 0
    rates = sf.child_mortality(data).estimate / 1000
    infant = 1 - (1 - neonatal) * (1 - months_1_and_2)
    close(rates, [neonatal, infant - neonatal, infant, 0, infant])
    assert list(rates.index) == ["neonatal", "postneonatal", "infant", "child", "under_five"]


def test_a_period_that_ends_earlier_counts_half_of_its_last_deaths():
    data = pd.DataFrame({"b3": np.arange(1200, 1400), "v008": 1400, "b7": np.nan})
    data.loc[data.b3 == 1339, "b7"] = 0
    close(sf.child_mortality(data, ending=5).estimate["neonatal"], 1000 * 0.5 / 60)


def test_errors_are_those_of_leaving_out_each_psu(births):
    def without(psu):
        stratum = births.v022 == births.v022[births.v021 == psu].iloc[0]
        n = births.v021[stratum].nunique()
        weights = births.v005 * np.where(births.v021 == psu, 0, np.where(stratum, n / (n - 1), 1))
        return (n - 1) / n, sf.child_mortality(births.assign(v005=weights), years=10, by="b4", design=DESIGN).estimate

    scales, refits = map(np.array, zip(*map(without, births.v021.unique()), strict=True))
    rates = sf.child_mortality(births, years=10, by="b4", design=DESIGN)
    close(rates.se, np.sqrt(scales @ (refits - refits.mean(axis=0)) ** 2))
    assert rates.index.names == ["b4", "rate"] and rates.index[0] == ("male", "neonatal")


def test_groups_are_crossed(births):
    crossed = sf.child_mortality(births, by=["v025", "b4"], design=DESIGN).estimate
    close(
        crossed["rural", "male"],
        sf.child_mortality(births.query("v025 == 'rural' & b4 == 'male'"), design=DESIGN).estimate,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b7": lambda d: d.b7.mask(d.index == 3, 998)}, "holds 998, which is no age"),
        ({"b7": lambda d: d.b7.mask(d.index == 3, 200)}, "The death.*is after the interview"),
        ({"b3": lambda d: d.b3.mask(d.index == 3, 1500)}, "The birth 'b3' is after the interview"),
        ({"b3": lambda d: d.b3.mask(d.index == 3, 9999)}, "no century-month code"),
        ({"b3": lambda d: d.b3.shift()}, "'b3' is missing in 1 row"),
        ({"b7": lambda d: d.b7.fillna(0)}, "missing for those who are alive"),
        ({"b7": lambda d: d.b7.mask(d.b7 == 12)}, "though 'b5' says that the child died"),
        ({"b7": lambda d: d.b7 / 12}, "not a whole number"),
        ({"v008": pd.Timestamp("2020")}, "holds dates"),
    ],
)
def test_input_that_cannot_be_right(births, change, message):
    with pytest.raises(sf.DataError, match=message):
        sf.child_mortality(births.assign(**change), design=DESIGN)


def test_forgotten_weights_and_empty_segments_are_pointed_out(births):
    with pytest.warns(sf.SurvivalWarning, match="unweighted"):
        sf.child_mortality(births)
    with pytest.warns(sf.SurvivalWarning, match="Some rates are NaN|needs births from 108 months"):
        rates = sf.child_mortality(births[births.v008 - births.b3 < 30], design=DESIGN).estimate
    assert rates.isna().tolist() == [False, False, False, True, True]


def test_a_file_of_recent_births_is_pointed_out(births):
    with pytest.warns(sf.SurvivalWarning, match="earliest birth is 59 months"):
        sf.child_mortality(births[births.v008 - births.b3 < 60], design=DESIGN)


def test_a_group_in_one_psu_is_pointed_out(births):
    with pytest.warns(sf.SurvivalWarning, match="Some errors are NaN"):
        sf.child_mortality(births.assign(first=births.v021 == 1), years=10, by="first", design=DESIGN)


def test_a_labelled_age_is_not_turned_into_a_gap():
    births = sf.datasets.simulate_survey(500)
    labelled = births.b7.astype("category").cat.rename_categories({0: "under one month"})
    with pytest.raises(sf.DataError, match=r"'b7' holds categories.*convert_categoricals=False\) does.$"):
        sf.child_mortality(births.assign(b7=labelled))
