"""An Excel workbook, with a sheet for each table or picture. Numbers are numbers, and text is never a formula."""

import io
import math
import re
from collections.abc import Sequence
from typing import BinaryIO

from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.drawing.image import Image
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from survformula.reporting.blocks import Block, Span, depth_of
from survformula.reporting.cells import Interval, Number

from .items import Item, Page, Paragraph, Picture, storable

_PRINTED_NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(e[-+]\d+)?")
_LONGEST_NAME = 31  # of a sheet
_NOT_IN_A_NAME = re.compile(r"[][:*?/\\]")
_WIDEST_COLUMN = 60
_PIXELS_PER_INCH = 96
_RULE = Side("thin")


def write(items: Sequence[Item], file: BinaryIO) -> None:
    """Write the items in order. Text stands at the top of the next sheet, or at the end of the last."""
    book = Workbook()
    book.remove(book.active)
    waiting: list[Paragraph] = []
    for item in items:
        if isinstance(item, Paragraph):
            waiting.append(item)
            continue
        sheet = _Sheet(book.create_sheet(_sheet_name(item, len(book.worksheets) + 1)))
        sheet.add_text(waiting)
        sheet.add(item)
        waiting = []
    if waiting:
        last = _Sheet(book.worksheets[-1] if book.worksheets else book.create_sheet("Text"))
        last.add_text(waiting)
    book.save(file)


def _sheet_name(item: Page | Picture, position: int) -> str:
    title = storable(item.title) if isinstance(item, Page) else "Figure"
    words = _NOT_IN_A_NAME.sub(" ", title).split()
    return " ".join([str(position), *words])[:_LONGEST_NAME].strip("' ")


def _with_limits_apart(block: Block) -> Block:
    """Give an estimate, its lower limit and its upper limit a column each."""
    widths = [
        3 if any(isinstance(cell, Interval) for cell in column) else 1 for column in zip(*block.rows, strict=True)
    ]

    def spread(row: list[str], rest: list[str]) -> list[str]:
        parts = (cell.parts if isinstance(cell, Interval) else [cell, *rest] for cell in row)
        return [part for own, width in zip(parts, widths, strict=True) for part in own[:width]]

    spans = [Span(text, sum(widths[:first]), sum(widths[first : first + n])) for text, first, n in block.spans]
    align = "".join(side * width for side, width in zip(block.align, widths, strict=True))
    header = spread(block.header, ["lower", "upper"]) if block.header else None
    return Block([spread(row, ["", ""]) for row in block.rows], align, header, block.rule, block.title, spans)


def _as_number(text: str) -> tuple[float, str] | None:
    """Return the value of a cell that is a number, with the format that shows it as it was printed."""
    if isinstance(text, Number) and text.startswith("<"):
        return text.value, '[<0.001]"<0.001";0.000'
    if isinstance(text, Number) and text.startswith("(") and (inside := _as_number(text[1:-1])):
        return text.value, f'"("{inside[1]}")"'
    if not (printed := _PRINTED_NUMBER.fullmatch(text)):
        return None
    value = text.value if isinstance(text, Number) and math.isfinite(text.value) else float(text.replace(",", ""))
    decimals = f".{'0' * len(printed[1])}" if printed[1] else ""
    return value, f"0{decimals}E+00" if printed[2] else f"{'#,##0' if ',' in text else '0'}{decimals}"


class _Sheet:
    """Fills a sheet from the top down."""

    def __init__(self, sheet: Worksheet) -> None:
        self.sheet = sheet
        self.row = sheet.max_row + 2 if sheet.max_row > 1 else 1
        self.widths: dict[int, int] = {}

    def add_text(self, paragraphs: list[Paragraph]) -> None:
        for text, level in paragraphs:
            self._line(text, Font(bold=level > 0))

    def add(self, item: Page | Picture) -> None:
        if isinstance(item, Picture):
            image = Image(io.BytesIO(item.png))
            image.width, image.height = _PIXELS_PER_INCH * item.width, _PIXELS_PER_INCH * item.height
            self.sheet.add_image(image, f"A{self.row + 1}")
            return
        self._line(item.title, Font(bold=True))
        self._line(item.subtitle, Font())
        for block in item.blocks:
            self._line(block.title, Font(italic=True))
            self._table(_with_limits_apart(block))
            self.row += 1
        for note in item.notes:
            self._line(note, Font(size=9))
        for column, width in self.widths.items():
            self.sheet.column_dimensions[get_column_letter(column + 1)].width = min(width + 3, _WIDEST_COLUMN)

    def _text(self, column: int, text: str) -> Cell:
        cell = self.sheet.cell(self.row, column + 1)
        if text:
            cell.value = storable(text)
            cell.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
            cell.quotePrefix = text.startswith(("=", "+", "-", "@"))  # and so would Excel, once the cell is edited
        return cell

    def _line(self, text: str, font: Font) -> None:
        if text:
            self._text(0, text).font = font
            self.row += 1

    def _table(self, block: Block) -> None:
        top = self.row
        for text, first, width in block.spans:
            cell = self._text(first, text)
            cell.font, cell.alignment = Font(bold=True), Alignment(horizontal="center")
            self.sheet.merge_cells(None, self.row, first + 1, self.row, first + width)
        self.row += bool(block.spans)
        if block.header:
            self._cells(block.header, block.align, is_header=True)
        below_header = self.row
        for row in block.rows:
            self._cells(row, block.align, is_header=False)
        for row_number in {top, below_header, self.row}:
            for column in range(len(block.align)):
                self.sheet.cell(row_number, column + 1).border = Border(top=_RULE)

    def _cells(self, texts: list[str], align: str, is_header: bool) -> None:
        """Labels stay text, even where they look like numbers."""
        for column, (text, side) in enumerate(zip(texts, align, strict=True)):
            found = _as_number(text) if side == "r" and not is_header else None
            is_blank = isinstance(text, Number) and math.isnan(text.value)
            cell = self._text(column, "" if found or is_blank else text.lstrip(" "))
            if found:
                cell.value, cell.number_format = found
            cell.font = Font(bold=is_header)
            cell.alignment = Alignment(horizontal="left" if side == "l" else "right", indent=depth_of(text))
            self.widths[column] = max(self.widths.get(column, 0), len(text))
        self.row += 1
