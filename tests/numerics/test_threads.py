import multiprocessing
import os
import threading

import pytest
from helpers import close, cohort

import survformula as sf
from survformula._caching import cached_property
from survformula.numerics import threads
from survformula.numerics.threads import over_rows, single_threaded_blas


@pytest.mark.parametrize("model", [sf.CoxPH, sf.AalenAdditive, sf.AFT, sf.PiecewiseExpPoisson, sf.SharedFrailty])
@pytest.mark.parametrize("response", ["Surv(time, event)", "Surv(start, time, event)"])
@pytest.mark.parametrize("terms", ["x + f + strata(site)", "z"])
@pytest.mark.filterwarnings("ignore:Estimation s")
def test_sharing_out_the_rows_changes_nothing(model, response, terms, monkeypatch):
    formula, data = f"{response} ~ {terms} + cluster(family)", cohort(n=300)
    whole = model(formula, data).fit()
    concordance = whole.concordance()
    monkeypatch.setattr(threads, "LEAST_ROWS", 3)
    monkeypatch.setattr(threads, "n_cores", lambda: 5)
    for module in ("linalg", "risksets", "sorting"):  # the kernels for many rows
        monkeypatch.setattr(f"survformula.numerics.{module}.FEW_ROWS", 0)
    monkeypatch.setattr("survformula.families.additive.sweeps._CELLS_PER_BLOCK", 0)
    shared = model(formula, data).fit()
    close([*shared.params, *shared.bse, *shared.concordance()], [*whole.params, *whole.bse, *concordance], 1e-6)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_while_another_thread_computes(rows):
    started, forked = threading.Event(), threading.Event()

    class Slow:
        @cached_property
        def value(self):
            with single_threaded_blas:
                over_rows(lambda part: None, 4, least_rows=2)
                return started.set() or forked.wait()

    def in_child():
        forked.set()
        assert Slow().value and sf.CoxPH("Surv(time, event) ~ x", rows).fit().converged

    sf.CoxPH("Surv(time, event) ~ x", rows).fit()
    thread = threading.Thread(target=lambda: Slow().value)
    thread.start()
    started.wait()
    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    forked.set()
    thread.join()
    child.join(60)
    assert child.exitcode == 0
