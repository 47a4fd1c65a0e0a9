import numpy as np
import pandas as pd
import pytest
from helpers import cohort, same_fit

import survformula as sf

SUBJECTS = pd.DataFrame({"id": ["a", "b"], "time": [10, 6], "died": [1, 1], "dose": [0, 0]})


def split(changes, data=SUBJECTS, **options):
    return sf.add_time_varying("Surv(time, died)", data, changes, id="id", time="day", **options)


def test_values_are_carried_forward_and_a_change_at_an_event_comes_after_it():
    rows = split({"id": ["b", "a", "a", "a", "b", "a"], "day": [6, 7, 3, 5, 0, 12], "dose": [9, 2, 1, None, 4, 8]})
    expected = [["a", 0, 3, 0, 0], ["a", 3, 5, 0, 1], ["a", 5, 7, 0, 1], ["a", 7, 10, 1, 2], ["b", 0, 6, 1, 4]]
    assert rows[["id", "start", "stop", "event", "dose"]].to_numpy().tolist() == expected


@pytest.mark.parametrize("seed", range(3))
def test_splitting_loses_no_event_and_no_time(seed):
    data, rng = cohort(seed).rename(columns={"start": "entry", "event": "died"}), np.random.default_rng(seed)
    changes = pd.DataFrame({"id": rng.integers(150, size=400), "day": rng.integers(30, size=400), "dose": 1})
    rows = sf.add_time_varying("Surv(entry, time, died)", data.assign(dose=0), changes, id="id", time="day")
    assert rows.event.sum() == data.died.sum() and (rows.stop - rows.start).sum() == (data.time - data.entry).sum()
    same_fit(sf.CoxPH("Surv(start, stop, event) ~ x", rows).fit(), sf.CoxPH("Surv(entry, time, died) ~ x", data).fit())


def test_a_death_at_time_zero_is_kept():
    with pytest.warns(sf.SurvivalWarning, match="ends at time 0"):
        rows = split({"id": ["a"], "day": [3], "dose": [1]}, SUBJECTS.assign(time=[10, 0]))
    assert rows.event.sum() == 2 and (rows.start < rows.stop).all()


def test_causes_are_kept():
    rows = split({"id": ["a"], "day": [3], "dose": [1]}, SUBJECTS.assign(died=["heart", "alive"]), censored="alive")
    assert rows.event.tolist() == ["alive", "heart", "alive"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id": ["a", "c"], "day": [1, 1], "dose": [1, 1]}, "not among the subjects"),
        ({"id": ["a", "a"], "day": [1, None], "dose": [1, 1]}, "'day' is missing"),
        ({"id": ["a", "a"], "day": [1, 1], "dose": [1, 2]}, "two values at one time"),
        ({"id": ["a"], "day": [1], "weight": [1]}, "weight has no value yet at 1 event"),
    ],
)
def test_nothing_is_lost_in_silence(changes, message):
    with pytest.warns(sf.SurvivalWarning, match=message):
        split(changes)


def test_ids_of_different_types_are_refused():
    with pytest.raises(sf.DataError, match="one type in both tables"):
        split({"id": [1], "day": [1], "dose": [1]})


def test_two_causes_without_censoring_are_not_recoded_in_silence():
    with pytest.warns(sf.SurvivalWarning, match="If both are causes, pass censored=0"):
        split({"id": ["a"], "day": [3], "dose": [1]}, SUBJECTS.assign(died=[1, 2]))
