"""Numba's cache on disk, made safe to rely on.

Numba judges a cached kernel by its own file alone, though the machine code holds every kernel and constant that it
uses. It also trusts what it reads, and lets an error in reading or writing end the call. Here an entry carries a
`fingerprint` of all that went into it and a checksum, and whatever goes wrong costs a compilation.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

from .jit import Compiled

_BUILT_INTO_NUMBA = ("numpy", "numba", "math", "cmath")  # an entry already names Numba's version


def fingerprint(kernel: object) -> str:
    """Digest a kernel's code and options, and those of all that it uses, as they are in memory."""
    return hashlib.sha256("\n".join(_described(kernel, names=(), seen=set())).encode()).hexdigest()


def _described(value: object, names: tuple[str, ...], seen: set[object]) -> Iterator[str]:
    """Describe a value in words that are the same in every process. A module is its members among ``names``."""
    if isinstance(value, Dispatcher | Compiled):
        yield from _described((value.targetoptions, value.py_func), names, seen)
    elif isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen and value.__module__.partition(".")[0] not in _BUILT_INTO_NUMBA:
            seen.add(value)
            yield from _function_described(value, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if (value, names) not in seen and value.__name__.partition(".")[0] not in _BUILT_INTO_NUMBA:
            seen.add((value, names))
            yield from _described({name: vars(value)[name] for name in names if name in vars(value)}, names, seen)
    elif isinstance(value, CodeType):
        yield from _described((value.co_code, value.co_names, value.co_varnames, value.co_consts), names, seen)
    elif isinstance(value, dict | tuple | list):
        yield f"{type(value).__name__} of {len(value)}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _described(item, names, seen)
    else:
        yield _constant_described(value)


def _function_described(function: FunctionType, seen: set[object]) -> Iterator[str]:
    """Describe a function's code, its defaults, and the outer variables that it reads."""
    names = _names_in(function.__code__)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return _described((function.__code__, function.__defaults__, enclosed, used), names, seen)


def _names_in(code: CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that code names, with those of its comprehensions and inner functions."""
    inner = [name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each)]
    return (*code.co_names, *inner)


def _constant_described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, set | frozenset):
        return repr(sorted(map(repr, value)))
    if isinstance(value, type):  # a named tuple is its fields
        return repr((value, getattr(value, "_fields", None), getattr(value, "_field_defaults", None)))
    return getattr(value, "__name__", None) or repr(value)  # the repr of a callable may hold its address


class _CheckedFiles(IndexDataCacheFile):
    """Numba's index and data files.

    Data files are numbered, and the index is written first. So after a full disk, or a race, the index may point at
    code from another version or for other types. Each data file therefore says what it is for.
    """

    def save(self, key: object, data: object) -> None:
        """Write an entry."""
        payload = dumps(data)
        super().save(key, (self._source_stamp, key, hashlib.sha256(payload).digest(), payload))

    def load(self, key: object) -> object:
        """Return an entry, or None unless it is whole and is the one asked for."""
        if (entry := super().load(key)) is None:
            return None
        *label, payload = entry
        return pickle.loads(payload) if label == [self._source_stamp, key, hashlib.sha256(payload).digest()] else None

    def _load_index(self) -> dict:
        """Take a damaged index as empty, so that the next entry replaces it."""
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


class _CheckedCache(FunctionCache):
    """Numba's cache of one kernel, in `_CheckedFiles`."""

    def __init__(self, kernel: Dispatcher) -> None:
        super().__init__(kernel.py_func)
        stamp = self._impl.locator.get_source_stamp(), fingerprint(kernel)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)


class KernelCache(NullCache):
    """What a kernel asks for its machine code. Nothing is read before the first call, so importing costs nothing.

    Unpickling damaged bytes can raise any exception, which is why all are suppressed. Numba holds its compiler's lock
    around both methods.
    """

    def __init__(self, kernel: Callable) -> None:
        self._kernel = kernel
        self._opened: _CheckedCache | None = None

    def _on_disk(self) -> _CheckedCache:
        """Return the cache. This raises if there is nowhere to write it."""
        if self._opened is None:
            self._opened = _CheckedCache(self._kernel)  # type: ignore[arg-type]
        return self._opened

    @property
    def cache_path(self) -> str | None:
        """The folder of the files, if there is one."""
        with suppress(Exception):
            return self._on_disk().cache_path
        return None

    def load_overload(self, sig: object, target_context: object) -> object:
        """Return the compiled code for these types, or None to have it compiled."""
        with suppress(Exception):
            return self._on_disk().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, cres: object) -> None:
        """Keep compiled code, if the disk allows."""
        with suppress(Exception):
            self._on_disk().save_overload(sig, cres)

    def flush(self) -> None:
        """Forget every entry, as ``recompile`` asks."""
        with suppress(Exception):
            self._on_disk().flush()
