"""Tables, figures and text in one Word or Excel file."""

import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from survformula._typing import UserObject
from survformula.reporting import office
from survformula.reporting.blocks import Block
from survformula.reporting.cells import fixed, number, pvalue_text
from survformula.reporting.office.items import Item, Page, Paragraph, Picture
from survformula.reporting.render import Report, page_of

_WRITERS = {".docx": office.write_docx, ".xlsx": office.write_xlsx}
_DOTS_PER_INCH = 200
_BREAKS = re.compile(r"\n\s*\n|^(#{1,3} .*)$", re.MULTILINE)  # a blank line, or a heading


def write_report(path: str | os.PathLike[str], *items: UserObject) -> None:
    """Write tables, figures and text to one Word or Excel file. This needs the extra ``survformula[office]``.

    Parameters
    ----------
    path : str or path
        It ends in ``.docx`` or ``.xlsx``. In a workbook, each table or figure has a sheet.
    *items
        In order, any of: a table or summary of this package; a fit, which stands for its summary; a pandas DataFrame
        or Series; a matplotlib Axes or Figure; and text, where a line that begins with ``"# "`` or ``"## "`` is a
        heading.

    Examples
    --------
    >>> import survformula as sf
    >>> lung = sf.datasets.load("lung")
    >>> res = sf.CoxPH("Surv(time, status == 2) ~ age + C(sex)", lung).fit()
    >>> sf.write_report("lung.docx", "# Results", res.publication_table(), res.plot_forest(), "Figure 1.")
    """
    if not isinstance(path, str | os.PathLike) or (ending := Path(path).suffix.lower()) not in _WRITERS:
        raise ValueError("write_report's first argument must be a path that ends in .docx or .xlsx.")
    if not (parts := [part for item in items for part in _read(item)]):
        raise ValueError("write_report needs something to write: tables, figures or text.")
    _WRITERS[ending](parts, path)


def _read(item: UserObject) -> list[Item]:
    if isinstance(item, str):
        return [_paragraph(text) for text in _BREAKS.split(item) if text and text.strip()]
    if isinstance(item, list | tuple):
        return [part for each in item for part in _read(each)]
    if isinstance(item, pd.DataFrame | pd.Series):
        return [Page("", "", [_block(pd.DataFrame(item))] if len(item) else [], [])]
    if hasattr(getattr(item, "figure", None), "savefig"):
        return [_picture(item.figure)]
    report = item.summary() if callable(getattr(item, "summary", None)) else item
    if not isinstance(report, Report):
        raise TypeError(
            f"write_report cannot write a {type(item).__name__}. It takes this package's tables and fits, data frames, "
            "figures and text. For a statsmodels fit, pass sf.publication_table(fit)."
        )
    return [page_of(report)]


def _paragraph(text: str) -> Paragraph:
    marks, _, rest = text.strip().partition(" ")
    return Paragraph(rest, len(marks)) if marks in ("#", "##", "###") else Paragraph(" ".join(text.split()))


def _picture(figure: UserObject) -> Picture:
    from matplotlib.image import imread

    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
    height, width = imread(io.BytesIO(png.getvalue())).shape[:2]
    return Picture(png.getvalue(), width / _DOTS_PER_INCH, height / _DOTS_PER_INCH)


def _block(frame: pd.DataFrame) -> Block:
    """Lay out a data frame, with its index unless that just counts the rows."""
    index = frame.index.to_frame()
    labels = (
        [] if isinstance(frame.index, pd.RangeIndex) else list(zip(frame.index.names, index.T.to_numpy(), strict=True))
    )
    columns = [[str(label) for label in values] for _, values in labels]
    columns += [_cells(str(name), values) for name, values in frame.items()]
    header = [*(str(name or "") for name, _ in labels), *map(_heading, frame.columns)]
    align = "l" * len(labels) + "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    return Block([list(row) for row in zip(*columns, strict=True)], align, header)


def _heading(name: object) -> str:
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _cells(name: str, column: pd.Series) -> list[str]:
    if column.dtype.kind not in "iuf":
        return ["" if pd.isna(value) is True else str(value) for value in column]
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if "pvalue" in name:
        return list(map(pvalue_text, values))
    finite = values[np.isfinite(values)]
    if np.all(finite == finite.round()):
        return [fixed(value) for value in values]
    return [number(value, 3 if np.abs(finite).max() < 10 else 2) for value in values]
