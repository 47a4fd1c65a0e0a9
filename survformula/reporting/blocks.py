"""The one model of a table, from which text, HTML, LaTeX, CSV, Word and Excel are all written."""

from dataclasses import dataclass, field
from typing import NamedTuple

INDENT = "  "  # begins a label once for each heading that it lies under


class Span(NamedTuple):
    """A heading over ``width`` columns, from column ``first``."""

    text: str
    first: int
    width: int


@dataclass
class Block:
    """One table. ``align`` has an ``l`` or an ``r`` for each column."""

    rows: list[list[str]]
    align: str
    header: list[str] | None = None
    rule: int = 0  # if not 0, the number of rows above a second rule
    title: str = ""
    spans: list[Span] = field(default_factory=list)  # a line above the header

    @property
    def all_rows(self) -> list[list[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows

    def ruled(self, lines: list[str], rule: str) -> list[str]:
        """Put rules among the lines of `all_rows`."""
        if not self.header:
            return lines
        header, *body = lines
        if 0 < self.rule < len(body):
            body.insert(self.rule, rule)
        return [header, rule, *body]

    @property
    def widths(self) -> list[int]:
        """The length of the longest cell in each column, with room for the `spans`."""
        widths = [max(map(len, column)) for column in zip(*self.all_rows, strict=True)]
        for text, first, width in self.spans:
            widths[first] += max(len(text) - sum(widths[first : first + width]) - 2 * (width - 1), 0)
        return widths

    @property
    def span_cells(self) -> list[tuple[str, int]]:
        """The line of `spans` from left to right: each cell's text and its number of columns."""
        cells, position = [], 0
        for text, first, width in self.spans:
            cells += [*[("", 1)] * (first - position), (text, width)]
            position = first + width
        return cells + [("", 1)] * (len(self.align) - position) if cells else []

    @property
    def width(self) -> int:
        """The least width of the table as text."""
        return sum(self.widths) + 2 * (len(self.align) - 1)


def facts_block(facts: list[tuple[str, str]]) -> Block:
    """Lay out labelled values in two columns."""
    half = (len(facts) + 1) // 2
    padded = [(f"{name}:", value) for name, value in facts] + [("", "")]
    return Block([[*left, *right] for left, right in zip(padded[:half], padded[half:], strict=False)], "lrlr")


def depth_of(label: str) -> int:
    """Return how far a label is indented."""
    return (len(label) - len(label.lstrip(" "))) // len(INDENT)
