import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close, same_fit

import survformula as sf

FORMULA = "Surv(start, time, event) ~ x + C(k) + f + flag + I(z > 0) + strata(site) + cluster(family)"
PLAIN = "Surv(time, event) ~ x"


def fit(data, formula=PLAIN, **options):
    return sf.CoxPH(formula, data, **options).fit()


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"f": "category", "site": "category", "event": "category"}),
        lambda d: d.set_axis(["same"] * len(d)),
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        pl.from_pandas,
        lambda d: pl.from_pandas(d).cast({"f": pl.Enum(["a", "b", "c"]), "site": pl.Categorical}),
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d.astype({"f": "category"})).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_any_table_with_gaps_gives_the_same_fit(rows, convert):
    rows = rows.assign(flag=(rows.w > 1).astype(object))
    for position, column in enumerate(["x", "f", "z", "site", "family", "event", "flag"]):
        rows[column] = rows[column].mask(rows.index == position)
    res, complete = fit(convert(rows), FORMULA), fit(rows.dropna().astype({"flag": bool}), FORMULA)
    same_fit(res, complete)
    assert list(res.params.index) == list(complete.params.index)
    assert "7 rows dropped" in str(res.summary())


def test_a_gap_costs_one_row_in_a_learned_transform(rows):
    rows.loc[3, "x"] = np.nan
    res = fit(rows, "Surv(time, event) ~ center(x)")
    same_fit(res, fit(rows.dropna()))
    assert list(res.predict().index) == list(rows.dropna().index)


def test_missing_raise(rows):
    with pytest.raises(sf.DataError, match=r"x \(1\)"):
        fit(rows.assign(x=rows.x.shift()), missing="raise")


@pytest.mark.parametrize("term", ["log(x)", "I(log(x) > -1)"])
def test_undefined_values_are_dropped_with_a_warning(rows, term):
    with pytest.warns(sf.SurvivalWarning, match="undefined"):
        assert fit(rows, f"Surv(time, event) ~ {term}").nobs == (rows.x > 0).sum()


@pytest.mark.parametrize(
    "subset", [lambda d: d.z == 1, lambda d: list(d.z == 1), lambda d: d.index[d.z == 1], lambda d: "z == 1"]
)
def test_subset(rows, subset):
    same_fit(fit(rows, subset=subset(rows), weights=rows.w.to_numpy()), fit(rows[rows.z == 1], weights="w"))


def test_a_series_of_weights_is_matched_by_its_index(rows):
    same_fit(fit(rows, weights=rows.w[::-1]), fit(rows, weights="w"))


def test_zero_weights_drop_rows(rows):
    same_fit(fit(rows, freq_weights="z"), fit(rows[rows.z == 1]))


def test_event_codings(rows):
    same_fit(fit(rows.assign(event=rows.event == 1)), fit(rows))
    res = fit(rows.assign(event=rows.event + 1))
    same_fit(res, fit(rows))
    assert "R's coding" in str(res.summary())


def test_a_subset_of_censored_rows_is_not_read_as_events(rows):
    with pytest.raises(sf.DataError, match="no events"):
        fit(rows.assign(event=rows.event + 1), subset=rows.event == 0)


def test_timedeltas_are_days(rows):
    res = fit(rows.assign(time=pd.to_timedelta(rows.time * 24, unit="h")))
    same_fit(res, fit(rows))
    assert "read as days" in str(res.summary()) and f"{rows.time.sum():,.0f}" in str(res.summary())


def test_times_equal_up_to_rounding_are_tied(rows):
    noisy = rows.assign(time=rows.time * (1 + 1e-13 * rows.x))
    same_fit(fit(noisy), fit(rows))
    assert abs(fit(noisy, timefix=False).llf - fit(rows).llf) > 1e-3


def test_empty_intervals_are_dropped_with_a_warning(rows):
    rows.loc[:1, "start"] = rows.time[:2]
    with pytest.warns(sf.SurvivalWarning, match="2 rows .* time equals start"):
        res = fit(rows, "Surv(start, time, event) ~ x")
    same_fit(res, fit(rows[2:], "Surv(start, time, event) ~ x"))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1, "'time' is negative in 1 row"),
        ("time", np.inf, "'time' is infinite"),
        ("event", 9, "holds 0, 1, 9.*event == 1"),
        ("event", 2, "holds 0, 1, 2"),
        ("x", np.inf, "x is infinite"),
        ("w", -1, "'w' is negative"),
    ],
)
def test_bad_values_name_the_column(rows, column, value, message):
    rows.loc[5, column] = value
    with pytest.raises(sf.DataError, match=message):
        fit(rows, weights="w")


def test_more_bad_input(rows):
    with pytest.raises(sf.DataError, match="'start' is before 'time'"):
        fit(rows, "Surv(time, start, event) ~ x")
    with pytest.raises(sf.DataError, match="whole number"):
        fit(rows, freq_weights="w")
    with pytest.raises(sf.DataError, match='event == "dead"'):
        fit(rows.assign(event=rows.event.map({0: "alive", 1: "dead"})))


def test_a_function_that_works_in_place_leaves_the_data_alone(rows):
    def shifted(x):
        x += 1
        return x

    before = rows.x.copy()
    close(sf.CoxPH("Surv(time, event) ~ shifted(x)", rows).exog, before + 1)
    close(rows.x, before)
