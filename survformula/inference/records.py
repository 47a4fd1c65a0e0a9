"""The record of a covariance, with its replicates and the units that it was taken over."""

from dataclasses import replace
from functools import partial

import pandas as pd

from survformula.formula.sample import SurvivalData
from survformula.storage.records import Fields, Record
from survformula.storage.values import read_typed, read_value, write_value

from .covariance import Covariance
from .replicates import Replicates
from .requests import KINDS
from .units import Units


def write_covariance(covariance: Covariance) -> Record:
    """Return the record of a covariance."""
    units, replicates = covariance.units, covariance.replicates
    return {
        "kind": covariance.kind,
        "description": covariance.description,
        "matrix": covariance.matrix,
        "auxiliary_matrix": covariance.auxiliary,
        "curve_matrices": covariance.curves,
        "clusters": covariance.n_clusters,
        "degrees_of_freedom": covariance.df,
        "design_effects": covariance.design_effects,
        "untestable": covariance.untestable,
        "units": None if units is None else _write_units(units),
        "units_from_groups": "groups" in covariance.keywords,
        "keywords": write_value({name: value for name, value in covariance.keywords.items() if name != "groups"}),
        "replicates": None if replicates is None else _write_replicates(replicates),
        "notes": list(covariance.notes),
    }


def read_covariance(fields: Fields, n_params: int, data: SurvivalData | None) -> Covariance:
    """Read `write_covariance`. ``data`` are the fit's rows, if the file has them."""
    units = fields.optional_record("units", partial(_read_units, data=data))
    keywords = read_typed(fields, "keywords", dict)
    if fields.flag("units_from_groups"):
        keywords["groups"] = units
    return Covariance(
        kind=fields.choice("kind", KINDS),
        matrix=fields.floats("matrix", n_params, n_params),
        description=fields.text("description"),
        n_clusters=fields.optional("clusters", fields.integer),
        notes=fields.texts("notes"),
        replicates=fields.optional_record("replicates", partial(_read_replicates, n_params=n_params)),
        curves=fields.optional_floats("curve_matrices", None, None, None),
        auxiliary=fields.optional_floats("auxiliary_matrix", None, None),
        df=fields.optional("degrees_of_freedom", fields.integer),
        design_effects=fields.optional_floats("design_effects", n_params),
        untestable=fields.optional("untestable", lambda name: fields.flags(name, n_params)),
        units=units,
        keywords=keywords,
    )


def _write_units(units: Units) -> Record:
    if units.noun in ("row", "subject", "PSU"):  # the rows' record says what they are
        return {"kind": units.noun}
    return {"kind": units.noun, "unit_of_row": units.codes, "labels": write_value(units.labels)}


def _read_units(fields: Fields, data: SurvivalData | None) -> Units:
    noun = fields.choice("kind", ("row", "cluster", "group", "subject", "PSU"))
    if data is None:
        fields.refuse("kind", "cannot be given in a file without rows")
    if noun == "row":
        return Units.of_rows(data)
    if noun == "subject":
        return Units.of_subjects(data)
    if noun == "PSU":
        return Units.of(data)
    units = Units.grouped(data, fields.positions("unit_of_row", len(data), below=len(data)), noun, None)
    return replace(units, labels=read_value(fields, "labels"))


def _write_replicates(replicates: Replicates) -> Record:
    return {
        "estimates": replicates.values,
        "copies": replicates.copies,
        "labels": write_value(replicates.labels),
        "acceleration": replicates.acceleration,
        "scales": replicates.scales,
    }


def _read_replicates(fields: Fields, n_params: int) -> Replicates:
    values = fields.floats("estimates", None, n_params)
    return Replicates(
        values,
        fields.floats("copies", len(values)),
        read_typed(fields, "labels", pd.Index, len(values)),
        fields.optional_floats("acceleration", n_params),
        fields.optional_floats("scales", len(values)),
    )
