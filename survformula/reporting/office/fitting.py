"""How a table is made to fit a page of A4. Lengths are in points."""

from typing import NamedTuple

from survformula.reporting.blocks import Block

PAPER = (595.3, 841.9)
MARGIN = 70.9  # 2.5 cm, which also leaves the text within a page of US Letter
PADDING = 4.0  # on either side of a cell
_NARROW, _WIDE = set(" .,:;()[]|ijltfr-'"), set("MWmw%")
_BOLD = 1.05  # times as wide
_LONGEST_LABEL = 16.0  # in ems; a longer one wraps, where the page is short of room
SIZES = (10, 9, 8, 7)  # of the type; the last is for a page on its side alone


class Layout(NamedTuple):
    """The way that the paper lies, and the size of the type."""

    is_landscape: bool
    size: int

    @property
    def text_width(self) -> float:
        """The room between the margins."""
        return PAPER[self.is_landscape] - 2 * MARGIN


def _ems(text: str) -> float:
    """Return a little more than the width of some text in Times, whose digits are half an em."""
    return sum(
        0.33 if mark in _NARROW else 0.92 if mark in _WIDE else 0.72 if mark.isupper() else 0.53 for mark in text
    )


def _column_ems(block: Block, wraps: bool) -> list[float]:
    """Return each column's width on one line or, if it ``wraps``, with its heading and its labels broken."""
    widths = []
    for k, side in enumerate(block.align):
        heading = block.header[k] if block.header else ""
        cells = max(_ems(row[k]) + (row[k] != row[k].lstrip(" ")) for row in block.rows)
        if wraps and side == "l":
            cells = min(cells, _LONGEST_LABEL)
        widths.append(max(cells, _BOLD * max(map(_ems, heading.split() if wraps else [heading]), default=0.0)))
    return widths


def _points(block: Block, size: float, wraps: bool) -> list[float]:
    return [size * ems + 2 * PADDING for ems in _column_ems(block, wraps)]


def is_too_wide(heading: str, width: float, layout: Layout) -> bool:
    """Say whether a heading overruns its column."""
    return layout.size * _BOLD * _ems(heading) + 2 * PADDING > width + 0.5


def layout_for(blocks: list[Block]) -> Layout:
    """Return the largest type in which the tables fit upright, or else on their side; failing that, the smallest."""
    layouts = [Layout(False, size) for size in SIZES[:-1]] + [Layout(True, size) for size in SIZES]
    fitting = (
        each
        for each in layouts
        if all(sum(_points(block, each.size, wraps=True)) <= each.text_width for block in blocks)
    )
    return next(fitting, layouts[-1])


def column_widths(block: Block, layout: Layout) -> list[float]:
    """Share out the page: each column gets what it needs, and the rest goes first to those that would wrap."""
    least, whole = (_points(block, layout.size, wraps) for wraps in (True, False))
    room = layout.text_width
    if not sum(least) < room < sum(whole):
        chosen = whole if sum(whole) <= room else least
        return [width * room / sum(chosen) for width in chosen]
    share = (room - sum(least)) / (sum(whole) - sum(least))
    return [low + share * (high - low) for low, high in zip(least, whole, strict=True)]
