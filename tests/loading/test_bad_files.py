import io
import json
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
from helpers import few_events_per_group
from loading.files import archive_of, manifest, members, records, saved, with_text
from loading.fits import SAVED, fitted

import survformula as sf

DAMAGED = "not a fit saved by survformula, or is damaged"
each_format = pytest.mark.parametrize("version", [1, 2])


def cox_file(version):
    return io.BytesIO((SAVED / "1" / "cox.zip").read_bytes()) if version == 1 else saved(fitted("cox"))


@each_format
def test_what_is_no_whole_fit_gets_a_clear_error(version):
    whole, foreign = cox_file(version).getvalue(), io.BytesIO()
    np.savez(foreign, x=np.ones(3))
    flipped = whole[:200] + bytes([whole[200] ^ 255]) + whole[201:]
    for file in (*map(io.BytesIO, (whole[:-40], flipped, b"", pickle.dumps([1]))), foreign):
        with pytest.raises(sf.DataError, match=DAMAGED):
            sf.load(file)


def test_format_1_cannot_name_another_class():
    with pytest.raises(sf.DataError, match=DAMAGED):
        sf.load(with_text(cox_file(1), '"CoxResults"', '"Popen"'))


def test_format_1_without_its_weights_is_refused():
    with pytest.raises(sf.DataError, match=r"SurvivalData\.counts is missing"):
        sf.load(with_text(SAVED / "1" / "cox_counts.zip", '"counts": ', '"renamed": '))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"version": 2', '"version": 999'),
        ('"cox", "version": 2', '"cox", "version": 3'),
        ('"family": "cox"', '"family": "cure"'),
    ],
)
def test_a_later_release_is_asked_for(old, new):
    with pytest.raises(sf.DataError, match=r"newer.*Upgrade"):
        sf.load(with_text(cox_file(2), old, new))


ONE_OF_EACH_FAMILY = ["cox_bootstrap", "cox_stepwise", "pwp", "aalen", "table", "frailty_cox", "frailty_weibull"]


@pytest.fixture(scope="module")
def checked():
    """The fields that another family's file has already had taken away."""
    return set()


@pytest.mark.parametrize("name", [*ONE_OF_EACH_FAMILY, "kaplan_meier", "life_table", "mean_cumulative"])
@few_events_per_group
def test_every_missing_or_unknown_field_is_an_error(name, checked):
    file = saved(fitted(name))
    contents, tree = members(file), manifest(file)

    def load():
        sf.load(archive_of(contents | {"fit.json": json.dumps(tree)}))

    load()
    for place, record in list(records(tree["fit"])):
        if (shape := (place, *record)) in checked:
            continue
        checked.add(shape)
        for field in list(record):
            value = record.pop(field)
            with pytest.raises(sf.DataError, match=DAMAGED):
                load()
            record[field] = value
        record["surprise"] = None
        with pytest.raises(sf.DataError, match="surprise is unknown"):
            load()
        del record["surprise"]


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return header.getvalue()


def refused_without_memory(file, message):
    tracemalloc.start()
    try:
        with pytest.raises(sf.DataError, match=message):
            sf.load(file)
        return tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@each_format
@pytest.mark.parametrize("shape", [(10**8,), (10**6, 10**6), (10**12, 0)])
def test_a_huge_array_is_refused_before_it_is_allocated(version, shape):
    file = archive_of(members(cox_file(version)) | {"0.npy": npy_header(shape)})
    assert refused_without_memory(file, "which it does not hold")


@pytest.mark.parametrize(("version", "old"), [(1, "[0, 76, 1"), (2, '"stop": 76')])
@pytest.mark.parametrize("length", [10**8, 10**30])
def test_so_is_a_huge_range(version, old, length):
    file = with_text(cox_file(version), old, old.replace("76", str(length)))
    assert refused_without_memory(file, "far longer than its data")


def test_so_is_a_member_that_claims_more_than_it_could_hold():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members(cox_file(2)).items():
            archive.writestr(name, content)
        archive.getinfo("0.npy").file_size = 10**9
    assert refused_without_memory(file, "more than it can hold")
