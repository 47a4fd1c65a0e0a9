"""Adjusted risks as a table for a paper."""

import pandas as pd

from survformula.formula.labels import level_words
from survformula.reporting.blocks import INDENT, Block
from survformula.reporting.cells import Interval, fixed, pvalue_text, ratio_text, with_limits
from survformula.reporting.render import FramedReport

_LIMITS = ["estimate", "lower", "upper"]


def risk_report(
    title: str, variable: str, risks: pd.DataFrame, contrasts: dict[str, pd.DataFrame], per: float, alpha: float,
    notes: list[str],
) -> FramedReport:  # fmt: skip
    """Lay out the values under a heading for each time.

    ``risks`` are multiplied by ``per``, and ``contrasts`` are not.
    """
    keys = [name for name in ("state", "time") if name in risks]
    frame = risks.drop_duplicates([*keys, "value"])
    for kind, table in contrasts.items():
        scaled = table[_LIMITS] * (per if kind == "difference" else 1)
        own = scaled.assign(pvalue=table.pvalue).add_prefix(f"{kind}_").join(table[[*keys, "value"]])
        frame = frame.merge(own.drop_duplicates([*keys, "value"]), how="left")
    digits, rows = 1 if per >= 100 else 4, []
    for (*state, time), block in frame.groupby(keys, sort=False):
        heading = f"{level_words(state[0])} at time {time:g}" if state else f"By time {time:g}"
        rows.append([heading, *[""] * (4 if contrasts else 1)])
        for position, (_, row) in enumerate(block.iterrows()):
            compared = ["reference", "", "reference"] if not position else _compared(row, digits)
            value = INDENT + level_words(block.value.iloc[position])
            rows.append([value, _with_limits(row[_LIMITS], digits), *(compared if contrasts else [])])
    unit = "" if per == 1 else f" per {per:,g}"
    of_contrasts = [with_limits("Difference", alpha), "p", with_limits("Ratio", alpha)] if contrasts else []
    header = [variable, with_limits(f"Risk{unit}", alpha), *of_contrasts]
    return FramedReport(title, [Block(rows, "l".ljust(len(header), "r"), header)], notes, frame)


def _with_limits(values: pd.Series, digits: int) -> str:
    return Interval.between(*(fixed(value, digits) for value in values))


def _compared(row: pd.Series, digits: int) -> list[str]:
    difference, ratio = (row[[f"{kind}_{name}" for name in _LIMITS]] for kind in ("difference", "ratio"))
    return [_with_limits(difference, digits), pvalue_text(row.difference_pvalue), ratio_text(*ratio)]
