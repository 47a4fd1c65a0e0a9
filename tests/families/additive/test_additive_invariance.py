import pandas as pd
import pytest
from helpers import close, repeated, rows_are_subjects, split_in_two

import survformula as sf

RESPONSE = "Surv(start, time, event) ~ "
MODELS = [(sf.AalenAdditive, "x + z"), (sf.AalenAdditive, "const(x) + z"), (sf.CoxAalen, "prop(x) + z")]


def all_tests(res):
    tables = [res.test(weights)[["z", "pvalue"]] for weights in ("aalen", "unit", "at_risk", "km")]
    tables += [res.test_processes(40, 1, weighted=weighted) for weighted in (True, False)]
    return [*tables, res.test_ph(40, 1)] if isinstance(res.model, sf.CoxAalen) else tables


def all_limits(res):
    curves = [res.cumulative, res.bands(reps=40, seed=1), res.smoothed([3, 6])]
    return [res.conf_int(), *(each.upper for each in curves)]


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "jackknife"])
def test_shifting_a_proportional_term_changes_no_test(rows, cov_type):
    formula = RESPONSE + "prop(x) + z + offset(w) + cluster(family)"
    one, other = (
        sf.CoxAalen(formula, rows.assign(x=rows.x + by, w=rows.w + by / 10), max_time=10).fit(cov_type)
        for by in (0, 30)
    )
    for shifted, unshifted in zip(
        [other.test("km"), *all_tests(other)], [one.test("km"), *all_tests(one)], strict=True
    ):
        close(shifted, unshifted, 1e-6)


def test_the_point_of_the_tests_ignores_how_rows_are_laid_out(rows):
    def statistics(data, **options):
        return sf.CoxAalen(RESPONSE + "prop(x) + z", data, max_time=10, **options).fit().test("unit")

    close(statistics(rows, freq_weights="k"), statistics(repeated(rows)))
    close(statistics(pd.concat([split_in_two(rows[rows.x > 0]), rows[rows.x <= 0]])), statistics(rows))


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
@pytest.mark.parametrize(("model", "terms"), MODELS)
@rows_are_subjects
def test_the_scale_of_the_weights_plays_no_part(rows, model, terms, cov_type):
    one, other = (model(RESPONSE + terms, rows, weights=rows.w * by, max_time=10).fit(cov_type) for by in (1, 1e6))
    for scaled, unscaled in zip(all_tests(other) + all_limits(other), all_tests(one) + all_limits(one), strict=True):
        close(scaled, unscaled, 1e-6)


@pytest.mark.parametrize(("model", "terms"), MODELS)
def test_everything_knows_the_groups(rows, model, terms):
    """Copies of a row that share a group tell no more than the row."""
    one = model(RESPONSE + terms + " + cluster(id)", rows, max_time=10).fit()
    copies = model(RESPONSE + terms, repeated(rows.assign(k=3)), max_time=10).fit(cov_kwds={"groups": "id"})
    for copied, single in zip(all_limits(copies)[:3], all_limits(one)[:3], strict=True):
        close(copied, single, 1e-6)
    close(copies.smoothed([3, 6], 2).se, one.smoothed([3, 6], 2).se, 1e-6)
    for copied, single in zip(all_tests(copies), all_tests(one), strict=True):
        close(copied.filter(like="pvalue"), single.filter(like="pvalue"), 1e-6)


def test_the_smoothed_error_of_one_increment_is_that_of_the_curve(rows):
    res = sf.CoxAalen(RESPONSE + "prop(x) + z + cluster(family)", rows, max_time=10).fit()
    first, smooth = res.cumulative.isel(time=0), res.smoothed([1], 0.5)
    close(smooth.se / smooth.estimate, first.se / first.estimate)
    res.remove_data()
    with pytest.warns(UserWarning, match="robust errors and limits of the smoothed coefficients are NaN"):
        assert res.smoothed().se.isnull().all()
