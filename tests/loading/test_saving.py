import io
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import close, few_events_per_group
from loading.files import reloaded
from loading.fits import CURVES, FITS, SAVED, ZONED, fitted, numbers, numbers_from_rows, zoned_dates

import survformula as sf

MODEL_BASED_BASELINES = ("andersen_gill", "cox_bootstrap", "cox_subset", "cox_weights", "pwp", "wlw")  # in version 1


@few_events_per_group
@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.zip")), ids=lambda path: f"{path.parent.name}/{path.name}")
def test_files_of_every_release_open(path):
    res, name = sf.load(path), path.name.split(".")[0]
    expected = json.loads((path.parent / "numbers.json").read_text())
    if name in MODEL_BASED_BASELINES and path.parent.name in ("1", "2"):
        check_an_old_baseline(name, res, expected[name], has_rows="bare" not in path.name)
    else:
        close(numbers(name, res), expected[name], 1e-6)
    assert str(reloaded(res).summary()) == str(res.summary())
    if name in FITS and "bare" not in path.name:
        close(numbers_from_rows(name, res), expected[f"{name}, from its rows"], 1e-6)
        close(res.residuals(), fitted(name).residuals(), 1e-4)


def check_an_old_baseline(name, res, expected, has_rows):
    """With rows, the errors of the curves are corrected. Without, they stay and warn."""
    if not has_rows:
        with pytest.warns(sf.SurvivalWarning, match="likely too narrow"):
            return close(numbers(name, res), expected, 1e-6)
    n_kept = (len(expected) + 2 * len(res.params) + 1) // 2  # all but the curves' errors
    return close(numbers(name, res), [*expected[:n_kept], *numbers(name, fitted(name))[n_kept:]], 1e-6)


def test_a_released_format_has_a_file_of_each_model():
    assert {path.name.split(".")[0] for path in SAVED.glob("*/*.zip")} == {*FITS, *CURVES}


@pytest.mark.parametrize("name", FITS)
@few_events_per_group
def test_a_loaded_fit_is_the_fit(name):
    res = fitted(name)
    whole, bare = reloaded(res), reloaded(res, remove_data=True)
    for other in (whole, bare, reloaded(bare), pickle.loads(pickle.dumps(res))):
        assert type(other) is type(res) and str(other.summary()) == str(res.summary())
        assert str(other.publication_table()) == str(res.publication_table())
        close(numbers(name, other), numbers(name, res), 1e-9)
        close(other.baseline([8]).cumhaz, res.baseline([8]).cumhaz)
    pd.testing.assert_frame_equal(pd.DataFrame(whole.residuals()), pd.DataFrame(res.residuals()))
    for method in ("anova", "test_ph"):
        if name in ("cox", "piecewise", "frailty_cox"):
            close(getattr(whole, method)(), getattr(res, method)(), 1e-5)
    with pytest.raises(sf.DataError, match="remove_data"):
        bare.residuals()


@pytest.mark.parametrize("name", CURVES)
def test_curves_save_too(name):
    pd.testing.assert_frame_equal(reloaded(fitted(name)).table(), fitted(name).table())


