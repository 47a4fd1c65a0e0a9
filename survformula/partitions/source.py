"""A Dask DataFrame as a source of encoded rows, a partition at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from survformula._errors import DataError, NoRowsError, quietly
from survformula._typing import Array, TableLike, UserObject
from survformula.formula.building import build_part
from survformula.formula.design.encoding import Encoding, total_offset
from survformula.formula.frame import FormulaSupport, Frame, PartitionRules, RowOptions
from survformula.formula.sample import SurvivalData
from survformula.formula.syntax.formula import columns_used, quoted_name, two_sides
from survformula.formula.syntax.tokens import as_written, tokenize
from survformula.formula.variables.factors import as_factor, crossed
from survformula.formula.variables.tables import no_such_column
from survformula.numerics.threads import as_worker

if TYPE_CHECKING:
    from dask.delayed import Delayed

Part = TypeVar("Part")  # what a task makes of one partition
Merge: TypeAlias = Callable[[list[Part]], Part]
_FAN_IN = 4


@dataclass
class Reader:
    """Evaluates the formula on one partition, under what all the partitions have agreed."""

    formula: str
    options: RowOptions
    support: FormulaSupport
    names: dict[str, UserObject]  # the caller's own, as far as the formula may use them
    rules: PartitionRules
    encoding: Encoding | None = None
    mean_weight: float = 1.0  # of the whole table's sampling weights, once they have been counted

    def frame(self, partition: pd.DataFrame) -> Frame:
        """Return the partition's variables."""
        try:
            with quietly():
                return build_part(self.formula, partition, self.options, self.support, self.names, self.rules)
        except NoRowsError:
            raise
        except DataError as error:  # its counts are not those of the whole table
            raise DataError(f"In one partition: {error}") from None

    def rows(self, frame: Frame) -> SurvivalData:
        """Encode a partition's rows. ``index`` holds each row's cluster, if there are clusters."""
        assert self.encoding is not None
        encoding, outcome, values = self.encoding, frame.outcome, frame.values
        design, names = encoding.row_design or encoding.design, encoding.names_of("strata")
        X = design.matrix(
            {name: coding.encode(values[name]) for name, coding in design.codings.items()}, len(frame.rows)
        )
        strata = crossed([as_factor(values[name]) for name in names]) if names else None
        clusters = [as_factor(values[name]) for name in encoding.names_of("cluster")]
        return SurvivalData(
            X, outcome.stop, outcome.event, frame.rows,
            pd.Index(clusters[0].levels, tupleize_cols=False)[clusters[0].codes] if clusters else frame.index,
            outcome.start,
            offset=total_offset({name: values[name] for name in encoding.names_of("offset")}),
            strata=None if strata is None else strata.matched(encoding.strata_levels, " + ".join(names)),
            weights=frame.weights.get("weights"),
            counts=frame.weights.get("freq_weights"),
        ).with_weights_over(self.mean_weight)  # fmt: skip


