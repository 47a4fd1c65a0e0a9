"""``sf.descriptive_table``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Never

import numpy as np
import pandas as pd

from survformula._errors import DataError
from survformula._typing import Array, ColumnLike, Missing, Numbers, TableLike
from survformula.families.curves.groups import Groups, grouped_rows
from survformula.families.curves.logrank import compare_groups
from survformula.families.curves.naming import Naming
from survformula.families.rates.incidence import IncidenceResults, RateCells
from survformula.formula.cuts import read_grid, snapped
from survformula.formula.frame import FormulaSupport, Frame, row_options
from survformula.formula.sample import SurvivalData
from survformula.formula.survey.design import SurveyDesign
from survformula.inference.hypotheses import critical_value
from survformula.numerics.product_limit import ProductLimit
from survformula.numerics.risksets import RiskSets
from survformula.regression.fitting.reading import read_frame
from survformula.regression.prediction.curves import check_per
from survformula.reporting.blocks import INDENT, Block, Span
from survformula.reporting.cells import Interval, fixed, pvalue_text, with_limits
from survformula.reporting.render import FramedReport

from .levels import MISSING, Levels, levels_of, value_text


class _Part(NamedTuple):
    """One variable: its heading, its levels in words, and a row of numbers for each."""

    heading: str
    words: list[str]
    numbers: pd.DataFrame


def descriptive_table(
    formula: str, data: TableLike, per: float = 1000, times: Numbers = None, *, alpha: float = 0.05,
    title: str = "Events by characteristic", weights: ColumnLike = None, design: SurveyDesign | None = None,
    freq_weights: ColumnLike = None, subset: ColumnLike = None, missing: Missing = "drop", timefix: bool = True,
    labels: Mapping[str, str] | None = None, **unknown: Never,
) -> FramedReport:  # fmt: skip
    """Tabulate the rows, events, rates and risks by each variable on its own, with log-rank tests.

    A row with a gap in one variable stays in the table, and has a line of its own there. A number with over eight
    values is cut at its quartiles; for other groups, write ``cut(x, breaks)``.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ sex + age"``. ``cluster()`` makes the limits and tests robust, and ``strata()``
        stratifies the tests.
    data : table
        A pandas, Polars or PyArrow table, or a dict of arrays.
    per : float
        Rates are per so many units of time at risk, and risks per so many subjects.
    times : array, optional
        Add the risk by each of these times: 1 less Kaplan and Meier's estimate.
    alpha : float
        0.05 gives 95% limits for the rates.
    title : str
        The caption.
    weights, design, freq_weights, subset, missing, timefix, labels
        The options of every model: how the rows are weighted, which are used, and the words for the columns.

    Returns
    -------
    FramedReport
        It prints as text, and has ``to_docx()``, ``to_excel()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        ``to_frame()`` has, by variable and level: ``n`` and its ``share``; ``n_event``, and the ``percent`` with an
        event; ``time_at_risk``; ``rate``, ``lower`` and ``upper``; each risk, as in ``risk_12``; and ``pvalue``.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> table = sf.descriptive_table("Surv(time, status == 2) ~ sex", lung)
    >>> table.to_frame()[["n", "n_event", "rate"]].round(2)
                      n  n_event  rate
    variable level
    All             228      165  2.37
    sex      1      138      112  2.87
             2       90       53  1.74
    """
    options = row_options(weights, design, freq_weights, subset, missing, timefix, labels, unknown)
    check_per(per)
    critical_value(alpha)
    grid = np.empty(0) if times is None else pd.unique(read_grid(times))
    support = FormulaSupport("descriptive_table", ("strata", "cluster"), keeps_gaps=True)
    frame = read_frame(formula, data, options, support, descriptive_table)
    everyone = grouped_rows(frame, specials=())
    rows = everyone.data
    if not rows.event.any():
        raise DataError("There are no events in the rows used. An event is 1 or True, or 2 under R's 1/2 coding.")
    words = frame.labels.distinct(name for name, atom in frame.parsed.atoms.items() if not atom.special)
    levels = {name: levels_of(frame, name, rows.total_weights) for name in words}
    total = "(all)" if "All" in words else "All"
    parts = {total: _Part("All", [], by_level(rows, everyone.codes, per, grid, alpha).set_axis([""]))}
    parts |= {name: _part(rows, levels[name], text, per, grid, alpha) for name, text in words.items()}
    numbers = pd.concat({name: part.numbers for name, part in parts.items()}, names=["variable", "level"])
    block = _block(list(parts.values()), "Rows" if rows.start is not None else "Subjects", per, grid, alpha)
    return FramedReport(title, [block], _notes(frame, everyone, list(levels.values()), len(grid) > 0), numbers)


def _part(data: SurvivalData, levels: Levels, heading: str, per: float, times: Array, alpha: float) -> _Part:
    """The gaps come last."""
    last = [MISSING if MISSING not in levels.names else "no value"] if levels.codes.min() < 0 else []
    numbers = by_level(data, np.where(levels.codes < 0, len(levels.names), levels.codes), per, times, alpha)
    pvalue = logrank_pvalue(data, levels.codes, [f"{heading}: {word}" for word in levels.words])
    if levels.quartiles is not None:
        heading += " (median {1}, quartiles {0} and {2})".format(*map(value_text, levels.quartiles))
    numbers = numbers.assign(pvalue=pvalue).set_axis([*levels.names, *last])
    return _Part(heading, [*levels.words, *last], numbers)


def _block(parts: list[_Part], noun: str, per: float, times: Array, alpha: float) -> Block:
    whole = parts[0].numbers.iloc[0]
    digits = [_decimals(whole.time_at_risk, 3), _decimals(whole.rate, 3), 1 if per >= 100 else 3]
    unit = "" if per == 1 else f" per {per:,g}"
    header = [
        "",
        "n",
        "%",
        "n",
        "%",
        "Time at risk",
        with_limits(f"Rate{unit}", alpha),
        *(f"by {t:g}" for t in times),
        "p",
    ]
    rows = [["All", *_cells(whole, *digits), ""]]
    for heading, words, numbers in parts[1:]:
        rows.append([heading, *[""] * (len(header) - 2), pvalue_text(numbers.pvalue.iloc[0])])
        rows += [
            [INDENT + text, *_cells(row, *digits), ""] for text, (_, row) in zip(words, numbers.iterrows(), strict=True)
        ]
    spans = [Span(noun, 1, 2), Span("Events", 3, 2), *([Span(f"Risk{unit}", 7, len(times))] if len(times) else [])]
    return Block(rows, "l".ljust(len(header), "r"), header, spans=spans)


def _decimals(value: float, digits: int) -> int:
    """Return the decimals that show so many digits of a value."""
    return int(np.clip(digits - 1 - np.floor(np.log10(value)), 0, 10)) if 0 < value < np.inf else 0


def _cells(row: pd.Series, of_time: int, of_rate: int, of_risk: int) -> list[str]:
    rate = [fixed(value, of_rate) for value in row[["rate", "lower", "upper"]]]
    counts = [
        fixed(row.n),
        fixed(row.share, 1),
        fixed(row.n_event),
        fixed(row.percent, 1),
        fixed(row.time_at_risk, of_time),
    ]
    return [*counts, Interval.between(*rate), *(fixed(risk, of_risk) for risk in row.filter(regex="^risk_"))]


def _notes(frame: Frame, everyone: Groups, levels: list[Levels], has_risks: bool) -> list[str]:
    notes = ["The first % is of all the rows, and the second is that of the line's rows with an event."]
    notes.append("A rate is the events over the time at risk, in the units of the response.")
    strata = " and ".join(frame.labels.variable(atom.name) for atom in frame.parsed.specials("strata"))
    if levels:
        within = f", within {strata}" if strata else ""
        gaps = ", without the missing values" if any(each.codes.min() < 0 for each in levels) else ""
        notes.append(f"p is that of the log-rank test{within}{gaps}.")
    if has_risks:
        notes.append("Risks are Kaplan and Meier's.")
    if everyone.data.weights is not None:
        notes.append("n and the time at risk are unweighted. All else is weighted.")
    if not everyone.inference.is_model_based:
        notes.append(f"Limits and tests are {everyone.inference.in_words('model-based')}.")
    return [*notes, *everyone.design_notes(), *(frame.labels.in_note(note, {}) for note in dict.fromkeys(frame.notes))]


def by_level(data: SurvivalData, codes: Array, per: float, times: Array, alpha: float) -> pd.DataFrame:
    """Return a row for each level. Counts and time leave the sampling weights out, and all else has them."""
    groups, weights = Groups(data, codes, pd.RangeIndex(codes.max() + 1), Naming(), []), data.total_weights
    weight = np.bincount(codes, weights)
    columns = {
        "n": groups.sizes().astype(int),
        "share": 100 * weight / weight.sum(),
        "n_event": groups.events().astype(int),
        "percent": 100 * np.bincount(codes, weights * data.event) / weight,
        "time_at_risk": np.bincount(codes, data.frequencies * data.time_at_risk),
    }
    cells = RateCells(groups, np.empty(0), right=True, timefix=False)
    rates = IncidenceResults("", cells, cells.person_time(), alpha, []).table(per).set_index("group")
    risks = {f"risk_{time:g}": per * each for time, each in zip(times, _risks(data, codes, times).T, strict=True)}
    return pd.DataFrame(columns).join(rates[["rate", "lower", "upper"]]).assign(**risks)


def _risks(data: SurvivalData, codes: Array, times: Array) -> Array:
    """Return levels x times of 1 less Kaplan and Meier's estimate; NaN after a level's follow-up, unless it is 1."""
    curve = ProductLimit.of(RiskSets.of(data.start, data.stop, data.event, codes), data.total_weights)
    last = pd.Series(data.stop).groupby(codes).max().to_numpy()
    grid = np.broadcast_to(snapped(times, np.unique(data.stop)), (len(last), len(times)))
    survival = np.append(curve.survival, 1.0)[curve.slots.grid_up_to(grid, np.arange(len(last)))]
    return np.where((grid <= last[:, None]) | (survival == 0), 1 - survival, np.nan)


def logrank_pvalue(data: SurvivalData, codes: Array, names: list[str]) -> float:
    """Test the levels on the rows that have one. Under a design, those rows are a subpopulation.

    A warning calls the levels by their ``names``.
    """
    known = data.take(np.flatnonzero(codes >= 0))
    if codes.max() < 1 or not known.event.any():
        return np.nan
    if known.cluster is not None:
        known = replace(known, cluster=pd.factorize(known.cluster)[0])
    groups = Groups(known, codes[codes >= 0], pd.Index(names), Naming(), [])
    return compare_groups("", groups, "Log-rank", lambda km: np.ones(len(km.n))).pvalue
