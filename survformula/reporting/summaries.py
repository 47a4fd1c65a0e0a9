"""Reports that are statsmodels' two kinds of summary. What is done to their ``tables`` shows when they print."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from survformula._typing import Option

from .blocks import Block
from .render import Report, csv_text


class Table(SimpleTable):
    """One table of a summary."""

    layout: Block | None = None  # how it prints

    def as_csv(self, **fmt_dict: Option) -> str:
        """Return comma-separated text, in which no cell is a formula."""
        return csv_text(_block_of(self).all_rows)


def _table_of(block: Block) -> Table:
    table = Table(block.rows, headers=block.header, title=block.title)
    table.layout = block
    return table


def _block_of(table: SimpleTable) -> Block:
    """Return a table as it is now. One of ours keeps its layout, as long as it keeps its columns."""
    rows = [[str(cell.data) for cell in row] for row in table]
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    has_header = len(rows) > 1 and table[0][-1].datatype == "header"
    layout = table.layout if isinstance(table, Table) else None
    if layout is None or len(layout.align) != width:
        layout = Block([], "l".ljust(width, "r"))
    header, body = (rows[0], rows[1:]) if has_header else (None, rows)
    return replace(layout, rows=body, header=header, title=table.title or "")


class Summary(Report, summary.Summary):
    """A statsmodels ``Summary``, whose ``tables`` are ``SimpleTable`` objects: the facts, coefficients and tests."""

    _tables: list[SimpleTable] | None = None

    @property
    def tables(self) -> list[SimpleTable]:
        """The tables, which may be edited."""
        if self._tables is None:  # they take longer to build than most fits do
            self._tables = [_table_of(block) for block in self._given]
        return self._tables

    @tables.setter
    def tables(self, tables: list[SimpleTable]) -> None:
        self._tables = tables

    @property
    def _blocks(self) -> list[Block]:
        return self._given if self._tables is None else [_block_of(table) for table in self._tables if len(table)]

    @property
    def extra_txt(self) -> str:
        """The notes under the summary."""
        return "\n".join(self._notes)

    @extra_txt.setter
    def extra_txt(self, text: str | None) -> None:
        self._notes = (text or "").splitlines()

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes under the summary."""
        self._notes += etext


class Summary2(Report, summary2.Summary):
    """A statsmodels ``summary2.Summary``, whose ``tables`` are data frames."""

    def __init__(self, title: str, notes: list[str], subtitle: str) -> None:
        super().__init__(title, [], notes, subtitle)
        self.tables: list[pd.DataFrame] = []
        self.settings: list[dict[str, Option]] = []
        self._printed: list[tuple[pd.DataFrame, Block]] = []

    def add_printed(self, frame: pd.DataFrame, block: Block) -> None:
        """Add a table that prints as ``block`` until it is edited."""
        self.add_df(frame, index=block.header is not None, header=block.header is not None)
        self._printed.append((frame.copy(), block))

    @property
    def _blocks(self) -> list[Block]:
        # As in statsmodels, the n-th table has the n-th settings.
        settings = [*self.settings, *[{}] * len(self.tables)]
        return [self._block(frame, own) for frame, own in zip(self.tables, settings, strict=False) if frame.size]

    def _block(self, frame: pd.DataFrame, settings: dict[str, Option]) -> Block:
        unedited = (block for original, block in self._printed if frame.equals(original))
        return next(unedited, None) or _frame_block(frame, **settings)

    @property
    def extra_txt(self) -> list[str]:
        """The notes under the summary."""
        return self._notes

    @extra_txt.setter
    def extra_txt(self, notes: list[str]) -> None:
        self._notes = notes

    def as_latex(self, label: str = "") -> str:
        """Return LaTeX, which needs no packages. With a ``label`` it is a numbered table."""
        if not label:
            return super().as_latex()
        return "\n".join([r"\begin{table}", rf"\caption{{}}\label{{{label}}}", super().as_latex(), r"\end{table}"])


def _frame_block(
    frame: pd.DataFrame, index: bool = True, header: bool = True, float_format: str = "%.4f", align: str = "r"
) -> Block:
    def text(value: object) -> str:
        return float_format % value if isinstance(value, float | np.floating) else str(value)

    rows = [[*([str(label)] if index else []), *map(text, values)] for label, *values in frame.itertuples()]
    names = [*([""] if index else []), *map(str, frame.columns)]
    sides = ("l" if align == "l" else "r") * frame.shape[1]
    return Block(rows, f"l{sides}" if index else sides, names if header else None)