@dataclass
class Source:
    """The partitions, as delayed frames. Every pass reads them again, so a lost worker loses nothing."""

    partitions: list["Delayed"]
    reader: Reader

    @classmethod
    def of(
        cls,
        formula: str,
        data: TableLike,
        options: RowOptions,
        support: FormulaSupport,
        caller: Mapping[str, UserObject],
    ) -> "Source":
        """Keep the columns that the formula and the options name."""
        import dask

        texts, columns = [as_written(side) for side in two_sides(formula)], list(data.columns)
        for option in ("weights", "freq_weights", "subset"):
            if not isinstance(value := getattr(options, option), str | None):
                raise DataError(f"With a Dask DataFrame, {option}= must be text that names columns, not a vector.")
            if option != "subset" and value is not None and value not in columns:
                raise DataError(f"{option}=: {no_such_column(value, columns)}")
            texts += [] if value is None else [value if option == "subset" else quoted_name(value)]
        tokens = [token for text in texts for token in tokenize(text)]
        named = [name for text in texts for name in columns_used(text, columns)]
        used = columns if any(token.text == "." for token in tokens) else named
        words = {token.text.split(".")[0] for token in tokens if token.kind == "name"}
        names = {
            name: caller[name] for name in words.difference(columns) if name in caller and caller[name] is not data
        }
        reader = Reader(formula, options, support, names, PartitionRules())
        data = data[[name for name in columns if name in used]]
        partitions = list(data.to_delayed())
        if types := agreed_categories(data):
            shared = dask.delayed(types, traverse=False, pure=False)
            partitions = [dask.delayed(with_categories, pure=False)(each, shared) for each in partitions]
        return cls(partitions, reader)

    def with_reader(self, reader: Reader) -> "Source":
        """Return the source once more has been agreed."""
        return Source(self.partitions, reader)

    def over_partitions(self, task: Callable[[pd.DataFrame, Reader], Part | None], merge: Merge[Part]) -> Part:
        """Merge ``task(partition, reader)`` over the partitions, in a tree. A task gives None for one without rows."""
        import dask

        shared = dask.delayed((task, self.reader), traverse=False, pure=False)
        parts = [dask.delayed(_run, pure=False)(shared, partition) for partition in self.partitions]
        while len(parts) > 1:
            parts = [
                dask.delayed(_merged, pure=False)(merge, parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)
            ]
        return parts[0].compute()

    def over_rows(self, task: Callable[[SurvivalData], Part], merge: Merge[Part]) -> Part:
        """Run a task on each partition's encoded rows; see `over_partitions`."""
        return self.over_partitions(partial(_on_rows, task), merge)


def _run(shared: tuple[Callable[[pd.DataFrame, Reader], Part], Reader], partition: pd.DataFrame) -> Part:
    task, reader = shared
    with as_worker(), np.errstate(all="ignore"):
        return task(partition, reader)


def _merged(merge: Merge[Part], parts: list[Part | None]) -> Part | None:
    present = [part for part in parts if part is not None]
    return merge(present) if present else None


def _on_rows(task: Callable[[SurvivalData], Part], partition: pd.DataFrame, reader: Reader) -> Part | None:
    try:
        rows = reader.rows(reader.frame(partition))
    except NoRowsError:
        return None
    return task(rows)


def summed(parts: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Add up tuples of arrays, place by place."""
    return tuple(added_arrays(list(each)) for each in zip(*parts, strict=True))


def added_arrays(parts: list[Array]) -> Array:
    """Add up arrays."""
    return sum(parts[1:], parts[0])


def agreed_categories(data: TableLike) -> dict[str, pd.CategoricalDtype]:
    """Return the types of the columns whose categories Dask does not know. This reads those columns alone."""
    import dask

    unknown = [name for name in data.select_dtypes("category").columns if not data[name].cat.known]
    if not unknown:
        return {}
    found = dask.compute(*(partition.dtypes for partition in data[unknown].to_delayed()))
    return {name: _union(name, [types[name] for types in found]) for name in unknown}


def _union(name: str, types: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Keep an order that all partitions follow. Otherwise sort, so that the order of the rows does not matter."""
    longest = max(types, key=lambda each: len(each.categories))
    places = [longest.categories.get_indexer(each.categories) for each in types]
    if all((at >= 0).all() and (at[1:] > at[:-1]).all() for at in places):
        return longest
    if longest.ordered:
        raise DataError(f"The partitions order the categories of {name!r} differently. Use cat.set_categories().")
    return pd.CategoricalDtype(as_factor([level for each in types for level in each.categories]).levels)


def with_categories(partition: pd.DataFrame, types: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    """Return a partition with the agreed categories. ``astype`` would leave unordered ones in their own order."""
    recoded = {name: partition[name].cat.set_categories(each.categories, each.ordered) for name, each in types.items()}
    return partition.assign(**recoded)
