"""Rows that a discrete-time model sees for only a part of a period.

Of the ``N`` rows in a period, ``d`` fail and ``c`` are censored before its end. Each of those counts as ``s`` trials
without an event, so a model without covariates gives the period the risk::

    q = d / (N - (1 - s) c)          s = 0 for "drop", 1/2 for "half" (the actuarial rule), 1 for "whole"

A start-stop row that ends where another of its cluster begins is not censored: the later row has the period's trial.
A row that enters inside a period counts for all of it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survformula._errors import count_of, warn
from survformula._typing import Array
from survformula.formula.cuts import Intervals
from survformula.formula.sample import SurvivalData
from survformula.numerics.product_limit import ProductLimit, ratio
from survformula.numerics.risksets import RiskSets

TRIALS = {"drop": 0.0, "half": 0.5, "whole": 1.0}  # s
_IN_WORDS = {"drop": "for nothing", "half": "as half a trial", "whole": "as a whole trial"}
_TOLERATED_BIAS = 0.1  # as a share of a period's risk
_MOST_LISTED = 3


class Breaks(NamedTuple):
    """Where follow-up ends or begins inside a period.

    Where ``c`` rows of a cluster end without an event and ``e`` begin, ``min(c, e)`` go on. Nothing says which, so each
    that ends is censored by the share ``1 - e / c``, and each that begins is an entrant by ``1 - c / e``, or else by 0.
    """

    censored: Array  # that share of each row
    entering: Array
    n_continued: float
    is_ambiguous: bool  # somewhere c and e are positive and differ

    @classmethod
    def of(cls, data: SurvivalData, edges: Array) -> "Breaks":
        """Find the entries and censorings inside periods.

        Time 0 lies inside the first, but nobody enters late there.
        """
        ends = ~data.event & _is_inside(data.stop, edges)
        begins = (data.entry > 0) & _is_inside(data.entry, edges)
        censored, entering = ends.astype(float), begins.astype(float)
        if not (ends.any() and begins.any()):
            return cls(censored, entering, 0.0, False)
        end_cell, begin_cell, n_cells = _cells(data, ends, begins)
        c = np.bincount(end_cell, data.frequencies[ends], n_cells)
        e = np.bincount(begin_cell, data.frequencies[begins], n_cells)
        continued = np.minimum(c, e)
        censored[ends] = 1 - ratio(continued, c)[end_cell]
        entering[begins] = 1 - ratio(continued, e)[begin_cell]
        return cls(censored, entering, float(continued.sum()), bool(np.any((continued > 0) & (c != e))))


def _is_inside(times: Array, edges: Array) -> Array:
    return (times < edges[-1]) & ~np.isin(times, edges[1:])


def _cells(data: SurvivalData, ends: Array, begins: Array) -> tuple[Array, Array, int]:
    """Number the pairs of a cluster and a time. Return those of the ends, those of the beginnings, and their count."""
    cell, distinct = pd.factorize(np.append(data.stop[ends], data.entry[begins]))
    if data.cluster is not None:
        cluster = np.append(data.cluster[ends], data.cluster[begins]).astype(np.int64)
        cell, distinct = pd.factorize(cluster * len(distinct) + cell)
    return cell[: ends.sum()], cell[ends.sum() :], len(distinct)


def rule_in_words(partial: str) -> str:
    """Say what ``partial=`` does, for a summary."""
    return f"A row censored inside a period counts {_IN_WORDS[partial]} there (partial={partial!r})."


def notes_on_breaks(data: SurvivalData, intervals: Intervals, partial: str, totals: Array) -> list[str]:
    """Warn of what parts of periods do to the risks. ``totals`` has the events and survivors by stratum and period."""
    breaks = Breaks.of(data, intervals.edges)
    notes = [] if partial == "drop" else _notes_on_continuing(breaks) + _notes_on_the_end(data, intervals)
    if not (breaks.censored.any() or breaks.entering.any()):
        return notes
    events, survivors = totals
    # Censoring is judged with the entrants counted from the period's start, so that the two biases cannot cancel.
    backdated = _product_limit_risks(_with_entrants_backdated(data, intervals, breaks.entering), intervals, len(events))
    if partial == "drop":
        notes += _warn_of_dropping(ratio(events, events + survivors), backdated, intervals)
    if breaks.entering.any():
        exact = _product_limit_risks(_Spans.of(data), intervals, len(events))
        notes += _warn_of_entry(backdated, exact, intervals)
    return notes


def _notes_on_continuing(breaks: Breaks) -> list[str]:
    if not breaks.n_continued:
        return []
    taken = (
        f"Not taken as censored: {count_of(breaks.n_continued, 'row')} ending inside a period where another row "
        "begins (of the same cluster, if there are any)."
    )
    if not breaks.is_ambiguous:
        return [taken]
    doubt = "At some such times the numbers that end and begin differ, so it is not known which rows go on."
    return [warn(f"{taken} {doubt} Name the subjects with + cluster(id).")]


def _notes_on_the_end(data: SurvivalData, intervals: Intervals) -> list[str]:
    """Counting a part of a period gives it a finite risk, even if nobody was seen at its end."""
    last_time = data.stop.max()
    if not _is_inside(last_time, intervals.edges):
        return []
    label = intervals.labels[intervals.of(last_time)]
    return [f"Follow-up ends at {last_time:g}, inside {label}, so that period's risk leaves out any later events."]


def _warn_of_dropping(risk: Array, reference: Array, intervals: Intervals) -> list[str]:
    is_biased = risk > (1 + _TOLERATED_BIAS) * reference + 1e-12
    if not is_biased.any():
        return []
    message = (
        "Rows censored inside a period are left out of it while its events stay, which raises the risk by more than a "
        f"tenth{_listed(is_biased, risk, reference, intervals)}. Pass partial='half' for the actuarial rule, or use "
        "narrower periods or PiecewiseExpPoisson."
    )
    return [warn(message)]


def _warn_of_entry(risk: Array, reference: Array, intervals: Intervals) -> list[str]:
    is_biased = risk < (1 - _TOLERATED_BIAS) * reference - 1e-12
    if not is_biased.any():
        return []
    message = (
        "Rows that enter inside a period count for all of it, which lowers the risk by more than a tenth"
        f"{_listed(is_biased, risk, reference, intervals)}. Put cuts where rows enter, or use PiecewiseExpPoisson."
    )
    return [warn(message)]


def _listed(is_biased: Array, risk: Array, reference: Array, intervals: Intervals) -> str:
    """Name the first few biased periods, with the figures of the first stratum in which each is."""
    labels, periods = intervals.labels, np.flatnonzero(is_biased.any(axis=0))
    where = " in some stratum" if len(risk) > 1 else ""
    stratum = is_biased.argmax(axis=0)
    texts = [
        f"in {labels[k]} from {reference[stratum[k], k]:.3g} to {risk[stratum[k], k]:.3g}"
        for k in periods[:_MOST_LISTED]
    ]
    if len(periods) > _MOST_LISTED:
        texts.append(f"and in {len(periods) - _MOST_LISTED:,} more")
    return f"{where}: {', '.join(texts)}"


class _Spans(NamedTuple):
    """What a product-limit estimate needs of the rows."""

    start: Array | None
    stop: Array
    event: Array
    strata: Array | None
    weight: Array

    @classmethod
    def of(cls, data: SurvivalData) -> "_Spans":
        """Return the spans of the rows' follow-up."""
        return cls(data.start, data.stop, data.event, data.strata, data.total_weights)


def _with_entrants_backdated(data: SurvivalData, intervals: Intervals, entering: Array) -> _Spans:
    """Add, for each entrant, a span without an event from the start of the period to the entry."""
    late = np.flatnonzero(entering)
    if not len(late):
        return _Spans.of(data)
    entry = data.entry[late]
    period_start = intervals.edges[np.searchsorted(intervals.edges, entry) - 1]
    return _Spans(
        start=np.append(data.entry, period_start),
        stop=np.append(data.stop, entry),
        event=np.append(data.event, np.zeros(len(late), dtype=bool)),
        strata=None if data.strata is None else np.append(data.strata, data.strata[late]),
        weight=np.append(data.total_weights, data.total_weights[late] * entering[late]),
    )


def _product_limit_risks(spans: _Spans, intervals: Intervals, n_strata: int) -> Array:
    """Return, by stratum and period, one minus the product of ``1 - d / n`` over the period's event times."""
    curve = ProductLimit.of(RiskSets.of(spans.start, spans.stop, spans.event, spans.strata), spans.weight)
    survival = np.ones((n_strata, len(intervals.edges) - 1))
    np.multiply.at(survival, (curve.slots.stratum, intervals.of(curve.slots.time)), 1 - curve.hazard)
    return 1 - survival
