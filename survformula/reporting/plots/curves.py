"""Survival, hazard and cumulative hazard curves."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survformula._typing import Array, Level

from . import canvas

AXIS_LABELS = {
    "survival": "Survival probability",
    "failure": "Risk",
    "cumhaz": "Cumulative hazard",
    "hazard": "Hazard",
    "loglog": "log(\u2212log survival)",
}
_OF_STATES = {"incidence": "Cumulative incidence", "probability": "Probability"}
_MOST_MASSES = 6  # beyond so many groups, a plot gives the range of their masses at time 0


def finish(ax: Axes, kind: str, title: str = "", per: float = 1) -> None:
    """Label the axes, set their range, and add the legend."""
    name = (AXIS_LABELS | _OF_STATES)[kind]
    ax.set(xlabel="Time", ylabel=name if per == 1 else f"{name} per {per:,g}")
    if kind == "loglog":
        ax.set(xscale="log", xlabel="Time (log scale)")
    elif kind != "survival":
        canvas.include(ax, 0, stops_at=0)
    elif ax.dataLim.y0 < 0.4:  # the curves of a rare event would be flat on the whole scale
        canvas.include(ax, 0, 1, stops_at=0)
    canvas.legend(ax, title, crowded=kind == "survival" and ax.dataLim.y0 >= 0.4)


def axes_for_groups(ax: Axes | None, n_groups: int, with_numbers_at_risk: bool) -> Axes:
    """Return the user's axes, or new ones with room for a legend and for `numbers_at_risk`."""
    extra_height = 0.3 + 0.19 * n_groups if with_numbers_at_risk else 0.0
    return canvas.axes(ax, canvas.size_for(n_groups, extra_height))


def kaplan_meier(
    ax: Axes, table: pd.DataFrame, labels: pd.Index, kind: str, origin: float, ci: bool, censor_marks: bool
) -> None:
    """Draw a table of ``group``, ``time``, ``y``, ``lower``, ``upper`` and ``n_censored``."""
    is_cumulative = kind in ("survival", "failure", "cumhaz")
    at_origin = 1.0 if kind == "survival" else 0.0
    for k, label in enumerate(labels):
        rows = table[table.group == label]
        points = rows[["time", "y", "lower", "upper"]].to_numpy(dtype=float)
        if is_cumulative:
            points = np.vstack([[origin, at_origin, at_origin, at_origin], points])
        time, y, lower, upper = points.T
        canvas.curve(ax, time, y, (lower, upper) if ci else None, k, label, steps=kind != "hazard")
        if censor_marks and is_cumulative:
            marked = rows[rows.n_censored > 0]
            ax.plot(marked.time, marked.y, "|", color=canvas.colour(k), markersize=5, markeredgewidth=0.7)
    if kind == "hazard":
        _add_to_title(ax, _masses_at_zero(table, "Not in the smoothed hazard"))


def _masses_at_zero(table: pd.DataFrame, lead: str) -> list[str]:
    """Return lines that state each group's ``mass_at_zero`` and ``share_at_zero``, unless there is none.

    A probability has no place on an axis of rates.
    """
    groups = table.drop_duplicates("group")
    mass, share = groups.mass_at_zero, groups.share_at_zero
    if not mass.any():
        return []
    heading = f"{lead}: events at time 0"
    if len(groups) > _MOST_MASSES:
        risks, shares = (f"{_percent(values.min())} to {_percent(values.max())}" for values in (mass, share))
        return [heading, f"by group, risk {risks}; {shares} of all events"]
    names = [f"{canvas.literal(label, 40)}: " if len(groups) > 1 else "" for label in groups.group]
    texts = [f"risk {_percent(p)}; {_percent(s)} of all events" for p, s in zip(mass, share, strict=True)]
    return [heading, *(name + text for name, text in zip(names, texts, strict=True))]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _add_to_title(ax: Axes, lines: list[str]) -> None:
    """Keep what is there, which may describe curves that were drawn earlier."""
    if lines:
        ax.set_title("\n".join(filter(None, [ax.get_title(), *lines])), fontsize=9)


def tick_times(ax: Axes) -> list[float]:
    """Return the ticks of the time axis that lie within follow-up."""
    low, high = ax.get_xlim()
    return [tick for tick in ax.get_xticks() if max(low, ax.dataLim.x0) <= tick <= high]


def numbers_at_risk(ax: Axes, table: pd.DataFrame, labels: pd.Index) -> None:
    """Write a table of ``group``, ``time`` and ``n_risk`` under the axis, and put the ticks at its times."""

    def write(text: str, x: float, shift: tuple[int, int], in_margin: bool, **style: str) -> None:
        coordinates = ("axes fraction" if in_margin else "data", "axes fraction")
        note = ax.annotate(text, (x, 0), shift, xycoords=coordinates, textcoords="offset points", annotation_clip=False)
        note.set(va="top", ha="right" if in_margin else "center", fontsize=9, **style)

    ax.set_xticks(table.time[table.group == labels[0]])
    write(
        "Weighted number at risk" if table.attrs.get("weighted") else "Number at risk",
        0,
        (-14, -38),
        in_margin=True,
        weight="bold",
    )
    for k, label in enumerate(labels):
        depth = -52 - 13 * k
        write(canvas.literal(label), 0, (-14, depth), in_margin=True, color=canvas.colour(k))
        for time, n in table.loc[table.group == label, ["time", "n_risk"]].to_numpy():
            write(_count_text(n), time, (0, depth), in_margin=False)


