"""The covariance types, for any model."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .._errors import DataError, choose, reject_unknown
from .._typing import Array
from ..core.newton import Estimate
from .units import Units, read_groups

if TYPE_CHECKING:
    from ..models.base import Model

_KINDS = {"nonrobust": "nonrobust", "robust": "robust", "HC0": "robust", "cluster": "robust"}
_KEYWORDS = {"nonrobust": (), "robust": ("groups", "use_correction")}


@dataclass
class Covariance:
    """A covariance matrix, and how it was obtained."""

    kind: str
    matrix: Array
    description: str = "model-based"
    n_clusters: int | None = None
    notes: list[str] = field(default_factory=list)


@dataclass
class Request:
    """A covariance that the user asked for, checked before any fitting is done."""

    kind: str
    units: Units
    keywords: dict[str, Any]

    @classmethod
    def read(cls, model: "Model", cov_type: str | None, cov_kwds: dict[str, Any] | None) -> "Request":
        """Check the type and its keywords, and find the units."""
        keywords = dict(cov_kwds or {})
        default = "robust" if "groups" in keywords else model._default_cov_type()
        kind = _KINDS[choose("cov_type", default if cov_type is None else cov_type, _KINDS)]
        reject_unknown(keywords, _KEYWORDS[kind], f"cov_type={kind!r}")
        groups = keywords.pop("groups", None)
        units = Units.of(model._rows, None if groups is None else read_groups(groups, model._table, model._rows))
        if cov_type == "cluster" and units.codes is None:
            raise DataError("cov_type='cluster' needs cluster(id) in the formula, or cov_kwds={'groups': 'id'}.")
        model._check_covariance(kind, units)
        return cls(kind, units, keywords)

    def covariance(self, model: "Model", estimate: Estimate) -> Covariance:
        """Compute the covariance of an estimate."""
        if self.kind == "nonrobust":
            return Covariance("nonrobust", estimate.covariance)
        notes = self.units.cautions(int(estimate.estimable.sum()))
        covariance = sandwich(model, estimate, self.units, **self.keywords)
        covariance.notes[:0] = notes
        covariance.n_clusters = self.units.number if self.units.noun == "cluster" else None
        return covariance


def sandwich(model: "Model", estimate: Estimate, units: Units, use_correction: bool = False) -> Covariance:
    """Return the sum of squares of each unit's influence on the estimate."""
    matrix = model._sandwich(estimate, units)
    description = "robust" if units.codes is None else f"robust, by {units.noun}"
    if use_correction:
        matrix, description = matrix * units.number / (units.number - 1), f"{description}, G/(G-1)"
    notes = []
    if units.codes is None and model._rows.start is not None:
        notes.append("The robust errors treat rows as independent. If a subject has several, add cluster(id).")
    return Covariance("robust", (matrix + matrix.T) / 2, description, notes=notes)
