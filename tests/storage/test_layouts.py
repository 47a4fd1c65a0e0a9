from typing import NamedTuple

import numpy as np
import pytest

from survformula.storage.layouts import TEXT, Layout, floats, mapping, positions
from survformula.storage.records import RecordError, Supplied, read_record


class Steps(NamedTuple):
    group: object
    time: object
    total: object
    names: dict


LAYOUT = Layout(
    Steps,
    group_of_row=positions(None, below="times").of("group"),
    time=floats("times"),
    running_total=floats(("times", 1)).or_null.of("total"),
    names=mapping(column=TEXT, text=TEXT),
)
RECORD = {
    "group_of_row": np.array([1, 0]),
    "time": np.ones(2),
    "running_total": np.ones(3),
    "names": [{"column": "b4", "text": "Sex"}],
}


def read(**changes):
    return read_record(RECORD | changes, LAYOUT.read, Supplied())


def test_one_declaration_writes_what_it_reads():
    assert read().names == {"b4": "Sex"} and read(running_total=None).total is None
    np.testing.assert_equal(LAYOUT.write(read()), RECORD)
    assert list(LAYOUT.write(read())) == list(RECORD)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"running_total": np.ones(2)}, "running_total has the shape"),
        ({"group_of_row": np.array([2])}, "group_of_row must lie between 0 and 1"),  # its axis comes later
        ({"names": [{"column": "b4"}]}, r"names\[0\].text is missing"),
    ],
)
def test_a_field_that_does_not_fit_is_named(changes, message):
    with pytest.raises(RecordError, match=message):
        read(**changes)
