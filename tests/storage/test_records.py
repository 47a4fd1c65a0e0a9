import numpy as np
import pytest

from survformula.storage.records import RecordError, Supplied, read_record

GOOD = {"name": "a", "parts": [{"codes": np.array([0, 1])}], "weight": None}


def read(fields):
    codes = fields.records("parts", lambda part: part.positions("codes", 2, below=2))
    return fields.text("name"), codes[0].tolist(), fields.optional("weight", lambda name: fields.floats(name, 2))


def test_a_record_is_read():
    assert read_record(GOOD, read, Supplied()) == ("a", [0, 1], None)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"name": "a", "parts": GOOD["parts"]}, "weight is missing"),
        (GOOD | {"more": 1}, "more is unknown"),
        (GOOD | {"parts": [{"codes": np.array([0, 1]), "more": 1}]}, r"parts\[0\].more is unknown"),
        (GOOD | {"name": 1}, "name must be text"),
        (GOOD | {"weight": np.ones(3)}, r"weight has the shape \(3,\)"),
        (GOOD | {"parts": [{"codes": np.array([0, 2])}]}, "must lie between 0 and 1"),
    ],
)
def test_a_wrong_field_is_named(record, message):
    with pytest.raises(RecordError, match=message):
        read_record(record, read, Supplied())
