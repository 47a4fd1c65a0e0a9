"""What cannot be a design."""

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import notes_of, same_fit

import survformula as sf

FORMULA = "Surv(time, event) ~ x"


@pytest.fixture
def sample(rows):
    return rows.assign(psu=rows.family % 10, h=rows.family % 2, lone=rows.family % 10 // 9, r1=rows.w, r2=rows.w * 1.1)


def fit(data, formula=FORMULA, **design):
    return sf.CoxPH(
        formula, data, design=sf.SurveyDesign(**{"weights": "w", "psu": "psu", "strata": "h"} | design)
    ).fit()


def test_psus_are_numbered_within_strata(sample):
    same_fit(fit(sample.assign(psu=sample.psu // 2)), fit(sample))


def test_rows_with_gaps_or_no_weight_still_count_their_psu(sample):
    left_out = sf.CoxPH(FORMULA, sample, design=sf.SurveyDesign("w", "psu", "h"), subset="psu != 3").fit()
    for data in (sample.assign(x=sample.x.mask(sample.psu == 3)), sample.assign(w=sample.w.mask(sample.psu == 3, 0))):
        same_fit(fit(data), left_out)
    assert left_out.df_design == fit(sample[sample.psu != 3]).df_design == 7


def test_a_dot_leaves_out_the_designs_columns(sample):
    assert list(fit(sample[["time", "event", "x", "w", "psu", "h"]], "Surv(time, event) ~ .").params.index) == ["x"]


def test_a_stratum_with_one_psu(sample):
    with pytest.raises(sf.DataError, match=r"one PSU in stratum 1 of 'lone'.*'centered'.*'certainty'.*'scaled'"):
        fit(sample, strata="lone")
    assert "single PSU in 1 stratum (1)" in notes_of(fit(sample, strata="lone", single_psu="scaled"))
    census = sample.assign(share=np.where(sample.lone, 1, 1e-12))
    same_fit(fit(census, strata="lone", fpc="share"), fit(sample, strata="lone", single_psu="certainty"))


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({"psu": lambda d: d.psu.shift()}, {}, "'psu' is missing in 1 row"),
        ({"w": lambda d: d.w.shift()}, {}, "'w' is missing in 1 row"),
        ({"w": lambda d: -d.w}, {}, "'w' is negative"),
        ({}, {"strata": "stratum"}, "no column 'stratum'"),
        ({}, {"fpc": "w"}, "varies within a stratum"),
        ({"N": 3}, {"fpc": "N"}, "less than the number of PSUs"),
        ({}, {"strata": "psu", "single_psu": "centered"}, "No stratum has two PSUs"),
        ({}, {"weights": np.ones(150)}, "name of a column"),
        ({}, {"replicate_weights": ["r1", "r2"], "scale": 1}, "the one or the others"),
        ({}, {"psu": None, "strata": None, "replicate_weights": ["r1", "r2"]}, "positive scale="),
        ({"w": 1e3}, {"psu": None, "strata": None, "replicate_weights": ["r1", "r2"], "scale": 1}, "another scale"),
    ],
)
def test_bad_designs(sample, change, design, message):
    with pytest.raises(sf.DataError, match=message):
        fit(sample.assign(**change), **design)


def test_what_does_not_go_with_a_design(sample):
    design = sf.SurveyDesign("w", "psu", "h")
    for build, message in [
        (lambda: sf.CoxPH(FORMULA, sample, design=design, weights="w"), "weights= cannot be used with design="),
        (lambda: sf.CoxPH(FORMULA, sample, design="w"), "must be a SurveyDesign"),
        (lambda: sf.CoxPH(FORMULA, dd.from_pandas(sample, 2), design=design), "design= cannot be used with a Dask"),
        (lambda: sf.CoxPH(FORMULA, sample, design=design).fit("robust", {"groups": "h"}), "groups= cannot"),
        (lambda: fit(sample, f"{FORMULA} + frailty(k)"), r"frailty\(k\) must lie within one PSU"),
        (lambda: fit(sample, f"{FORMULA} + cluster(family)", psu=None), "no psu="),
    ]:
        with pytest.raises(sf.DataError, match=message):
            build()
    with pytest.raises(TypeError, match="A survey's strata go in design="):
        sf.CoxPH(FORMULA, sample, strata="h")
