"""The record of a covariance, with its replicates and the units that it was taken over."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from survformula._typing import Array, FieldValue, Option
from survformula.formula.sample import SurvivalData
from survformula.storage.layouts import (
    FLAG,
    INTEGER,
    TEXT,
    TEXTS,
    VALUE,
    Inconsistent,
    Layout,
    Variants,
    choice,
    flags,
    floats,
    positions,
    typed,
)

from .covariance import Covariance
from .replicates import Replicates
from .requests import KINDS
from .units import Units


def _of_the_rows(build: Callable[..., Units]) -> Callable[..., Units]:
    """Return what builds some units from the fit's rows, and refuses a file that has none."""

    def built(data: SurvivalData | None, **own: FieldValue) -> Units:
        if data is None:
            raise Inconsistent("kind", "cannot be given in a file without rows")
        return build(data, **own)

    return built


def _grouped(noun: str) -> Layout[Units]:
    def build(data: SurvivalData, codes: Array, labels: FieldValue) -> Units:
        return replace(Units.grouped(data, codes, noun, None), labels=labels)

    unit_of_row = positions("fitted rows", below="fitted rows").of("codes")
    return Layout(_of_the_rows(build), ("data",), unit_of_row=unit_of_row, labels=VALUE)


_UNITS: Layout[Units] = Variants(
    "kind",
    lambda units: units.noun,
    {
        # The record of the rows says what these three are.
        "row": Layout(_of_the_rows(Units.of_rows), ("data",)),
        "subject": Layout(_of_the_rows(Units.of_subjects), ("data",)),
        "PSU": Layout(_of_the_rows(Units.of), ("data",)),
        "cluster": _grouped("cluster"),
        "group": _grouped("group"),
    },
)
_REPLICATES = Layout(
    Replicates,
    estimates=floats("replicates", "parameters").of("values"),
    copies=floats("replicates"),
    labels=typed(pd.Index, "replicates"),
    acceleration=floats("parameters").or_null,
    scales=floats("replicates").or_null,
)


def _covariance(
    units: Units | None, units_from_groups: bool, keywords: dict[str, Option], **rest: FieldValue
) -> Covariance:
    return Covariance(units=units, keywords=keywords | ({"groups": units} if units_from_groups else {}), **rest)


# It needs the number of "parameters", and the fit's "data", which are None in a file without rows.
COVARIANCE = Layout(
    _covariance,
    kind=choice(KINDS),
    description=TEXT,
    matrix=floats("parameters", "parameters"),
    auxiliary_matrix=floats(None, None).or_null.of("auxiliary"),
    curve_matrices=floats(None, None, None).or_null.of("curves"),
    clusters=INTEGER.or_null.of("n_clusters"),
    degrees_of_freedom=INTEGER.or_null.of("df"),
    design_effects=floats("parameters").or_null,
    untestable=flags("parameters").or_null,
    units=_UNITS.inner.or_null,
    units_from_groups=FLAG.of(lambda covariance: "groups" in covariance.keywords),
    keywords=typed(dict).of(lambda own: {name: value for name, value in own.keywords.items() if name != "groups"}),
    replicates=_REPLICATES.inner.or_null,
    notes=TEXTS,
)
