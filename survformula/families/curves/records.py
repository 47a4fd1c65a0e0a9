"""The fields that the records of curves and their tests share."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from survformula.formula.row_records import read_rows, write_rows
from survformula.storage.records import Fields, Record
from survformula.storage.values import column_values, read_column, read_typed, read_value, write_value

from .groups import Caption, Groups
from .naming import read_naming, write_naming


def write_groups(groups: Groups) -> Record:
    """Return the record of rows in groups."""
    return {
        "rows": write_rows(groups.data),
        "group_of_row": groups.codes,
        "labels": write_value(groups.labels),
        **write_naming(groups.naming),
        "notes": list(groups.notes),
    }


def read_groups(fields: Fields) -> Groups:
    """Read `write_groups`."""
    data = fields.record("rows", partial(read_rows, n_columns=0))
    labels = read_typed(fields, "labels", pd.Index)
    codes = fields.positions("group_of_row", len(data), below=len(labels))
    return Groups(data, codes, labels, read_naming(fields), fields.texts("notes"))


def write_caption(caption: Caption) -> Record:
    """Return the fields of a caption."""
    return {"formula": caption.formula, **write_naming(caption.naming), "notes": list(caption.notes)}


def read_caption(fields: Fields) -> Caption:
    """Take those fields."""
    return Caption(fields.text("formula"), read_naming(fields), fields.texts("notes"))


def write_table(table: pd.DataFrame) -> Record:
    """Return a table as a record with a field for each column."""
    return {name: write_value(column_values(column)) for name, column in table.items()}


def read_table(fields: Fields, name: str, columns: Sequence[str]) -> pd.DataFrame:
    """Take a `write_table` that must have these columns."""

    def read(own: Fields) -> pd.DataFrame:
        index = pd.RangeIndex(len(read_value(own, columns[0])))
        return pd.DataFrame({column: read_column(own, column, index).array for column in columns})

    return fields.record(name, read)
