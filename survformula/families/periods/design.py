"""The edges of the periods, their factor ``interval``, and a design with that factor which needs no row to be split."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survformula._errors import DataError, count_of, warn
from survformula._typing import Array
from survformula.formula.cuts import Intervals, quantile_cuts, snapped
from survformula.formula.design.coding import MOST_LEVELS, Coding, as_numbers, factor_coding, is_categorical
from survformula.formula.design.encoding import covariate_terms, learn_codings, single_strata
from survformula.formula.design.layout import Design, Term, lay_out
from survformula.formula.frame import Frame
from survformula.formula.variables.factors import Factor, as_factor
from survformula.formula.variables.tables import Table

from .tabulated import Tabulation

INTERVAL = "interval"
Product = list[tuple[str, bool]]


@dataclass
class PeriodDesign:
    """In period ``k``, column ``j`` of ``whole`` is column ``column[j]`` of ``rows`` times ``contrast[k, j]``.

    The first ``n_varying`` columns of ``rows`` are those that some term makes depend on the period.
    """

    whole: Design
    rows: Design
    coded: dict[str, Array]
    column: Array
    contrast: Array
    n_varying: int
    is_baseline: Array
    interval: str  # the term that gives each period its baseline


def period_design(frame: Frame, intervals: Intervals) -> PeriodDesign:
    """Add ``interval``, and its interaction with any strata, to the terms."""
    edges = intervals.edges
    if len(edges) - 1 > MOST_LEVELS:
        raise DataError(f"There are {len(edges) - 1:,} periods, and the limit is {MOST_LEVELS:,}. Pass fewer cuts=.")
    of_period, values = _period_codings(frame, intervals.labels)
    own, strata = covariate_terms(frame), single_strata(frame)
    written = [term for term in own if len(term) == 1 and term[0] in of_period and of_period[term[0]].levels]
    interval = next((term for term in written if len(of_period[term[0]].levels or ()) == len(edges) - 1), (INTERVAL,))
    baseline = [(), interval] if frame.parsed.intercept else [interval]
    if strata:
        baseline += [strata, interval + strata]
    terms = sorted(baseline + [term for term in own if set(term) not in map(set, baseline)], key=len)
    codings, coded = learn_codings(frame, [tuple(name for name in term if name not in of_period) for term in terms])
    whole = lay_out(terms, codings | of_period)
    products = [product for term in whole.terms for product in term.products]
    rows, starts, n_varying = _row_design(products, codings)
    parts = [_factorised(product, whole.codings, values, starts) for product in products]
    is_baseline = np.array([tuple(term.variables) in baseline for term in whole.terms for _ in term.columns])
    column, contrast = np.concatenate([part[0] for part in parts]), np.hstack([part[1] for part in parts])
    return PeriodDesign(whole, rows, coded, column, contrast, n_varying, is_baseline, interval[0])


def _period_codings(frame: Frame, labels: list[str]) -> tuple[dict[str, Coding], dict[str, Array]]:
    """Evaluate the variables that are functions of ``interval``, with a row for each period."""
    periods = Table({INTERVAL: pd.Categorical(labels, labels)})
    values = {name: frame.expressions[name].learn(periods, frame.scope).value for name in frame.deferred}
    if values and INTERVAL in frame.table.names and not frame.table.column(INTERVAL).isin(labels).all():
        frame.notes.append(
            warn("In this formula 'interval' is the period, and not the data's column. To use that, rename it.")
        )
    codings, coded = {}, {}
    for name, value in (values | {INTERVAL: Factor(np.arange(len(labels)), list(labels))}).items():
        if len(value) < len(labels):
            raise DataError(f"{name} must have a value in every interval.")
        if is_categorical(value):
            codings[name], coded[name] = factor_coding(as_factor(value), name), as_factor(value).codes
        else:
            coded[name] = as_numbers(value, name)
            codings[name] = Coding(name, width=coded[name].size // len(labels))
    return codings, coded


def _row_design(products: list[Product], codings: dict[str, Coding]) -> tuple[Design, dict[tuple, int], int]:
    """Give columns to what each product has besides the period, and return where each such part starts."""
    parts = [tuple(factor for factor in product if factor[0] in codings) for product in products]
    varying = [part for part, product in zip(parts, products, strict=True) if len(part) < len(product)]
    design, starts, n_varying = Design(codings, [], []), {}, 0
    for part in dict.fromkeys([(), *varying, *parts]):
        starts[part] = len(design.names)
        design.names += [""] * math.prod(len(codings[name].suffixes(reduced)) for name, reduced in part)
        design.terms.append(Term([name for name, _ in part], [list(part)], starts[part], len(design.names)))
        n_varying = len(design.names) if not part or part in varying else n_varying
    return design, starts, n_varying


def _factorised(
    product: Product, codings: dict[str, Coding], of_period: dict[str, Array], starts: dict[tuple, int]
) -> tuple[Array, Array]:
    """Return, for each column of a product, the row design's column and the factor in each period that give it."""
    widths = [len(codings[name].suffixes(reduced)) for name, reduced in product]
    position = np.arange(math.prod(widths))
    column = np.full(len(position), starts[tuple(factor for factor in product if factor[0] not in of_period)])
    contrast, stride = np.ones((len(of_period[INTERVAL]), len(position))), 1
    for (name, reduced), width in zip(product, widths, strict=True):  # the first variable varies fastest
        position, own = np.divmod(position, max(width, 1))
        if name in of_period:
            contrast *= codings[name].columns(of_period[name], reduced)[:, own]
        else:
            column, stride = column + stride * own, stride * width
    return column, contrast


