"""A Word document. A table has a journal's three rules: above it, under its header, and below it."""

import io
import re
from collections.abc import Sequence
from typing import BinaryIO

import docx
from docx.document import Document
from docx.enum.section import WD_ORIENT, WD_SECTION
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.section import Section
from docx.shared import Pt, RGBColor
from docx.table import _Cell as Cell
from docx.table import _Row as Row
from docx.text.paragraph import Paragraph as WordParagraph

from survformula.reporting.blocks import Block, depth_of
from survformula.reporting.cells import Interval, Number

from .fitting import MARGIN, PADDING, PAPER, SIZES, Layout, column_widths, is_too_wide, layout_for
from .items import Item, Page, Paragraph, Picture, storable

_FONT = "Times New Roman"
_SIDES = {"l": WD_ALIGN_PARAGRAPH.LEFT, "r": WD_ALIGN_PARAGRAPH.RIGHT, "c": WD_ALIGN_PARAGRAPH.CENTER}
_THICK, _THIN = 8, 4  # rules, in eighths of a point
_POINTS_PER_INCH = 64  # for pictures; a little under life size, so that two fit on a page
_INDENT = 10  # points
_FIGURE_SPACE = "\u2007"  # as wide as a digit
_ROWS_KEPT_TOGETHER = 40  # a longer table runs on, and repeats its header


def write(items: Sequence[Item], file: BinaryIO) -> None:
    """Write the items in order. A table that is too wide gets a page on its side."""
    document = _new_document()
    for position, item in enumerate(items):
        layout = layout_for(item.blocks if isinstance(item, Page) else [])
        _turn_page(document, layout.is_landscape, is_first=position == 0)
        if isinstance(item, Page):
            _add_page(document, item, layout)
        elif isinstance(item, Picture):
            _add_picture(document, item, layout)
        else:
            _add_text(document, item)
    document.save(file)


def _new_document() -> Document:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    styles = document.styles
    for name, size in [("Table Note", 8), *((f"Table Text {size}", size) for size in SIZES)]:
        style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = styles["Normal"], Pt(size)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
        style.paragraph_format.line_spacing = 1
    for name in ("Normal", "Caption", "Heading 1", "Heading 2", "Heading 3"):
        font = styles[name].font
        styles[name].element.get_or_add_rPr().get_or_add_rFonts().attrib.clear()  # or the theme's font would win
        font.name, font.color.rgb = _FONT, RGBColor(0, 0, 0)
    styles["Caption"].font.size = Pt(11)
    styles["Caption"].paragraph_format.space_before, styles["Caption"].paragraph_format.space_after = Pt(14), Pt(4)
    _set_paper(document.sections[0], is_landscape=False)
    return document


def _set_paper(section: Section, is_landscape: bool) -> None:
    section.orientation = WD_ORIENT.LANDSCAPE if is_landscape else WD_ORIENT.PORTRAIT
    section.page_width, section.page_height = Pt(PAPER[is_landscape]), Pt(PAPER[not is_landscape])
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Pt(MARGIN)


def _turn_page(document: Document, is_landscape: bool, is_first: bool) -> None:
    section = document.sections[-1]
    if is_landscape != (section.orientation == WD_ORIENT.LANDSCAPE):
        _set_paper(section if is_first else document.add_section(WD_SECTION.NEW_PAGE), is_landscape)


def _add_text(document: Document, paragraph: Paragraph) -> None:
    if paragraph.level:
        document.add_heading(storable(paragraph.text), paragraph.level)
    else:
        document.add_paragraph(storable(paragraph.text)).paragraph_format.space_before = Pt(8)


def _add_picture(document: Document, picture: Picture, layout: Layout) -> None:
    scale = min(_POINTS_PER_INCH, layout.text_width / picture.width, (PAPER[1] - 3 * MARGIN) / picture.height)
    paragraph = document.add_paragraph()
    paragraph.add_run().add_picture(io.BytesIO(picture.png), width=Pt(scale * picture.width))
    paragraph.alignment, paragraph.paragraph_format.space_before = _SIDES["c"], Pt(12)
    paragraph.paragraph_format.keep_with_next = True  # which is often its caption


def _add_page(document: Document, page: Page, layout: Layout) -> None:
    document.add_paragraph(
        storable(page.title), "Caption" if page.title else "Table Text 10"
    ).paragraph_format.keep_with_next = True
    for position, block in enumerate(page.blocks):
        above = " ".join(filter(None, [page.subtitle if position == 0 else "", block.title]))
        if above or position:  # Word would join two tables that have nothing between them
            document.add_paragraph(storable(above), "Table Text 10").paragraph_format.keep_with_next = True
        _add_table(document, block, layout)
    for note in page.notes:
        document.add_paragraph(storable(note), "Table Note")


