import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import close, same_fit

import survformula as sf

KNOTS = [-0.5, 0.5]


def halved(x):
    return x / 2


@pytest.fixture
def rows(rows):
    ordered = pd.Categorical(rows.f, ["c", "a", "b"])
    return rows.assign(**{"flag": rows.z > 0, "ordered": ordered, "a b": rows.w, "real": rows.k * 1.0, "class": rows.w})


def model(terms, data, **options):
    return sf.CoxPH(f"Surv(time, event) ~ {terms}", data, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "x + f + flag + ordered + C(real)",
        "f * site * x",
        "f:site",
        "x:f + site",
        "site + f:site + z",
        "f / x",
        "(x + z + f) ** 2",
        "C(k, Treatment(reference=2)) + C(f, Treatment('b')):x",
        "C(f, Sum) * C(k, Helmert) + C(ordered, Poly) + C(real, Diff)",
        "C(f, levels=['b', 'c', 'a']) + C(k, [[1, 2], [3, 5], [0, 1]])",
        'Q("a b") + np.log(w) + I(x**2) + I(x>0) + halved( x ) + Q("class")',
        "bs(x, df=5) + bs(w, 3, degree=2):f",
        "bs(x, knots=KNOTS, lower_bound=-9, upper_bound=9)",
        "cr(x, df=4, constraints='center') + cc(w, df=3, constraints='center')",
        "center(x) + standardize(w) + standardize(center(k), ddof=1)",
        "I((x > 0) & (z == 1)) + I(~flag) + f.isin(['a']) + np.where(x > 1, 1, 0) + C(f.str.upper())",
    ],
)
def test_columns_and_names_are_patsys(rows, terms):
    ours, theirs = model(terms, rows), patsy.dmatrix(terms, rows, return_type="dataframe")
    assert sorted(ours.exog_names) == sorted(theirs.columns[1:])
    close(ours.exog, theirs[ours.exog_names], 1e-9)


def test_columns_come_in_rs_order(rows):
    assert model("x:z + w + site + x", rows).exog_names == ["w", "site[T.south]", "x", "x:z"]


@pytest.mark.parametrize("terms", ["0 + f", "f - 1"])
def test_the_baseline_absorbs_an_intercept_either_way(rows, terms):
    assert model(terms, rows).exog_names == ["f[T.b]", "f[T.c]"]


def test_interaction_with_strata_stratifies(rows):
    res = model("f:strata(site)", rows).fit()
    apart = [model("f", rows, subset=rows.site == site).fit() for site in ("north", "south")]
    close(res.params, pd.concat([fit.params for fit in apart]))
    assert res.params.index[0] == "f[T.b]:strata(site)[north]"


def test_dot_leaves_out_columns_that_have_a_role(rows):
    data = rows[["time", "event", "x", "site", "family", "w", "a b"]]
    assert model(". + strata(site) + cluster(family)", data, weights="w").exog_names == ["x", "a b"]


def test_awkward_names_stay_apart(rows):
    data = rows.assign(**{"wt.loss": rows.x, "wt_loss": rows.w, "log": rows.k, "in": rows.z})
    ours = model("I(`wt.loss` + wt_loss) + C(wt.loss > 0) + log(log) + in + I(class^2)", data)
    close(ours.exog, np.column_stack([rows.x + rows.w, rows.x > 0, np.log(rows.k), rows.z, rows.w**2]))


def test_callers_variables_do_not_hide_formula_functions(rows):
    from math import log

    c, factor, extra = 3, "unrelated", rows.w.to_numpy()
    ours = sf.CoxPH("Surv(time, event) ~ log(w) + I(k %in% c(1, c)) + factor(z) + extra", rows)
    close(ours.exog, np.column_stack([[log(w) for w in rows.w], rows.k != 2, rows.z, extra]))
    assert factor and c


def test_narrow_integers_do_not_overflow(rows):
    close(model("I(k * k)", rows.assign(k=(rows.k * 40).astype("int8"))).exog, (rows.k * 40) ** 2)


def test_unused_categories_are_left_out_with_a_note(rows):
    res = model("f", rows.assign(f=pd.Categorical(rows.f, ["unused", "a", "b", "c"]))).fit()
    same_fit(res, model("f", rows).fit())
    assert "no rows at 'unused'" in str(res.summary())