def _count_text(n: float) -> str:
    """Write a number at risk; a sum of weights may run to billions."""
    return f"{n:,.0f}" if n < 1e6 else f"{n:.1e}".replace("e+0", "e").replace("e+", "e")


def life_table(table: pd.DataFrame, title: str, kind: str, ci: bool, per: float, ax: Axes | None) -> Axes:
    """Draw a life table; the open-ended interval has no place on the axis."""
    ax = canvas.axes(ax, canvas.size_for(table.group.nunique()))
    for k, (label, rows) in enumerate(table[np.isfinite(table.stop)].groupby("group", sort=False)):
        if kind != "hazard":
            at_origin = np.ones(3) if kind == "survival" else np.zeros(3)
            y, lower, upper = np.vstack([at_origin, rows[[kind, "lower", "upper"]]]).T
        else:
            hazards = rows[["hazard", "hazard_lower", "hazard_upper"]].to_numpy()
            y, lower, upper = np.vstack([hazards, hazards[-1]]).T
        canvas.curve(ax, np.append(0, rows.stop), y, (lower, upper) if ci else None, k, label, steps=kind == "hazard")
    finish(ax, kind, title, per)
    return ax


def mean_cumulative(table: pd.DataFrame, title: str, origin: float, ci: bool, ax: Axes | None) -> Axes:
    """Draw a table of ``group``, ``time``, ``estimate``, ``lower`` and ``upper``."""
    ax = canvas.axes(ax, canvas.size_for(table.group.nunique()))
    for k, (label, rows) in enumerate(table.groupby("group", sort=False)):
        time, y, lower, upper = np.vstack([[origin, 0, 0, 0], rows[["time", "estimate", "lower", "upper"]]]).T
        canvas.curve(ax, time, y, (lower, upper) if ci else None, k, label)
    finish(ax, "cumhaz", title)
    ax.set_ylabel("Mean number of events")
    return ax


def predictions(
    time: Array, curves: Array, limits: tuple[Array, Array] | None, labels: Sequence[Level], kind: str, steps: bool,
    ax: Axes | None,
) -> Axes:  # fmt: skip
    """Draw a curve for each row of ``curves``."""
    ax = canvas.axes(ax, canvas.size_for(len(labels)))
    for k, (label, y) in enumerate(zip(labels, curves, strict=True)):
        canvas.curve(ax, time, y, None if limits is None else (limits[0][k], limits[1][k]), k, label, steps)
        if kind == "hazard" and steps and time[0] == 0:  # a period without width would hardly show
            ax.plot(0, y[0], "o", color=canvas.colour(k), markersize=5)
    finish(ax, kind)
    return ax


class FittedCurve(NamedTuple):
    """A group's fitted survival or hazard. A hazard leaves out any mass that the fit has at time 0."""

    label: Level
    time: Array
    y: Array
    steps: bool
    has_mass_at_zero: bool = False


def fit_over_data(
    table: pd.DataFrame, fitted: Sequence[FittedCurve], kind: str, title: str, ci: bool, ax: Axes | None
) -> Axes:
    """Draw each group's own curve, from a table as for `kaplan_meier`, as a thin line, and its fit as a thick one."""
    ax = canvas.axes(ax, canvas.size_for(len(fitted)))
    for k, fit in enumerate(fitted):
        points = table.loc[table.group == fit.label, ["time", "y", "lower", "upper"]].to_numpy(dtype=float)
        if kind == "survival":
            points = np.vstack([[0, 1, 1, 1], points])
        time, y, lower, upper = points.T
        canvas.curve(ax, time, y, (lower, upper) if ci else None, k, steps=kind == "survival")
        ax.lines[-1].set(linewidth=0.7, linestyle="-")
        canvas.curve(ax, fit.time, fit.y, None, k, fit.label, fit.steps)
        ax.lines[-1].set(linewidth=2, linestyle="--")
    finish(ax, kind, title)
    ax.set_title(f"Fitted (dashed) and {'Kaplan-Meier' if kind == 'survival' else 'smoothed hazard'}", fontsize=10)
    if kind == "hazard":
        is_in_neither = any(fit.has_mass_at_zero for fit in fitted)
        _add_to_title(ax, _masses_at_zero(table, "In neither curve" if is_in_neither else "In the fitted curve alone"))
    return ax


def with_gaps(curves: Mapping[str, tuple[Array, Array, Array]], ax: Axes | None) -> Axes:
    """Draw curves that go from one height to the next somewhere from each left end to its right end."""
    ax = canvas.axes(ax, canvas.size_for(len(curves)))
    ends = np.concatenate([each for left, right, _ in curves.values() for each in (left, right)])
    edge = 1.05 * ends[np.isfinite(ends)].max()  # stands for infinity
    for k, (label, (left, right, heights)) in enumerate(curves.items()):
        right, before, after = np.minimum(right, edge), heights[:-1], heights[1:]
        x = np.append(0, np.column_stack([left, left, right]))
        y = np.append(heights[0], np.column_stack([before, np.where(left == right, after, np.nan), after]))
        canvas.curve(ax, x, y, None, k, label, steps=False)
        wide = left < right
        boxes = ax.bar(
            left[wide], (after - before)[wide], (right - left)[wide], before[wide], align="edge",
            color=canvas.colour(k), edgecolor=canvas.colour(k), alpha=0.25, linewidth=0.6,
        )  # fmt: skip
        for box in boxes:
            box.sticky_edges.y.clear()
    ax.set_title("In a box, the data do not say where the curve runs", fontsize=10)
    return ax
