"""The package's errors and warnings, and helpers that word them."""

import difflib
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType

import numpy as np

from survformula._memory import memory_limit

_ALWAYS_FITS = 10**7  # bytes; importing the package takes many times more, so the limits need not be read
_is_quiet = ContextVar("is_quiet", default=False)
_MODEL_OPTIONS = ("ties", "weights", "freq_weights", "subset", "firth", "distribution", "cuts", "design")
_FOREIGN_OPTIONS = {
    "robust": " Use fit(cov_type='robust').",
    "vce": " Use fit(cov_type=...).",
    "cluster": " Add + cluster(id) to the formula.",
    "strata": " For a baseline in each, add + strata(x) to the formula. A survey's strata go in design=SurveyDesign().",
    **dict.fromkeys(("psu", "fpc", "svy", "ids"), " Use design=SurveyDesign(weights=, psu=, strata=)."),
    "offset": " Add + offset(x) to the formula.",
    "init": " Use fit(start_params=...).",
}


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that the model cannot do.

    Examples
    --------
    >>> import survformula as sf
    >>> try:
    ...     sf.CoxPH("time ~ age", sf.datasets.load("lung"))
    ... except sf.FormulaError as error:
    ...     print(error)
    The response must be Surv(time, event) or Surv(start, stop, event), not 'time'.
    """


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column and the fix.

    Examples
    --------
    >>> import survformula as sf
    >>> try:
    ...     sf.CoxPH("Surv(time, died) ~ x", {"time": [-1, 2], "died": [1, 1], "x": [0, 1]})
    ... except sf.DataError as error:
    ...     print(error)
    The time 'time' is negative in 1 row (at index 0). Correct them, or leave them out with subset=.
    """


class NoRowsError(DataError):
    """No row is left. That is no error for one partition of many, which passes on its counts."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.losses: Counter[str] = Counter()
        self.tallies: Counter[tuple[str, str]] = Counter()


class SurvivalWarning(UserWarning):
    """Something that affects how a result should be read.

    Examples
    --------
    >>> import survformula as sf
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = sf.CoxPH("Surv(time, status) ~ age^2", sf.datasets.load("lung"))
    >>> caught[0].category is sf.SurvivalWarning
    True
    """


class OptionError(TypeError, ValueError):
    """An unknown option: a TypeError to Python's habits, a ValueError to statsmodels'."""


class UndefinedError(ValueError, NotImplementedError):
    """A quantity that has no meaning for this model. The message names what does."""


class UndefinedAttribute(UndefinedError, AttributeError):
    """An `UndefinedError` of a property, so that ``hasattr`` and tools that probe results get their answer."""


def calling_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and how far up it is from our caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("survformula", "functools"):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def called_name() -> str:
    """Return the function or method of ours that the user called."""
    return sys._getframe(calling_frame()[1] - 2).f_code.co_name + "()"


def warn(message: str) -> str:
    """Warn at the user's own line, and return the message so that a summary can repeat it."""
    if not _is_quiet.get():
        warnings.warn(message, SurvivalWarning, stacklevel=calling_frame()[1])
    return message


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back our warnings about a fit that the user will not see, without touching the global filters."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return ``" Did you mean ...?"`` with the nearest known name, or nothing if none is near."""
    folded = {str(each).strip().lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(values: Collection[object], most: int = 8) -> str:
    """List a few values for a message."""
    shown = [repr(value.item() if isinstance(value, np.generic) else value) for value in islice(values, most)]
    return ", ".join(shown) + (f" and {len(values) - most:,} more" if len(values) > most else "")


def count_of(number: float, noun: str) -> str:
    """Return ``"1 row"`` or ``"2 rows"``."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def choose(option: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option}={value!r} is not one of {listing(choices, 20)}.{suggestion(value, choices)}")
    return value


def reject_unknown(given: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse the first name in ``given`` that is not in ``known``."""
    for name in given:
        if name not in known:
            options = f" Its options are {listing(known, 20)}." if known else ""
            raise OptionError(f"{owner} has no option {name!r}.{_advice(name, known)}{options}")


def _advice(option: str, known: Collection[str]) -> str:
    if option in _MODEL_OPTIONS and "cov_type" in known:
        return f" It belongs to the model, as in CoxPH(formula, data, {option}=...)."
    return _FOREIGN_OPTIONS.get(option) or suggestion(option, known)


def check_size(cells: float, what: str, remedy: str) -> None:
    """Refuse an array of ``cells`` doubles that would take over a third of the memory that this process may use."""
    size = 8 * cells
    if size > _ALWAYS_FITS and size > (limit := memory_limit()).size / 3:
        raise DataError(
            f"{what} would take {_in_units(size)}, more than a third of the "
            f"{_in_units(limit.size)} {limit.source}. {remedy}"
        )


def _in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