def test_an_unused_reference_is_refused(rows):
    with pytest.raises(sf.DataError, match="reference level 0"):
        model("C(k, Treatment(0))", rows.assign(k=pd.Categorical(rows.k, [0, 1, 2, 3])))


def test_cr_is_centred_and_says_so(rows):
    res = model("cr(x, df=3)", rows).fit()
    same_fit(res, model("cr(x, df=3, constraints='center')", rows).fit())
    assert "is centred" in str(res.summary())


@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")  # of columns that add up to the intercept
@pytest.mark.parametrize(
    "terms",
    [
        "te(cr(x, df=3), cr(w, df=3), constraints='center')",
        "te(cr(x, df=3), cc(w, df=3)) - 1",
        "te(bs(x, df=3), cr(w, df=3))",
        "cr(x, df=4) - 1",
        "0 + cc(x, df=3) + z",
        "z + cr(x, df=3):z",
        "cr(x, df=3):site",
        "bs(x, df=4, include_intercept=True) - 1",
        "0 + C(f, Sum):x + C(k, Poly) + C(site, Helmert):z",
        "0 + C(f, Diff) + C(k, Sum(omit=2))",
    ],
)
def test_bases_and_contrasts_are_those_of_a_glm(rows, terms):
    ours = sf.ParametricPH(f"Surv(time, event) ~ {terms}", rows, distribution="exponential")
    theirs = patsy.dmatrix(terms, rows, return_type="dataframe")
    assert sorted(ours.exog_names) == sorted(theirs.columns)
    close(ours.exog, theirs[ours.exog_names], 1e-9)
    res = ours.fit()
    close(res.predict(rows[:3]), res.predict()[:3])


def test_a_natural_spline_on_two_knots_is_a_line(rows):
    close(model("z:cr(x, df=2)", rows).fit().llf, model("z + z:x", rows).fit().llf)


def test_rs_contrasts_take_the_number_of_levels(rows):
    close(model("C(k, contr.treatment(3))", rows).exog, model("C(k)", rows).exog)
    close(model("C(f, contr.treatment(3, base=2))", rows).exog, model("C(f, Treatment('b'))", rows).exog)
    close(model("C(k, contr.sum(3)) + C(f, contr.poly)", rows).exog, model("C(k, Sum) + C(f, Poly)", rows).exog)


@pytest.mark.parametrize(
    ("name", "fitted"),
    [
        ("kappa", lambda formula, d: sf.AFT(formula, d, distribution="gengamma")),
        ("gamma", lambda formula, d: sf.ParametricPH(formula, d, distribution="gompertz")),
        ("log_scale", sf.AFT),
        ("log_theta", lambda formula, d: sf.AFT(f"{formula} + frailty(family)", d)),
    ],
)
def test_a_covariate_named_like_a_parameter(rows, name, fitted):
    res = fitted(f"Surv(time, event) ~ {name}", rows.assign(**{name: rows.x})).fit()
    same_fit(res, fitted("Surv(time, event) ~ x", rows).fit())
    assert {name, f"/{name}"} <= set(res.params.index) and name in str(res.summary())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time ~ x", "must be Surv"),
        ("Surv(time, event)", "one ~"),
        ("Surv(time, evnt) ~ x", "Did you mean 'event'"),
        ("Surv(time, status=event) ~ x", "no argument 'status'"),
        ("Surv(time, event) ~ log(x", "closing"),
        ("Surv(time, event) ~ x +", "operator"),
        ("Surv(time, event) ~ x z", "Join terms"),
        ("Surv(time, event) ~ x / 10", "inside I"),
        ("Surv(time, event) ~ z + x > 0", "wrap the comparison"),
        ("Surv(time, event) ~ x + (z | id)", "random slopes"),
        ("Surv(time, event) ~ strat(site)", "Did you mean 'strata'"),
        ("Surv(time, event) ~ const(x)", "AalenAdditive"),
        ("Surv(time, event) ~ x:cluster(id)", "interaction"),
        ("Surv(time, event) ~ C(strata(site))", "of its own"),
        ("Surv(time, event) ~ cluster(id) + cluster(family)", "one cluster"),
        ("Surv(time, event) ~ relevel(f, 'q')", "not a level"),
        ("Surv(time, event) ~ mean(x)", "each row"),
        ("Surv(start, time, type='interval2') ~ x", "AFT"),
    ],
)
def test_formula_errors_name_the_fix(rows, formula, message):
    with pytest.raises(sf.FormulaError, match=message):
        sf.CoxPH(formula, rows)
