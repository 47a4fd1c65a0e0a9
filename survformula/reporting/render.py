"""Tables as text, HTML, LaTeX and CSV. Cells are always text: nothing in them is cut or read as markup."""

import csv
import html
import io
import re
import textwrap

import pandas as pd

from . import office
from .blocks import Block, depth_of
from .office.items import File, Page

_LATEX = {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", '"': r"\texttt{\char34}",
    "\u00d7": r"$\times$", "≥": r"$\geq$", "≤": r"$\leq$", **{mark: "\\" + mark for mark in "&%$#_{}"},
}  # fmt: skip
_NUMBER = r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)"
_ESTIMATE = re.compile(rf"{_NUMBER}( \(({_NUMBER}|\.) to ({_NUMBER}|\.)\))?")


def _text_lines(block: Block, width: int) -> list[str]:
    widths, n_columns = block.widths, len(block.align)
    gaps = [0] + [2] * (n_columns - 1)
    if block.align == "lrlr" and not block.header:  # two columns of facts, pushed apart
        gaps[2] += min(width - block.width, 3)
    growing = [k for k in range(1, n_columns) if block.align[k] == "r"]
    spare = width - sum(widths) - sum(gaps)
    for turn, k in enumerate(growing):
        gaps[k] += (spare + turn) // len(growing)
    layout = list(zip(gaps, block.align, widths, strict=True))
    lines = [
        "".join(
            " " * gap + (cell.ljust(size) if side == "l" else cell.rjust(size))
            for cell, (gap, side, size) in zip(row, layout, strict=True)
        ).rstrip()
        for row in block.all_rows
    ]
    return [*_text_spans(block, gaps), *block.ruled(lines, "-" * width)]


def _text_spans(block: Block, gaps: list[int]) -> list[str]:
    """Return the line of spans, each centred over its columns, if there are any."""
    widths, line = block.widths, ""
    for text, first, n_columns in block.spans:
        start, end = (
            sum(gaps[: first + 1] + widths[:first]),
            sum(gaps[: first + n_columns] + widths[: first + n_columns]),
        )
        line = line.ljust(start) + text.center(end - start)
    return [line.rstrip()] if line else []


def _html_table(block: Block) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ("left" if side == "l" else "right" for side in block.align)
        texts = (_indented(html.escape(cell), "&emsp;").replace("$", "<span>$</span>") for cell in cells)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{s}">{t}</{tag}>' for s, t in zip(sides, texts, strict=True))
            + "</tr>"
        )

    spans = "".join(
        f'<th colspan="{width}" style="text-align:center">{html.escape(text)}</th>' for text, width in block.span_cells
    )
    above = f"<tr>{spans}</tr>" if spans else ""
    head = [f"<thead>{above}{row(block.header, 'th')}</thead>"] if block.header else []
    body = [row(cells, "td") for cells in block.rows]
    caption = [f"<caption>{html.escape(block.title)}</caption>"] if block.title else []
    return "\n".join(['<table class="simpletable">', *caption, *head, "<tbody>", *body, "</tbody>", "</table>"])


def _latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(mark, mark) for mark in text).replace("--", "-{}-")
    return _indented(escaped, r"\quad ")


def _indented(cell: str, indent: str) -> str:
    return indent * depth_of(cell) + cell.lstrip(" ")


def _latex_table(block: Block) -> str:
    lines = [" & ".join(map(_latex_text, row)) + r" \\" for row in block.all_rows]
    lines = block.ruled(lines, r"\hline")
    if spans := [rf"\multicolumn{{{width}}}{{c}}{{{_latex_text(text)}}}" for text, width in block.span_cells]:
        lines.insert(0, " & ".join(spans) + r" \\")
    if block.title:
        lines.insert(0, rf"\multicolumn{{{len(block.align)}}}{{l}}{{{_latex_text(block.title)}}} \\")
    return "\n".join([rf"\begin{{tabular}}{{{block.align}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"])


def csv_text(rows: list[list[str]]) -> str:
    """Return rows as CSV. Text that a spreadsheet would run, such as ``=1+1``, gets the apostrophe that marks text."""
    out = io.StringIO()
    safe = ([f"'{cell}" if _is_formula(cell) else cell for cell in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(safe)
    return out.getvalue()


def _is_formula(cell: str) -> bool:
    return cell.lstrip().startswith(("=", "+", "-", "@")) and not _ESTIMATE.fullmatch(cell.strip())


class Report:
    """A title, tables and notes, which print as text and render in notebooks."""

    _least_width = 78

    def __init__(self, title: str, blocks: list[Block], notes: list[str], subtitle: str = "") -> None:
        self.title, self._subtitle = title, subtitle
        self._given, self._notes = [block for block in blocks if block.rows], list(notes)

    @property
    def _blocks(self) -> list[Block]:
        """The tables to print."""
        return self._given

    def as_text(self) -> str:
        """Return the table as plain text."""
        blocks = self._blocks
        width = max(self._least_width, *(block.width for block in blocks), 0)
        lines = [self.title, *textwrap.wrap(self._subtitle, width, subsequent_indent="    ", **_WHOLE_WORDS)]
        for block in blocks:
            lines += ["=" * width, *filter(None, [block.title]), *_text_lines(block, width)]
        lines.append("=" * width)
        for note in self._notes:
            lines += textwrap.wrap(note, width, initial_indent="* ", subsequent_indent="  ", **_WHOLE_WORDS)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the table as HTML."""
        subtitle = f"<br><code>{html.escape(self._subtitle)}</code>" if self._subtitle else ""
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        parts = [f"<p><b>{html.escape(self.title)}</b>{subtitle}</p>", *map(_html_table, self._blocks)]
        return "\n".join(["<div>", *parts, *([f"<ul>{notes}</ul>"] if notes else []), "</div>"])

    def as_latex(self) -> str:
        """Return LaTeX, which needs no packages."""
        heading = [rf"\textbf{{{_latex_text(self.title)}}}", _latex_text(self._subtitle)]
        tables = "\n\n\\medskip\n".join([*filter(None, heading), *map(_latex_table, self._blocks)])
        notes = (rf"\noindent{{\footnotesize {_latex_text(note)}\par}}" for note in self._notes)
        return "\n".join([r"\begin{center}", tables, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return the table as comma-separated text."""
        rows = [[self.title]]
        for block in self._blocks:
            spans = [cell for text, width in block.span_cells for cell in [text, *[""] * (width - 1)]]
            rows += [*([[block.title]] if block.title else []), *([spans] if spans else []), *block.all_rows, []]
        return csv_text([*rows, *([note] for note in self._notes)])

    def to_docx(self, path: File) -> None:
        """Write a Word document. This needs the extra ``survformula[office]``.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        """
        office.write_docx([page_of(self)], path)

    def to_excel(self, path: File) -> None:
        """Write an Excel workbook, in which numbers are numbers. This needs the extra ``survformula[office]``.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        """
        office.write_xlsx([page_of(self)], path)

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class FramedReport(Report):
    """A table for printing, with its numbers."""

    _least_width = 56

    def __init__(self, title: str, blocks: list[Block], notes: list[str], frame: pd.DataFrame) -> None:
        super().__init__(title, blocks, notes)
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """Return the table's numbers, as a data frame."""
        return self._frame.copy()


def page_of(report: Report) -> Page:
    """Return a report as it now stands."""
    return Page(report.title, report._subtitle, report._blocks, report._notes)  # noqa: SLF001


_WHOLE_WORDS: dict = {"break_long_words": False, "break_on_hyphens": False}
