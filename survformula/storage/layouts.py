"""Layouts: the fields of a record, declared once for writing and for reading.

A `Layout` names each field with its `Kind`::

    TOTALS = Layout(GroupTotals, events=floats("groups"), cumulative_hazard=floats("groups").of("cumhaz"))

Writing takes each field from the attribute of the same name, or from the one that `Kind.of` gives. Reading checks each
field, and passes the values to the class or function as keywords, under the attributes' names.

An axis of an array is a length, None for any length, or a name. The first array that has a named axis fixes its length
for the rest of the record, and for the records within. ``("times", 1)`` is one longer than the axis ``"times"``.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from types import SimpleNamespace
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from survformula._typing import Array, FieldValue

from .records import Fields, Record
from .values import column_values, read_column, read_typed, read_value, write_value

Axis: TypeAlias = int | str | tuple[str, int] | None
Built = TypeVar("Built")
ANY_POSITION = 2**62


class Inconsistent(Exception):
    """Raised while a record is built, with the name of a field and what is wrong with that field."""


def _same(value: FieldValue) -> FieldValue:
    return value


@dataclass(frozen=True)
class Kind:
    """How one field is written and read."""

    write: Callable[[FieldValue], FieldValue]
    read: Callable[[Fields, str], FieldValue]
    source: Callable[[FieldValue], FieldValue] | None = None  # takes the field's value from the object
    key: str | None = None  # the keyword under which the value is passed on
    check: Callable[[Fields, str, FieldValue], None] | None = None  # runs once the record's axes are all known
    is_spread: bool = False  # whether it stands for several fields of the enclosing record

    def of(self, source: str | Callable[[FieldValue], FieldValue], key: str | None = None) -> "Kind":
        """Return the kind with its ``source``: an attribute, such as ``"spec.ties"``, or a function of the object."""
        if isinstance(source, str):
            return replace(self, source=attrgetter(source), key=key or source.rpartition(".")[2])
        return replace(self, source=source, key=key)

    @property
    def or_null(self) -> "Kind":
        """The kind of a field that may also be null, for None."""
        return replace(
            self,
            write=lambda value: None if value is None else self.write(value),
            read=lambda fields, name: None if fields.is_null(name) else self.read(fields, name),
        )

    def converted(
        self, to_file: Callable[[FieldValue], FieldValue], from_file: Callable[[FieldValue], FieldValue]
    ) -> "Kind":
        """Return the kind of a value that a file holds in another form."""
        return replace(
            self,
            write=lambda value: self.write(to_file(value)),
            read=lambda fields, name: from_file(self.read(fields, name)),
        )

    def fixing(self, known: Callable[[FieldValue], dict[str, FieldValue]]) -> "Kind":
        """Return the kind of a value that fixes some axes, or other things ``known``, for the fields that follow."""

        def read(fields: Fields, name: str) -> FieldValue:
            value = self.read(fields, name)
            fields.known.update(known(value))
            return value

        return replace(self, read=read)


class Layout(Generic[Built]):
    """The fields of a record, in their order. ``given`` names what ``build`` needs of the things that are known."""

    def __init__(self, build: Callable[..., Built], given: tuple[str, ...] = (), /, **kinds: Kind) -> None:
        self._build, self._given, self.kinds = build, given, kinds

    def write(self, whole: FieldValue = None, /, **parts: FieldValue) -> Record:
        """Return the record of an object, or of its attributes given one by one."""
        whole, record = SimpleNamespace(**parts) if parts else whole, Record()
        for name, kind in self.kinds.items():
            written = kind.write(getattr(whole, name) if kind.source is None else kind.source(whole))
            record |= written if kind.is_spread else {name: written}
        return record

    def read(self, fields: Fields) -> Built:
        """Return the object that a record describes."""
        try:
            values = {name: kind.read(fields, name) for name, kind in self.kinds.items()}
            for name, kind in self.kinds.items():
                if kind.check is not None and values[name] is not None:
                    kind.check(fields, name, values[name])
            keywords = {kind.key or name: values[name] for name, kind in self.kinds.items() if kind.key != ""}
            return self._build(**keywords, **{name: fields.known[name] for name in self._given})
        except Inconsistent as problem:
            fields.refuse(*problem.args)

    @property
    def inner(self) -> Kind:
        """The kind of a field that is one record of this layout."""
        return Kind(self.write, lambda fields, name: fields.record(name, self.read))

    @property
    def listed(self) -> Kind:
        """The kind of a field that is a list of records of this layout."""
        return Kind(lambda items: list(map(self.write, items)), lambda fields, name: fields.records(name, self.read))

    @property
    def spread(self) -> Kind:
        """The kind that sets this layout's fields among the fields of another record."""
        return Kind(self.write, lambda fields, _: self.read(fields), is_spread=True)


