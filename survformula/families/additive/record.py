"""The record of an additive fit, and of the summaries that outlive its rows."""

from survformula.regression.saving.records import read_estimate, read_inputs, write_fit
from survformula.storage.records import Fields, Record

from .cumulative import CumulativeTable
from .curves import AdditiveCurves
from .fit import AdditiveFit
from .hypotheses import WeightedTest
from .rows import Columns
from .specification import AdditiveSpecification

FAMILY, VERSION = "additive", 2


def write(fit: AdditiveFit) -> Record:
    """Return the record of a fit."""
    columns = fit.spec.columns
    return {
        **write_fit(fit, FAMILY, VERSION),
        "fixed_terms": "proportional" if columns.is_proportional else "constant",
        "max_time": fit.spec.max_time,
        "column_order": columns.order,
        "only_stratum": columns.only_stratum,
        "shifts": columns.shifts,
        "fixed_center": columns.center,
        "directions_without_events": fit.eventless,
    }


def read(fields: Fields) -> AdditiveFit:
    """Read `write`."""
    inputs = fields.record("inputs", read_inputs)
    width = len(inputs.encoding.design.names)
    shifts = fields.floats("shifts", None, width)
    only_stratum = fields.positions("only_stratum", None, below=len(shifts), least=-1)
    columns = Columns(
        order=fields.positions("column_order", width, below=width),
        only_stratum=only_stratum,
        shifts=shifts,
        center=fields.floats("fixed_center", width - len(only_stratum)),
        is_proportional=fields.choice("fixed_terms", ("proportional", "constant")) == "proportional",
    )
    spec = AdditiveSpecification(inputs, columns, fields.optional("max_time", fields.number))
    estimate = read_estimate(fields, "estimate", len(spec.names))
    eventless = fields.floats("directions_without_events", width, None)
    return AdditiveFit(spec=spec, estimate=estimate, eventless=eventless, notes=fields.texts("notes"))


def write_curves(curves: AdditiveCurves) -> Record:
    """Return the record of what predicts."""
    return {
        "time": curves.times,
        "running_sums": curves.values,
        "constant_terms_clock": curves.clock,
        "slopes": curves.slopes,
        "fixed_coefficients": curves.theta,
        "offset_center": float(curves.offset),
        "horizon": float(curves.horizon),
        "covariance": curves.covariance,
    }


def read_curves(fields: Fields, columns: Columns) -> AdditiveCurves:
    """Read `write_curves`."""
    time = fields.floats("time", None)
    width = len(columns.order)
    return AdditiveCurves(
        columns=columns,
        times=time,
        values=fields.floats("running_sums", len(time), None),
        clock=fields.floats("constant_terms_clock", len(time)),
        slopes=fields.floats("slopes", len(time), None, None),
        theta=fields.floats("fixed_coefficients", len(columns.center)),
        offset=fields.number("offset_center"),
        horizon=fields.number("horizon"),
        covariance=fields.floats("covariance", len(time) - 1, width, width),
    )


def write_table(table: CumulativeTable) -> Record:
    """Return the record of the cumulative coefficients."""
    return {
        "origin": float(table.origin),
        "time": table.time,
        "estimate": table.estimate,
        "se": table.se,
        "increment_variance": table.increment_variance,
        "at_risk": table.n_risk,
        "events": table.n_event,
    }


def read_table(fields: Fields) -> CumulativeTable:
    """Read `write_table`."""
    estimate = fields.floats("estimate", None, None)
    return CumulativeTable(
        origin=fields.number("origin"),
        time=fields.floats("time", len(estimate)),
        estimate=estimate,
        se=fields.floats("se", *estimate.shape),
        increment_variance=fields.floats("increment_variance", *estimate.shape),
        n_risk=fields.floats("at_risk", len(estimate)),
        n_event=fields.floats("events", len(estimate)),
    )


def write_test(test: WeightedTest) -> Record:
    """Return the record of a weighted test."""
    return {"statistic": test.statistic, "se": test.se}


def read_test(fields: Fields) -> WeightedTest:
    """Read `write_test`."""
    statistic = fields.floats("statistic", None)
    return WeightedTest(statistic, fields.floats("se", len(statistic)))
