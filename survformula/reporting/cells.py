"""Numbers as the cells of a table. A cell is text, and remembers its numbers for a spreadsheet."""

import numpy as np


class Number(str):
    """A printed number, with its ``value`` in full."""

    value: float

    @classmethod
    def of(cls, text: str, value: float) -> "Number":
        """Join a number's text to its value."""
        cell = cls(text)
        cell.value = float(value)
        return cell


class Interval(str):
    """A printed estimate with its limits, whose ``parts`` are those three."""

    parts: tuple[Number, ...]

    @classmethod
    def of(cls, text: str, *parts: Number) -> "Interval":
        """Join the text to its parts."""
        cell = cls(text)
        cell.parts = parts
        return cell

    @classmethod
    def between(cls, estimate: Number, lower: Number, upper: Number) -> "Interval":
        """Write an estimate and its limits."""
        limits = "no limits" if np.isnan(lower.value) else f"{lower} to {upper}"
        return cls.of(f"{estimate} ({limits})", estimate, lower, upper)


def fixed(value: float, digits: int = 0) -> Number:
    """Format with so many decimals, and commas between the thousands."""
    return Number.of("." if np.isnan(value) else f"{value:z,.{digits}f}", value)


def number(value: float, digits: int = 4) -> Number:
    """Format with fixed decimals, unless that would hide the number or run very long."""
    if not np.isfinite(value):
        return Number.of("." if np.isnan(value) else str(value), value)
    is_plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return Number.of(f"{value:.{digits}f}" if is_plain else f"{value:.2e}", value)


def statistic_text(value: float) -> Number:
    """Format a z or chi-square statistic."""
    return Number.of("." if np.isnan(value) else f"{value:.2f}", value)


class Bound(float):
    """A p-value that is known to lie below this, as when no replicate reaches zero."""


def pvalue_text(value: float) -> Number:
    """Format a p-value; a small one is never printed as zero, and a `Bound` is rounded up."""
    if isinstance(value, Bound) and value > 0.001:
        return Number.of(f"<{np.ceil(round(1000 * value, 9)) / 1000:.3f}", value)
    is_small = value < 0.001 or isinstance(value, Bound)
    return Number.of("." if np.isnan(value) else "<0.001" if is_small else f"{value:.3f}", value)


def ratio_text(estimate: float, lower: float, upper: float) -> str:
    """Write a ratio with its limits, with more decimals where two would hide the interval or the ratio."""
    if np.isnan(estimate):
        return "not estimable"
    digits = 2 if not (upper - lower < 0.05 or 0 < estimate < 0.05) else 3 if upper - lower > 0.005 else 4

    def part(value: float) -> Number:
        is_plain = value == 0 or 10.0**-digits < abs(value) < 1e4
        return Number.of(f"{value:.{digits}f}" if is_plain else f"{value:.2g}", value)

    return Interval.between(part(estimate), part(lower), part(upper))


def interval_text(estimate: float, lower: float, upper: float) -> str:
    """Write an estimate that is no ratio with its limits."""
    if np.isnan(estimate):
        return "not estimable"
    return Interval.between(number(estimate), number(lower), number(upper))


def limit_headings(alpha: float) -> list[str]:
    """Return the headings of the two columns of limits, as Stata writes them."""
    return [f"[{100 * (1 - alpha):g}% conf.", "interval]"]


def with_limits(heading: str, alpha: float) -> str:
    """Return the heading of a column of `Interval`."""
    return f"{heading} ({100 * (1 - alpha):g}% CI)"
