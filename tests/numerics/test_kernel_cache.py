"""Kernels in files of their own, loaded afresh as a new process would."""

import errno
import importlib
import os
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from survformula.families.cox import fused_refit
from survformula.numerics.kernel_cache import fingerprint

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
CALLED = """
from survformula.numerics.jit import {mark}
SHIFT, FACTOR = {shift}, {factor}
@{mark}
def scaled(x):
    return x {sign} FACTOR
"""
CALLER = """
import called
from called import SHIFT
from survformula.numerics.jit import kernel
@kernel
def outer(x):
    return called.scaled(x) + SHIFT
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that gives the caller's value at 10, and whether its code came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "caller.py").write_text(CALLER)

    def run(mark="inlined", shift=1, factor=2, sign="*"):
        (tmp_path / "called.py").write_text(CALLED.format(mark=mark, shift=shift, factor=factor, sign=sign))
        importlib.invalidate_caches()
        outer = importlib.import_module("caller").outer
        try:
            return outer(10), bool(outer.dispatcher.stats.cache_hits)
        finally:
            del sys.modules["caller"], sys.modules["called"]

    return run


@pytest.mark.parametrize("mark", ["kernel", "helper", "inlined"])
@pytest.mark.parametrize(("change", "want"), [({"shift": 5}, 25), ({"factor": 3}, 31), ({"sign": "-"}, 9)])
def test_a_change_in_another_file_rebuilds_the_caller(run, mark, change, want):
    assert [run(mark), run(mark)] == [(21, False), (21, True)]
    assert [run(mark, **change), run(mark, **change)] == [(want, False), (want, True)]


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0xFF
    path.write_bytes(data)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "garbage": lambda path: path.write_bytes(bytes(range(256))),
    "one byte": flip_a_byte,
    "missing": lambda path: path.unlink(),
}


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_costs_one_compilation(run, tmp_path, files, damage):
    run()
    [path] = tmp_path.rglob(files)
    DAMAGE[damage](path)
    assert [run(), run()] == [(21, False), (21, True)]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced(run, tmp_path, files):
    run()
    [path] = tmp_path.rglob(files)
    path.unlink()
    path.mkdir()
    assert run() == (21, False)


def test_a_disk_that_fills_after_the_index_does_not_revive_old_code(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run()
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [run(factor=3), run(factor=3)] == [(31, False), (31, False)]


def test_the_bootstrap_depends_on_constants_of_other_files(monkeypatch):
    before = fingerprint(fused_refit._newton)
    monkeypatch.setattr("survformula.families.cox.likelihood._NEAR_UNDERFLOW", 1e-100)
    assert fingerprint(fused_refit._newton) != before


@pytest.mark.slow
def test_every_fingerprint_is_the_same_in_another_process():
    code = (
        "import sys, survformula.loading.load; from survformula.numerics.kernel_cache import Compiled, fingerprint\n"
        "modules = [module for name, module in sorted(sys.modules.items()) if name.startswith('survformula')]\n"
        "print([fingerprint(f) for m in modules for f in vars(m).values() if isinstance(f, Compiled)])"
    )
    one, other = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert one == other and len(one) > 1000
