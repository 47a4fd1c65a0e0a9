import pandas as pd
import pytest

import survformula as sf

SIZES = {
    "lung": 228,
    "veteran": 137,
    "heart": 172,
    "bladder": 340,
    "bladder2": 178,
    "kidney": 76,
    "cgd": 203,
    "retinopathy": 394,
    "mgus2": 1384,
    "somoza": 21,
}


@pytest.mark.parametrize("name", SIZES)
def test_tables_are_whole_and_described(name):
    table = sf.datasets.load(name)
    assert len(table) == SIZES[name]
    assert list(table.attrs["columns"]) == list(table.columns)
    assert "Source:" in sf.datasets.describe(name) and "Licence:" in sf.datasets.describe(name)
    assert not table.select_dtypes("category").isna().any(axis=None)


def test_births_repeat_with_the_seed():
    pd.testing.assert_frame_equal(sf.datasets.simulate_births(seed=3), sf.datasets.simulate_births(seed=3))
    assert not sf.datasets.simulate_births(seed=3).equals(sf.datasets.simulate_births(seed=4))


def test_births_have_the_stated_shape():
    births = sf.datasets.simulate_births(60_000)
    deaths = births.time[births.event == 1]
    assert (deaths == 0).sum() / len(births) == pytest.approx(0.03, abs=0.004)
    assert (deaths > 0).sum() / len(births) == pytest.approx(0.04, abs=0.004)
    assert deaths[deaths > 0].median() <= 7
    assert (births.groupby("mother").community.nunique() == 1).all()
    assert (births.complication_time <= births.time).all()
    early, late = (sf.CoxPH(f"Surv(time, event & {when}) ~ apgar", births).fit() for when in ("time <= 2", "time > 28"))
    assert early.params.iloc[1] > 1.5 and late.params.iloc[1] < 0.3


def test_the_simulated_survey_has_the_quirks_of_a_birth_file():
    births = sf.datasets.simulate_survey(20_000, seed=3)
    assert len(births) == 20_000 and births.equals(sf.datasets.simulate_survey(20_000, seed=3))
    assert births.b7.isna().equals(births.b5 == "yes") and births.cause.isna().equals(births.b7.isna())
    assert (births.b3 + births.b7.fillna(0) <= births.v008).all() and (births.b11.dropna() >= 9).all()
    assert (births.b7 == 12).sum() > 3 * (births.b7 == 11).sum() and round(births.v005.mean()) == 1_000_000
    assert (births.groupby("caseid")[["v021", "v002", "v003"]].nunique() == 1).all(axis=None)
    assert len(births[["v001", "v002", "v003"]].drop_duplicates()) == births.caseid.nunique()
    assert set(births.attrs["variable_labels"]) == set(births.columns)


def test_the_simulated_survey_has_its_stated_effects():
    births = sf.datasets.simulate_survey(40_000, seed=3)
    formula = "Surv(ifelse(b5 == 'no', b7, v008 - b3) + 0.5, b5 == 'no') ~ v025 + v106 + v190 + b0 + b4"
    res = sf.CoxPH(formula, births, design=sf.SurveyDesign("v005", "v021", "v022")).fit()
    truth = births.attrs["true_effects"]
    assert list(res.params.index) == list(truth) and (abs(res.params - list(truth.values())) < 3 * res.bse).all()
