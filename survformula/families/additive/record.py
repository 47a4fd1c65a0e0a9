"""The record of an additive fit, and of the summaries that outlive its rows."""

from functools import partial

from survformula._typing import Array, FieldValue
from survformula.regression.fitting.inputs import Inputs
from survformula.regression.saving.records import FIT
from survformula.storage.layouts import NUMBER, Inconsistent, Kind, Layout, either, floats, header, positions

from .cumulative import CumulativeTable
from .curves import AdditiveCurves
from .fit import AdditiveFit
from .hypotheses import WeightedTest
from .rows import Columns
from .specification import AdditiveSpecification

FAMILY, VERSION = "additive", 2


def _fit(
    inputs: Inputs, is_proportional: bool, max_time: float | None, order: Array, only_stratum: Array, shifts: Array,
    center: Array, **learned: FieldValue,
) -> AdditiveFit:  # fmt: skip
    if len(only_stratum) + len(center) != len(order):
        raise Inconsistent("fixed_center", "must have an entry for each fixed column")
    columns = Columns(
        order=order, only_stratum=only_stratum, shifts=shifts, center=center, is_proportional=is_proportional
    )
    return AdditiveFit(spec=AdditiveSpecification(inputs, columns, max_time), **learned)


RECORD = Layout(
    _fit,
    **header(FAMILY, VERSION),
    **FIT,
    fixed_terms=either("proportional", "constant").of("spec.columns.is_proportional"),
    max_time=NUMBER.or_null.of("spec.max_time"),
    column_order=positions("design columns", below="design columns").of("spec.columns.order"),
    only_stratum=positions(None, below="baselines", least=-1).of("spec.columns.only_stratum"),
    shifts=floats("baselines", "design columns").of("spec.columns.shifts"),
    fixed_center=floats("fixed columns").of("spec.columns.center"),
    directions_without_events=floats("design columns", None).of("eventless"),
)

# What predicts is saved without its columns, which the fit has.
_CURVES = {
    "time": floats("times").of("times"),
    "running_sums": floats("times", None).of("values"),
    "constant_terms_clock": floats("times").of("clock"),
    "slopes": floats("times", None, None),
    "fixed_coefficients": floats("fixed columns").of("theta"),
    "offset_center": NUMBER.of("offset"),
    "horizon": NUMBER,
    "covariance": floats(("times", -1), "design columns", "design columns"),
}


def curves(columns: Columns) -> Kind:
    """Return the field that holds the predicted curves, in a fit with these columns."""
    return Layout(partial(AdditiveCurves, columns=columns), **_CURVES).inner


_BY_TIME_AND_TERM = floats("times", "terms")
TABLE = Layout(
    CumulativeTable,
    origin=NUMBER,
    time=floats("times"),
    estimate=_BY_TIME_AND_TERM,
    se=_BY_TIME_AND_TERM,
    increment_variance=_BY_TIME_AND_TERM,
    at_risk=floats("times").of("n_risk"),
    events=floats("times").of("n_event"),
)
TEST = Layout(WeightedTest, statistic=floats("terms"), se=floats("terms"))
