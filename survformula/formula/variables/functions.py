"""R's everyday functions: those of each row, the summaries, and the ones that make constants."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from survformula._errors import FormulaError, check_size
from survformula._typing import Array, Numbers, UserObject

from .dates import alike, in_days, is_temporal, kind_of
from .factors import as_factor, r_text
from .gaps import filled, take, with_missing
from .operators import counted, truth
from .traits import formula_function

_TRUTHS = {"TRUE": 1.0, "true": 1.0, "True": 1.0, "T": 1.0, "FALSE": 0.0, "false": 0.0, "False": 0.0, "F": 0.0}


# Of each row


@formula_function("factors")
def identity(x: UserObject) -> UserObject:
    """``I()``, and the special terms that pass their variable on."""
    return x


def of_numbers(function: np.ufunc) -> Callable[[UserObject], UserObject]:
    """Return a NumPy function that counts TRUE as 1, where NumPy itself would answer in half precision."""

    @formula_function("numbers")
    def compute(x: UserObject) -> UserObject:
        return function(counted(x))

    return compute


@formula_function("numbers")
def log(x: UserObject, base: float = math.e) -> UserObject:
    """R's ``log``."""
    return np.log(counted(x)) / np.log(base)


@formula_function("numbers")
def rounded(x: UserObject, digits: int = 0) -> UserObject:
    """R's ``round``: the nearer of the two decimals around the stored number, and the even one if neither is.

    So 0.15, which is stored as a little less, goes to 0.1. NumPy rounds ten times it, and gives 0.2.
    """
    if digits <= 0 or np.asarray(x).dtype.kind != "f":
        return np.round(counted(x), int(digits))
    scale = 10.0**digits
    whole = np.floor(x * scale)
    below, above = whole / scale, np.ceil(x * scale) / scale
    goes_down = (x - below < above - x) | ((x - below == above - x) & (whole % 2 == 0))
    return np.where(goes_down, below, above)[()]


@formula_function("values", sees_gaps=True)
def if_else(test: UserObject, yes: UserObject, no: UserObject) -> UserObject:
    """R's ``ifelse``. A row is missing if its test is, or the branch that it takes."""
    is_true, is_unknown = truth(test)
    (if_true, true_is_missing), (if_false, false_is_missing) = _filled_alike(yes, no)
    is_missing = is_unknown | np.where(is_true, true_is_missing, false_is_missing)
    return with_missing(np.where(is_true, if_true, if_false), is_missing)


@formula_function("values", sees_gaps=True)
def first_true(condlist: Sequence[UserObject], choicelist: Sequence[UserObject], default: UserObject = 0) -> UserObject:
    """NumPy's ``select``, as nested ``ifelse``."""
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = if_else(test, choice, default)
    return default


def _filled_alike(*operands: UserObject) -> list[tuple[Array, Array]]:
    """Return `filled` operands that NumPy can choose among. One that is missing throughout takes another's type."""
    parts = [filled(each) for each in alike(*operands)]
    known = [values for values, is_missing in parts if not is_missing.all()]
    if not known:
        return [(np.full(values.shape, np.nan), is_missing) for values, is_missing in parts]
    stand_in = np.asarray(np.nan) if known[0].dtype.kind in "biuf" else known[0].ravel()[:1].reshape(())
    parts = [(stand_in if is_missing.all() else values, is_missing) for values, is_missing in parts]
    if any(values.dtype == object for values, _ in parts):
        return [(_as_objects(values), is_missing) for values, is_missing in parts]
    return parts


def _as_objects(values: Array) -> Array:
    """Return Python's objects. NumPy's own conversion would turn dates into integers."""
    return pd.Series(values.ravel()).to_numpy(dtype=object).reshape(values.shape)


