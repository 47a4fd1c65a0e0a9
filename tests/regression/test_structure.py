"""The shape that keeps the results and the models readable."""

import inspect

import pytest
from loading.fits import FITS, fitted

import survformula as sf
from survformula.formula.frame import ROW_OPTIONS

MODELS = [name for name in sf.__all__ if hasattr(getattr(sf, name), "fit")]


@pytest.mark.filterwarnings("ignore::survformula.SurvivalWarning")
@pytest.mark.parametrize("name", FITS)
def test_results_are_flat(name):
    kind = type(fitted(name))
    assert sum(base.__module__.startswith("survformula") for base in kind.__mro__[1:]) <= 3
    assert not hasattr(kind, "__getattr__")


@pytest.mark.parametrize("name", [*MODELS, "logrank_test", "rank_baselines", "descriptive_table"])
def test_the_options_of_every_model_are_named(name):
    assert set(ROW_OPTIONS) <= set(inspect.signature(getattr(sf, name)).parameters)


def test_a_fit_without_a_frailty_refuses_its_members(rows):
    res = sf.CoxPH("Surv(time, event) ~ x", rows).fit()
    assert not hasattr(res, "theta")
    with pytest.raises(ValueError, match=r"test_frailty\(\) belongs to a fit with frailty"):
        res.test_frailty()
