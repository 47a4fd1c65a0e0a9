"""What a document is made of."""

import os
import re
from typing import IO, NamedTuple, TypeAlias

from survformula.reporting.blocks import Block

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Page(NamedTuple):
    """A caption, its tables and their footnotes."""

    title: str
    subtitle: str
    blocks: list[Block]
    notes: list[str]


class Picture(NamedTuple):
    """A PNG, with its size in inches."""

    png: bytes
    width: float
    height: float


class Paragraph(NamedTuple):
    """Running text or, with a ``level`` from 1, a heading."""

    text: str
    level: int = 0


Item: TypeAlias = Page | Picture | Paragraph


def storable(text: str) -> str:
    """Return text with the replacement character for each that an Office file cannot hold."""
    return _NOT_IN_XML.sub("\ufffd", text)