def parallel(choose: np.ufunc) -> Callable[..., UserObject]:
    """Return R's ``pmin`` or ``pmax``."""

    @formula_function("values", sees_gaps=True)
    def extreme(*values: UserObject, na_rm: bool = False) -> UserObject:
        def of_two(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
            (a, a_is_missing), (b, b_is_missing) = first, second
            best = np.where(a_is_missing, b, np.where(b_is_missing, a, choose(a, b)))
            return best, a_is_missing & b_is_missing if na_rm else a_is_missing | b_is_missing

        return with_missing(*reduce(of_two, _filled_alike(*values)))

    return extreme


@formula_function("values", sees_gaps=True)
def is_na(x: UserObject) -> UserObject:
    """R's ``is.na``."""
    return pd.isna(x)


@formula_function("values", sees_gaps=True)
def is_finite(x: UserObject) -> UserObject:
    """R's ``is.finite``."""
    values, is_missing = filled(in_days(x))
    return ~is_missing if is_missing.all() else np.isfinite(values) & ~is_missing


@formula_function("values")
def xor(x: UserObject, y: UserObject) -> UserObject:
    """R's ``xor``."""
    (x_true, x_unknown), (y_true, y_unknown) = truth(x), truth(y)
    return with_missing(np.asarray(x_true != y_true), x_unknown | y_unknown)


@formula_function("values")
def as_logical(x: UserObject) -> UserObject:
    """R's ``as.logical``: of numbers, or of the words for true and false."""
    if np.ndim(x) and kind_of(x) == "text" and set(pd.unique(x)) <= set(_TRUTHS):
        x = pd.Series(x).astype(object).map(_TRUTHS)
    return np.asarray(in_days(x), dtype=float) != 0


@formula_function("values")
def as_character(x: UserObject) -> UserObject:
    """R's ``as.character``."""
    if not np.ndim(x):
        return r_text(x)
    factor = as_factor(x)
    return pd.Series(np.array([r_text(level) for level in factor.levels], dtype=object)[factor.codes], dtype=object)


@formula_function("numbers")
def cbind(*values: UserObject) -> Array:
    """R's ``cbind``."""
    return np.column_stack(values)


# Constants


@formula_function("values", summarises=True)
def combine(*values: UserObject) -> Array:
    """R's ``c``. Numbers among text become text, and ``NA`` stays missing."""
    parts = [np.ravel(value) for value in alike(*values) if value is not None]
    if not any(part.dtype.kind in "UO" for part in parts) or any(map(is_temporal, values)):
        return np.concatenate(parts) if parts else np.empty(0)
    return np.array([None if pd.isna(each) else r_text(each) for part in parts for each in part.tolist()], dtype=object)


@formula_function("numbers", summarises=True)
def sequence(start: Numbers = 1, to: Numbers = None, by: float | None = None, length_out: int | None = None) -> Array:
    """R's ``seq``, and ``start:to``."""
    if np.ndim(start) or np.ndim(to):
        raise FormulaError("a range such as 1:3 needs two numbers. An interaction a:b belongs outside the call.")
    if length_out is None:
        start, to = (1, start) if to is None else (start, to)
        by = by or (1 if to >= start else -1)
        length_out = math.floor((to - start) / by + 1e-10) + 1
    check_size(100 * length_out, f"A sequence of {length_out:,} numbers", "Compare with its ends instead.")
    return (
        np.linspace(start, to, length_out)
        if by is None and to is not None
        else start + (by or 1) * np.arange(length_out)
    )


# Summaries. A gap never reaches them, so na.rm= changes nothing.


def _known(*values: UserObject) -> pd.Series:
    column = pd.Series(combine(*values) if len(values) > 1 or np.ndim(values[0]) != 1 else values[0])
    return counted(take(column, column.notna().to_numpy()))


def of_all(name: str) -> Callable[..., UserObject]:
    """Return R's ``min``, ``max`` or ``sum``, which take any number of arguments."""

    @formula_function("values", summarises=True)
    def summary(*values: UserObject, na_rm: bool = True) -> UserObject:
        return getattr(_summarised(_known(*values)), name)()

    return summary


def of_one(name: str) -> Callable[..., UserObject]:
    """Return R's ``mean``, ``median``, ``sd`` or ``var``. The last two divide by n - 1."""

    @formula_function("values" if name in ("mean", "median") else "numbers", summarises=True)
    def summary(x: UserObject, *, na_rm: bool = True) -> UserObject:
        return getattr(_summarised(_known(x)), name)()

    return summary


def _summarised(column: pd.Series) -> pd.Series:
    """Return dates as they are, and all else as numbers."""
    return column if column.dtype.kind in "Mi" else in_days(column).astype(float)


@formula_function("numbers", summarises=True)
def quantile(x: UserObject, probs: UserObject = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> UserObject:
    """R's ``quantile``, of its default type 7."""
    return np.quantile(_known(x), probs)


@formula_function("values", summarises=True)
def repeat(x: UserObject, times: Numbers = 1, each: int = 1, length_out: int | None = None) -> Array:
    """R's ``rep``."""
    values, counts = np.atleast_1d(x), np.atleast_1d(times).astype(int)
    size = len(values) * int(each) * int(counts.max(initial=0)) if length_out is None else int(length_out)
    check_size(size if len(counts) == 1 else int(counts.sum()), "The result of rep()", "Ask for fewer values.")
    values = np.repeat(values, int(each))
    if length_out is not None:
        return np.resize(values, size)
    return np.tile(values, counts[0]) if len(counts) == 1 else np.repeat(values, counts)


@formula_function("values", sees_gaps=True, summarises=True)
def length(x: UserObject) -> int:
    """R's ``length`` of a vector, and ``nrow`` of a table."""
    return len(x)
