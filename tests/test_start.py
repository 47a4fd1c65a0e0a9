import subprocess
import sys
import time

import pytest

import survformula as sf
from survformula import _progress


def test_nothing_is_imported_before_it_is_needed():
    code = (
        "import sys, survformula as sf; "
        "sf.CoxPH('Surv(time, status) ~ age', sf.datasets.load('lung')); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "xarray", "matplotlib", "survformula.families.additive", "survformula.workflow"}


def test_every_public_name_can_be_found():
    assert all(getattr(sf, name) and name in dir(sf) for name in sf.__all__)
    with pytest.raises(AttributeError, match="no attribute 'Cox'"):
        sf.Cox  # noqa: B018


def test_a_long_task_shows_progress_and_clears_it(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_is_watched", lambda: True)
    shown = ""
    with _progress.progress("Outer"), _progress.progress("Inner"):
        while not shown:
            time.sleep(0.01)
            shown = capsys.readouterr().err
    assert shown.startswith("\rOuter: ") and capsys.readouterr().err.endswith(" \r")


def test_listing_the_package_fills_its_namespace(monkeypatch):
    monkeypatch.delitem(vars(sf), "FineGray", raising=False)
    assert set(dir(sf)) <= set(vars(sf)) and "FineGray" in vars(sf)