class Variants(Layout[Built]):
    """A record whose field ``tag`` says which of some layouts the other fields have."""

    def __init__(self, tag: str, tag_of: Callable[[Built], str], layouts: Mapping[str, Layout]) -> None:
        self._tag, self._tag_of, self._layouts = tag, tag_of, layouts

    def write(self, whole: FieldValue = None, /, **parts: FieldValue) -> Record:
        tag = self._tag_of(whole)
        return {self._tag: tag, **self._layouts[tag].write(whole)}

    def read(self, fields: Fields) -> Built:
        return self._layouts[fields.choice(self._tag, self._layouts)].read(fields)


def itself(kind: Kind, key: str | None = None) -> Kind:
    """Return the kind of a field that holds the whole object, and not one attribute."""
    return kind.of(_same, key)


def constant(value: str | int | bool) -> Kind:
    """Return the kind of a field that always has one value, which is not passed on."""

    def read(fields: Fields, name: str) -> None:
        if fields.raw(name) != value:
            fields.refuse(name, f"must be {value!r}")

    return Kind(_same, read, source=lambda _: value, key="")


def header(family: str, version: int) -> dict[str, Kind]:
    """Return the fields that begin the record of any fit."""
    return {"family": constant(family), "version": constant(version)}


FLAG, INTEGER, NUMBER = Kind(bool, Fields.flag), Kind(int, Fields.integer), Kind(float, Fields.number)
TEXT, TEXTS = Kind(_same, Fields.text), Kind(list, Fields.texts)
VALUE = Kind(write_value, read_value)  # anything that `values` can write


def choice(choices: Collection[str]) -> Kind:
    """Return the kind of one of some words."""
    return Kind(_same, lambda fields, name: fields.choice(name, choices))


def either(true: str, false: str) -> Kind:
    """Return the kind of a flag that a file holds as one of two words."""
    return choice((true, false)).converted(lambda flag: true if flag else false, lambda word: word == true)


def mapping(**two: Kind) -> Kind:
    """Return the kind of a dict, which a file holds as a list of records with a key and a value."""
    kinds = {name: kind.of(itemgetter(position)) for position, (name, kind) in enumerate(two.items())}
    return Layout(lambda **pair: tuple(pair.values()), **kinds).listed.converted(dict.items, dict)


def _fit_axes(fields: Fields, name: str, shape: tuple[int, ...], axes: tuple[Axis, ...]) -> None:
    """Fix the named axes that are new, and refuse a shape that differs from those that are known."""
    for size, axis in zip(shape, axes, strict=True):
        label, extra = axis if isinstance(axis, tuple) else (axis, 0)
        expected = fields.known.setdefault(label, size - extra) + extra if isinstance(label, str) else label
        if expected not in (None, size):
            fields.refuse(name, f"has the shape {shape}, which does not fit the other fields")


def _array(take: Callable[..., Array], axes: tuple[Axis, ...]) -> Kind:
    def read(fields: Fields, name: str) -> Array:
        found = take(fields, name, *[None] * len(axes))
        _fit_axes(fields, name, found.shape, axes)
        return found

    return Kind(np.asarray, read)


def floats(*axes: Axis) -> Kind:
    """Return the kind of an array of numbers."""
    return _array(Fields.floats, axes)


def flags(*axes: Axis) -> Kind:
    """Return the kind of an array of booleans."""
    return _array(Fields.flags, axes)


def positions(axis: Axis, below: str | int, least: int = 0) -> Kind:
    """Return the kind of positions along the axis ``below``. Compiled code trusts them, so they are checked."""

    def check(fields: Fields, name: str, _: Array) -> None:
        fields.positions(name, None, fields.known[below] if isinstance(below, str) else below, least)

    return replace(_array(Fields.integers, (axis,)), check=check)


def typed(kind: type, axis: Axis = None) -> Kind:
    """Return the kind of a value of some type, such as a list of levels or an index, with a length along an axis."""

    def read(fields: Fields, name: str) -> FieldValue:
        found: FieldValue = read_typed(fields, name, kind)
        _fit_axes(fields, name, (len(found),), (axis,))
        return found

    return Kind(write_value, read)


def column(axis: str) -> Kind:
    """Return the kind of a column of any type, which is read as a Series with a default index."""

    def read(fields: Fields, name: str) -> pd.Series:
        if axis not in fields.known:
            fields.known[axis] = len(read_value(fields, name))
        return read_column(fields, name, pd.RangeIndex(fields.known[axis]))

    return Kind(lambda values: write_value(column_values(values)), read)


def data_frame(*names: str) -> Kind:
    """Return the kind of a data frame with these columns."""
    kinds = {name: column("table rows").of(itemgetter(name)) for name in names}
    return Layout(lambda **columns: pd.DataFrame({name: each.array for name, each in columns.items()}), **kinds).inner
