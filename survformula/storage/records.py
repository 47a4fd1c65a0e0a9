"""Records: named fields of plain data. A reader must take every field, and finds no other."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias, TypeVar

import numpy as np

from survformula._errors import FormulaError
from survformula._typing import Array, FieldValue, UserObject

# A field is None, a boolean, a number, text, an array, a list of fields, or another record.
Record: TypeAlias = dict[str, object]
Shape: TypeAlias = int | None  # the length of an axis; None for any
Read = TypeVar("Read")


class RecordError(ValueError):
    """A record is not as its format says."""


@dataclass
class Unsaved:
    """Stands in a loaded fit for something of the user's own that a file cannot hold."""

    name: str

    def __call__(self, *args: UserObject, **kwargs: UserObject) -> NoReturn:
        raise FormulaError(
            f"This needs your own {self.name!r}, which a saved fit cannot hold. "
            f"Pass it again, as in sf.load(path, functions={{{self.name!r}: ...}})."
        )


@dataclass
class Supplied:
    """The user's own objects, passed again to ``load``. ``wanted`` collects the names that the file asks for."""

    objects: Mapping[str, UserObject] = field(default_factory=dict)
    wanted: list[str] = field(default_factory=list)

    def get(self, name: str) -> UserObject:
        """Return the object, or a stand-in that asks for it when it is needed."""
        self.wanted.append(name)
        return self.objects.get(name, Unsaved(name))


def read_record(
    record: object,
    read: Callable[["Fields"], Read],
    supplied: Supplied,
    place: str = "",
    known: Mapping[str, FieldValue] | None = None,
) -> Read:
    """Return what ``read`` makes of a record, and refuse any field that it left."""
    if not isinstance(record, dict):
        raise RecordError(f"{place or 'the fit'} is not a record")
    fields = Fields(record, supplied, place, known or {})
    made = read(fields)
    fields.refuse_unread()
    return made


class Fields:
    """The fields of one record, each checked as it is taken.

    ``known`` has the lengths of axes, and whatever else earlier fields have fixed. An inner record starts with a copy.
    """

    def __init__(self, record: Record, supplied: Supplied, place: str, known: Mapping[str, FieldValue]) -> None:
        self.supplied = supplied
        self.known = {**known, "supplied": supplied}
        self._record = record
        self._place = place
        self._unread = set(record)

    def place_of(self, name: str) -> str:
        """Return where a field lies in the file, as in ``fit.estimate.params``."""
        return f"{self._place}.{name}" if self._place else name

    def refuse(self, name: str, problem: str) -> NoReturn:
        """Say what is wrong with a field."""
        raise RecordError(f"the field {self.place_of(name)} {problem}")

    def refuse_unread(self) -> None:
        """Refuse a field that no reader took."""
        if self._unread:
            self.refuse(min(self._unread), "is unknown")

    def raw(self, name: str) -> object:
        """Take a field as it is."""
        if name not in self._record:
            self.refuse(name, "is missing")
        self._unread.discard(name)
        return self._record[name]

    def is_null(self, name: str) -> bool:
        """Say whether a field is there but empty."""
        return self.raw(name) is None

    def _of_type(self, name: str, kind: type[Read], what: str) -> Read:
        found = self.raw(name)
        if not isinstance(found, kind):
            self.refuse(name, f"must be {what}")
        return found

    def flag(self, name: str) -> bool:
        """Take true or false."""
        return self._of_type(name, bool, "true or false")

    def integer(self, name: str) -> int:
        """Take a whole number."""
        return self._of_type(name, int, "a whole number")

    def number(self, name: str) -> float:
        """Take a number, which may be infinite or NaN."""
        found = self.raw(name)
        if not isinstance(found, int | float):
            self.refuse(name, "must be a number")
        return float(found)

    def text(self, name: str) -> str:
        """Take a field that holds text."""
        return self._of_type(name, str, "text")

    def choice(self, name: str, choices: Collection[str]) -> str:
        """Take one of some words."""
        if (found := self.text(name)) not in choices:
            self.refuse(name, f"is {found!r}, which this release does not know")
        return found

    def items(self, name: str) -> list[object]:
        """Take a list, with its items as they are."""
        return self._of_type(name, list, "a list")

    def texts(self, name: str) -> list[str]:
        """Take a list of texts."""
        items = self.items(name)
        texts = [item for item in items if isinstance(item, str)]
        if len(texts) < len(items):
            self.refuse(name, "must be a list of texts")
        return texts

    def _array(self, name: str, kinds: str, dtype: type, shape: tuple[Shape, ...]) -> Array:
        found = self._of_type(name, np.ndarray, "an array")
        if found.dtype.kind not in kinds:
            self.refuse(name, f"cannot be an array of {found.dtype}")
        fits = found.ndim == len(shape) and all(
            want in (None, size) for want, size in zip(shape, found.shape, strict=True)
        )
        if not fits:
            self.refuse(name, f"has the shape {found.shape}, which does not fit the other fields")
        return np.require(found, dtype, ["C", "W"])

    def floats(self, name: str, *shape: Shape) -> Array:
        """Take an array of numbers, of this shape."""
        return self._array(name, "fiu", float, shape)

    def flags(self, name: str, *shape: Shape) -> Array:
        """Take an array of booleans, of this shape."""
        return self._array(name, "b", bool, shape)

    def integers(self, name: str, *shape: Shape) -> Array:
        """Take an array of whole numbers, of this shape."""
        return self._array(name, "iu", np.intp, shape)

    def positions(self, name: str, length: Shape, below: int, least: int = 0) -> Array:
        """Take positions in something of ``below`` items. Compiled code trusts them, so they are checked here."""
        found = self.integers(name, length)
        if len(found) and (found.min() < least or found.max() >= below):
            self.refuse(name, f"must lie between {least} and {below - 1}")
        return found

    def optional(self, name: str, take: Callable[[str], Read]) -> Read | None:
        """Take a field by one of these methods, or null."""
        return None if self.is_null(name) else take(name)

    def record(self, name: str, read: Callable[["Fields"], Read]) -> Read:
        """Return what ``read`` makes of an inner record."""
        return read_record(self.raw(name), read, self.supplied, self.place_of(name), self.known)

    def optional_record(self, name: str, read: Callable[["Fields"], Read]) -> Read | None:
        """Take a `record`, or null."""
        return None if self.is_null(name) else self.record(name, read)

    def records(self, name: str, read: Callable[["Fields"], Read]) -> list[Read]:
        """Return what ``read`` makes of each record in a list."""
        place = self.place_of(name)
        return [
            read_record(item, read, self.supplied, f"{place}[{k}]", self.known)
            for k, item in enumerate(self.items(name))
        ]
