import numpy as np
import pandas as pd
import pytest
from helpers import close, r_cases

import survformula as sf


def basis(term, data, **new):
    model = sf.CoxPH(f"Surv(time, status) ~ {term}", data)
    return model._spec.new_rows(pd.DataFrame(new)).X


@r_cases("penalties", "basis")
def test_bases_equal_r_also_beyond_the_data(case, veteran):
    close(basis(case["formula"], veteran, karno=case["at"]).T, case["values"], 1e-7)


@pytest.mark.parametrize(
    ("x", "k", "knots"),
    [
        ([0] * 60 + list(range(1, 141)), 4, [1, 8.9, 71, 133.1]),  # as Hmisc 4.8 places them
        (list(range(1, 141)) + [150] * 30, 4, [7.9, 70, 132.1, 140]),
        (list(range(1, 61)), 3, [5, 30.5, 56]),
    ],
)
def test_harrells_knots_avoid_a_heap_and_the_ends_of_a_small_sample(x, k, knots):
    data = pd.DataFrame({"x": x, "time": 1, "status": 1})
    close(basis(f"rcs(x, {k})", data, x=x), basis(f"rcs(x, {knots})", data, x=x))


@r_cases("penalties", "matched")
def test_a_conditional_logit(case):
    kidney = sf.datasets.load("kidney")
    for time in ("76L", "nrow(kidney)", "length(status)"):
        close(sf.CoxPH(case["formula"].replace("76L", time), kidney, ties="exact").fit().params, case["params"], 1e-6)


def test_rep_gives_knots(veteran):
    close(basis("I(karno > sum(rep(c(10, 5), times=2, each=2)))", veteran, karno=[60, 61]), np.array([0, 1]))