def test_in_a_new_process(rows, tmp_path):
    res = sf.CoxPH("Surv(time, event) ~ np.exp(x) + f", rows).fit()
    res.save(tmp_path / "fit")
    code = "import sys, survformula as sf; print(sf.load(sys.argv[1]).predict({'x': [0], 'f': ['a']})[0])"
    close(float(subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit"])), res.params.iloc[0])


@pytest.mark.parametrize("model", [sf.CoxPH, sf.AalenAdditive, sf.AFT, sf.PiecewiseExpPoisson])
def test_without_data_no_row_is_in_the_file(rows, model):
    data = rows.assign(family=rows.family.map("family-{}".format), time=rows.time.clip(upper=20)).rename(
        "patient-{}".format
    )
    file = io.BytesIO()
    model("Surv(time, event) ~ x + cluster(family)", data, weights=data.w).fit("jackknife").save(file, remove_data=True)
    with zipfile.ZipFile(file) as members:
        content = b"".join(map(members.read, members.namelist()))
        assert not any(len(rows) in np.load(members.open(name)).shape for name in members.namelist()[1:])
    assert b"patient-" not in content and b"family-" not in content
    assert not any(value.tobytes() in content for value in rows[["x", "w"]].to_numpy().ravel())


@pytest.mark.parametrize(
    "levels",
    [
        pd.date_range("2020", periods=2, tz="UTC"),
        pd.date_range("2020", periods=2, freq="180D", tz="Europe/London"),
        pd.interval_range(0, 2),
        pd.period_range("2020", periods=2),
        [True, False],
        ["é", "b"],
    ],
)
def test_odd_levels_and_indexes(rows, levels):
    data = rows.assign(g=pd.Categorical.from_codes(rows.z, levels), n=rows.k.astype("Int64").where(rows.id > 2))
    res = sf.CoxPH("Surv(time, event) ~ g + n", data.set_index(["site", "id"])).fit()
    pd.testing.assert_series_equal(reloaded(res).predict(), res.predict())
    close(reloaded(res).predict(data), res.predict(data))


def test_own_functions_are_passed_again(rows):
    def log(x):  # the formula's own log must not stand in for it
        return x**3

    knots = [0.0]  # noqa: F841
    res = sf.CoxPH("Surv(time, event) ~ log(x) + ns(w - 1, knots=knots)", rows).fit()
    close(reloaded(res, {"log": log}).predict(rows), res.predict(rows))
    assert str(reloaded(res).summary()) == str(res.summary())
    with pytest.raises(sf.FormulaError, match=r"your own 'log'.*functions="):
        reloaded(res).predict(rows)
    timed = sf.CoxPH("Surv(time, event) ~ tt(x)", rows, tt=np.multiply).fit()
    close(reloaded(timed, {"tt": np.multiply}).residuals(), timed.residuals())
    assert str(reloaded(timed).summary()) == str(timed.summary())


def test_a_subclass_saves_as_its_base(rows):
    class Mine(sf.CoxPH):
        def __init__(self, data):
            super().__init__("Surv(time, event) ~ x", data, ties="breslow")
            self.connection = object()

    res = Mine(rows).fit()
    for other in (reloaded(res), reloaded(res, remove_data=True)):
        assert type(other.model) is sf.CoxPH and other.model.ties == "breslow"
        close(other.predict(rows), res.predict(rows))


def test_what_a_user_attached_to_the_results_is_kept(rows):
    res = sf.CoxPH("Surv(time, event) ~ x", rows).fit()
    res.study = {"site": "north"}
    assert reloaded(res).study == {"site": "north"}


def test_a_log_rank_test_saves(rows):
    test = sf.logrank_test("Surv(time, event) ~ f", rows)
    assert str(reloaded(test)) == str(test)
    pd.testing.assert_frame_equal(reloaded(test).table, test.table)


def test_dates_in_a_zone_with_a_clock_change():
    data = zoned_dates()
    res = sf.CoxPH(ZONED, data).fit()
    close(reloaded(res).get_robustcov_results().bse, res.get_robustcov_results().bse)
    # Format 1 wrote such files, although it could not read them.
    close(sf.load(SAVED / "zoned-dates-in-format-1.zip").residuals(), res.residuals())


def test_loading_and_printing_evaluate_no_formula(rows, monkeypatch):
    file = io.BytesIO()
    sf.CoxPH("Surv(time, event) ~ np.exp(x)", rows).fit().save(file)
    monkeypatch.setattr("survformula.formula.variables.expression.program_of", None)
    assert "np.exp(x)" in str(sf.load(file).summary())


def test_a_failed_save_leaves_the_old_file(rows, tmp_path, monkeypatch):
    (tmp_path / "fit").write_text("before")
    monkeypatch.setattr(np, "save", None)
    with pytest.raises(TypeError):
        sf.CoxPH("Surv(time, event) ~ x", rows).fit().save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]
