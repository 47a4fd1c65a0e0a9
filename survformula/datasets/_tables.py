"""The tables that ship with the package."""

import json
from importlib.resources import files
from typing import NotRequired, TypedDict

import pandas as pd

from survformula._errors import choose


class _Entry(TypedDict):
    """What the catalogue says of a table."""

    title: str
    source: str
    licence: str
    columns: dict[str, str]
    levels: NotRequired[dict[str, list[str]]]


def _entry(name: str) -> _Entry:
    catalogue = json.loads(files(__package__).joinpath("catalogue.json").read_text(encoding="utf-8"))
    return catalogue[choose("name", name, catalogue)]


def load(name: str) -> pd.DataFrame:
    """Load a classic table.

    Parameters
    ----------
    name : str
        ``"lung"``, ``"veteran"``, ``"heart"``, ``"bladder"``, ``"bladder2"``, ``"kidney"``, ``"cgd"``,
        ``"retinopathy"``, ``"mgus2"`` or ``"somoza"``.

    Returns
    -------
    pandas.DataFrame
        A fresh copy. Factors keep R's order of levels, and ``attrs`` holds what `describe` prints.

    Examples
    --------
    >>> import survformula as sf
    >>> sf.datasets.load("lung")[["time", "status", "age"]].head(2)
       time  status  age
    0   306       2   74
    1   455       2   68
    """
    entry = _entry(name)
    dtypes = {column: pd.CategoricalDtype(levels) for column, levels in entry.pop("levels", {}).items()}
    with files(__package__).joinpath(f"{name}.csv").open(encoding="utf-8") as text:
        table = pd.read_csv(text, dtype=dtypes)
    table.attrs = entry
    return table


def describe(name: str) -> str:
    """Return a table's source, its licence and the meaning of each column.

    Parameters
    ----------
    name : str
        As for `load`.

    Returns
    -------
    str

    Examples
    --------
    >>> import survformula as sf
    >>> print(sf.datasets.describe("kidney").splitlines()[0])
    Two catheter insertions in each of 38 dialysis patients
    """
    entry = _entry(name)
    columns = [f"  {column:<12}{meaning}" for column, meaning in entry["columns"].items()]
    return "\n".join([entry["title"], f"Source: {entry['source']}", f"Licence: {entry['licence']}", *columns])
