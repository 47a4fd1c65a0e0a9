"""Word and Excel files. Their libraries are optional, and are imported when a file is written."""

import io
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from .items import File, Item


def write_docx(items: Sequence[Item], file: File) -> None:
    """Write a Word document."""
    _require("docx", "python-docx", "Word")
    from .word import write

    content = io.BytesIO()
    write(items, content)
    _store(content, file)


def write_xlsx(items: Sequence[Item], file: File) -> None:
    """Write an Excel workbook."""
    _require("openpyxl", "openpyxl", "Excel")
    from .excel import write

    content = io.BytesIO()
    write(items, content)
    _store(content, file)


def _require(module: str, package: str, program: str) -> None:
    if find_spec(module) is None:
        raise ImportError(f'Writing for {program} needs {package}. Install it with: pip install "survformula[office]"')


def _store(content: io.BytesIO, file: File) -> None:
    """The file is opened once its content is whole, so that an error in a table leaves an older one as it was."""
    if isinstance(file, str | os.PathLike):
        Path(file).write_bytes(content.getvalue())
    else:
        file.write(content.getvalue())
