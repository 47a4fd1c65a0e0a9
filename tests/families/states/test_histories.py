import pandas as pd
import pytest
from families.states.cases import two_causes
from helpers import close

import survformula as sf

FORMULA = "Surv(start, stop, to) ~ 1"
PATHS = pd.DataFrame(
    {
        "id": ["a", "a", "b", "b", "c"],
        "start": [0, 2, 0, 3, 0],
        "stop": [2, 5, 3, 6, 7],
        "to": ["ill", "dead", "ill", "none", "none"],
        "at": ["well", "ill", "well", "ill", "well"],
    }
)


def model(data, **options):
    return sf.AalenJohansen(FORMULA, data, "none", id="id", **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [0, 1, 0, 3, 0]}, "overlap.*'a'"),
        ({"to": ["ill", "dead", "ill", "ill", "none"]}, r"present state in 1 subject \('b'\)"),
        ({"at": ["well", "well", "well", "ill", "well"]}, r"contradicts the last move of 1 subject \('a'\)"),
        ({"id": ["a", "a", "b", "b", None]}, "id='id' is missing"),
    ],
)
def test_impossible_histories_name_their_subjects(change, message):
    with pytest.raises(sf.DataError, match=message):
        model(PATHS.assign(**change), state="at")


def test_a_gap_is_named():
    with pytest.warns(sf.SurvivalWarning, match=r"gaps in the follow-up of 1 subject \('b'\)"):
        model(PATHS.assign(start=[0, 2, 0, 4, 0]))


def test_the_order_of_the_rows_does_not_matter():
    close(model(PATHS[::-1]).fit().table().estimate, model(PATHS).fit().table().estimate)


def test_a_move_that_subset_leaves_out_is_named():
    with pytest.warns(sf.SurvivalWarning, match="leaves out an earlier move of 1 subject"):
        model(PATHS, subset="stop > 2")


def test_labels_need_censored():
    with pytest.raises(sf.DataError, match="censored="):
        sf.AalenJohansen(FORMULA, PATHS, id="id")


def test_a_model_of_one_event_points_to_these_classes():
    with pytest.raises(sf.DataError, match="MultiStateCox"):
        sf.CoxPH("Surv(time, cause) ~ x", two_causes())
