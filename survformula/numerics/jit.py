"""How the kernels are compiled. Numba is imported when the first of them is called."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Generic, TypeVar

from survformula._caching import cached_property

_Result = TypeVar("_Result")
FEW_ROWS = 2000  # below this, NumPy is quick enough, and a first fit need not wait for the compiler
# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


class Compiled(Generic[_Result]):
    """Stands for Numba's dispatcher of a function, also where another kernel calls it."""

    def __init__(self, function: Callable[..., _Result], is_cached: bool = False, **options: object) -> None:
        update_wrapper(self, function)
        self.py_func, self.targetoptions, self._is_cached = function, _OPTIONS | options, is_cached

    @cached_property
    def dispatcher(self) -> Callable[..., _Result]:
        """Numba's own object."""
        import numba

        from .kernel_cache import KernelCache

        njit: Callable[..., Callable] = numba.njit  # whose own annotations leave out some of the options
        compiled = njit(**self.targetoptions)(self.py_func)
        if self._is_cached:  # This is all that cache=True does. Numba has no public way to give one function its own.
            vars(compiled)["_cache"] = KernelCache(compiled)
        return compiled

    @property
    def _numba_type_(self) -> object:
        """What Numba asks of a value that it does not know."""
        import numba

        return numba.typeof(self.dispatcher)

    def __call__(self, *arguments: object, **named: object) -> _Result:
        return self.dispatcher(*arguments, **named)


def kernel(function: Callable[..., _Result]) -> Compiled[_Result]:
    """Compile on first use, and cache the result on disk if there is anywhere to write it."""
    return Compiled(function, is_cached=True, nogil=True)


def helper(function: Callable[..., _Result]) -> Compiled[_Result]:
    """Mark a function that kernels alone call. It compiles sooner, without an entry from Python."""
    return Compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., _Result]) -> Compiled[_Result]:
    """Mark a `helper` that is short or has one caller. Pasted in there, it is optimised once and not at each level."""
    return Compiled(function, inline="always")
