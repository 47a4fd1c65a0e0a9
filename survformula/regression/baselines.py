"""How the covariance of a nonparametric baseline is kept, so that it outlives the rows."""

from survformula.inference.baselines import Pointwise
from survformula.inference.grid import Grid
from survformula.storage.records import Fields, Record

from .kept import Kept

_ANY_SLOT = 2**62


def _write_pointwise(pointwise: Pointwise) -> Record:
    return {
        "parameters": pointwise.parameters,
        "variance": pointwise.variance,
        "with_parameters": pointwise.with_parameters,
        "independent_increments": pointwise.has_independent_increments,
        "caveat": pointwise.caveat,
    }


def _read_pointwise(fields: Fields) -> Pointwise:
    variance = fields.floats("variance", None, None, None)
    return Pointwise(
        fields.floats("parameters", None, None),
        variance,
        fields.optional_floats("with_parameters", *variance.shape[:2], None),
        fields.flag("independent_increments"),
        fields.optional("caveat", fields.text),
    )


POINTWISE: Kept[Pointwise] = Kept.record("baseline_covariance", _write_pointwise, _read_pointwise)
GRID: Kept[Grid] = Kept.record(
    "covariance_between_times",
    lambda grid: {"knots": grid.knots, "root": grid.root},
    lambda fields: Grid(fields.positions("knots", None, below=_ANY_SLOT), fields.floats("root", None, None)),
)