def period_edges(frame: Frame, link: str, cuts: Array | None, tabulation: Tabulation | None, right: bool) -> Array:
    """Return the edges from zero on, and fit the frame's outcome to them."""
    outcome = frame.outcome
    if cuts is None and not right:
        raise ValueError("right=False says on which side the cuts are closed, so it needs cuts=.")
    if cuts is not None and frame.timefix:
        outcome.stop = snapped(outcome.stop, cuts)
        if outcome.start is not None:
            outcome.start = snapped(outcome.start, cuts)
    if link != "log":
        return np.append(0, _ends_of_discrete_periods(frame, cuts, right))
    if tabulation:
        cuts = tabulation.checked_cuts(frame, cuts)
    if cuts is None:
        cuts = cuts_at_quantiles(outcome.stop[outcome.event], _frequencies(frame)[outcome.event], frame.notes)
    return np.concatenate([[0], cuts, [np.inf]])


def _frequencies(frame: Frame) -> Array:
    """Return how many subjects each row stands for."""
    return frame.weights.get("freq_weights", np.ones(len(frame.rows)))


def cuts_at_quantiles(times: Array, counts: Array, notes: list[str]) -> Array:
    """Choose cuts from the event times, and say so."""
    cuts = quantile_cuts(times, counts)
    listed = ", ".join(f"{cut:g}" for cut in cuts)
    notes.append(f"The cuts are at quantiles of the event times: [{listed}]. Pass cuts= to choose them.")
    return cuts


def _ends_of_discrete_periods(frame: Frame, cuts: Array | None, right: bool) -> Array:
    """Return the cuts, by default each event time. Follow-up ends at the last, so later events are censored."""
    outcome = frame.outcome
    if cuts is None:
        return np.unique(outcome.stop[outcome.event]) if outcome.event.any() else np.ones(1)
    if (late := outcome.event & (outcome.stop > cuts[-1] if right else outcome.stop >= cuts[-1])).any():
        events = count_of(_frequencies(frame)[late].sum(), "event")
        frame.notes.append(f"Follow-up ends at the last cut, {cuts[-1]:g}, which leaves out {events}.")
        outcome.event = outcome.event & ~late
    return cuts