def _add_table(document: Document, block: Block, layout: Layout) -> None:
    n_above = bool(block.spans) + bool(block.header)
    table = document.add_table(0, len(block.align))
    table.autofit = False
    for column, width in zip(table.columns, column_widths(block, layout), strict=True):
        column.width = Pt(width)
    _set_padding(table._tbl.tblPr)  # noqa: SLF001
    rows = [table.add_row() for _ in range(n_above + len(block.rows))]
    if block.spans:
        _fill_spans(rows[0], block, layout)
    if block.header:
        _fill_header(rows[n_above - 1], block, layout)
    _fill_body(rows[n_above:], block, layout)
    for position, row in enumerate(rows):
        _mark(row, "w:cantSplit")
        if position < n_above:
            _mark(row, "w:tblHeader")
    _rule(rows[0], "top", _THICK)
    if n_above:
        _rule(rows[n_above - 1], "bottom", _THIN)
    _rule(rows[-1], "bottom", _THICK)


def _fill_spans(row: Row, block: Block, layout: Layout) -> None:
    cells = row.cells
    for cell in cells:
        _fill(cell, "", "c", layout, is_kept_with_next=True)
    for text, first, width in block.spans:
        merged = cells[first].merge(cells[first + width - 1]) if width > 1 else cells[first]
        _fill(merged, text, "c", layout, is_kept_with_next=True, is_bold=True)


def _fill_header(row: Row, block: Block, layout: Layout) -> None:
    """A heading that needs two lines breaks before its bracket."""
    for cell, text, side in zip(row.cells, block.header or (), block.align, strict=True):
        if is_too_wide(text, cell.width.pt if cell.width else 0, layout):
            text = text.replace(" (", "\n(", 1)
        _fill(cell, text, side, layout, is_kept_with_next=True, is_bold=True)


def _fill_body(rows: list[Row], block: Block, layout: Layout) -> None:
    """A heading stays with its first level, and a gap sets off the rows under `Block.rule`."""
    columns = [_on_the_point(column) for column in zip(*block.rows, strict=True)]
    depths = [depth_of(cells[0]) for cells in block.rows]
    for position, (row, texts) in enumerate(zip(rows, zip(*columns, strict=True), strict=True)):
        is_heading = depths[position + 1 : position + 2] > [depths[position]]
        is_kept = is_heading or len(rows) <= _ROWS_KEPT_TOGETHER
        for cell, text, side in zip(row.cells, texts, block.align, strict=True):
            paragraph = _fill(cell, text, side, layout, is_kept)
            if position == block.rule > 0:
                paragraph.paragraph_format.space_before = Pt(8)


def _on_the_point(column: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up. A decimal tab would depend on the language."""

    def n_decimals(cell: str) -> int | None:
        """Count the digits after the first point."""
        if not isinstance(cell, Number | Interval) or not re.fullmatch(r"[^a-z.]*\.\d+( \(.* to .*\))?", cell):
            return None
        return sum(mark.isdigit() for mark in cell.partition(".")[2])

    padded = list(column)
    for kind in (Number, Interval):
        decimals = {k: n for k, cell in enumerate(column) if isinstance(cell, kind) and (n := n_decimals(cell))}
        most = max(decimals.values(), default=0)
        for k, n in decimals.items():
            padded[k] += _FIGURE_SPACE * min(most - n, 2)
    return padded


def _fill(
    cell: Cell, text: str, side: str, layout: Layout, is_kept_with_next: bool, is_bold: bool = False
) -> WordParagraph:
    paragraph = cell.paragraphs[0]
    paragraph._p.style = f"TableText{layout.size}"  # noqa: SLF001  (by its id, as looking up a name takes longer than all the rest)
    paragraph.alignment = _SIDES[side]
    paragraph.paragraph_format.keep_with_next = is_kept_with_next
    if depth := depth_of(text):
        paragraph.paragraph_format.left_indent = Pt(_INDENT * depth)
    if text:
        paragraph.add_run(storable(text.lstrip(" "))).bold = is_bold or None
    return paragraph


# python-docx has no interface for what follows, and its manual says to reach the XML through these private members.


def _element(tag: str, **attributes: object) -> "docx.oxml.xmlchemy.BaseOxmlElement":
    return OxmlElement(tag, {qn(f"w:{name}"): str(value) for name, value in attributes.items()})


def _set_padding(properties: "docx.oxml.table.CT_TblPr") -> None:
    margins = _element("w:tblCellMar")
    margins.extend(_element(f"w:{side}", w=int(20 * PADDING), type="dxa") for side in ("left", "right"))
    properties.insert_element_before(margins, "w:tblLook")


def _mark(row: Row, tag: str) -> None:
    row._tr.get_or_add_trPr().append(_element(tag))  # noqa: SLF001


def _rule(row: Row, edge: str, thickness: int) -> None:
    for cell in row._tr.tc_lst:  # noqa: SLF001
        properties = cell.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.append(borders := _element("w:tcBorders"))
        borders.append(_element(f"w:{edge}", val="single", sz=thickness, space=0, color="000000"))
