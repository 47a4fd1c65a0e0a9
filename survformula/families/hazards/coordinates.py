"""The parameters that the solver works with, which keep their digits whatever the units, and those that users see."""

from dataclasses import dataclass, replace

import numpy as np

from survformula._typing import Array
from survformula.numerics.newton import Estimate, with_undetermined


@dataclass
class Coordinates:
    """``shown = inner - linear @ inner - curved @ exp(inner)``.

    Both matrices take covariates or shapes, which are the same on either side, to the baseline's coefficients.
    ``linear`` undoes the centring of covariates, and ``curved`` the Weibull hazard's change of time unit.
    """

    linear: Array
    curved: Array

    @classmethod
    def unchanged(cls, size: int) -> "Coordinates":
        """Return the identity, to be filled in."""
        return cls(np.zeros((size, size)), np.zeros((size, size)))

    def _exponentials(self, params: Array) -> Array:
        """Return ``exp`` of the parameters that ``curved`` uses, and 1 for the others, which might overflow."""
        return np.exp(params * self.curved.any(axis=0))

    def _difference(self, params: Array) -> Array:
        """Return ``inner - shown``, from either, as it depends on what they have in common."""
        return self.linear @ params + self.curved @ self._exponentials(params)

    def inner(self, shown: Array) -> Array:
        """Return the solver's parameters."""
        return shown + self._difference(shown)

    def shown_values(self, inner: Array) -> Array:
        """Return the parameters that users see."""
        return inner - self._difference(inner)

    def jacobian(self, inner: Array) -> Array:
        """Return ``J``, the derivative of the shown parameters."""
        return np.eye(len(inner)) - self.linear - self.curved * self._exponentials(inner)

    def shown(self, inner: Estimate, reach: Array) -> Estimate:
        """Return an estimate as users see it, with the covariance ``J V J'``."""
        J = self.jacobian(inner.params)
        covariance = J @ inner.covariance @ J.T
        inner_direction = np.nan_to_num(inner.infinite) / np.where(reach > 0, reach, 1)
        direction = J @ inner_direction * reach  # in which the shown parameters diverge
        infinite = np.where(np.abs(direction) > 1e-6, np.sign(direction), 0)
        if (undetermined := np.isnan(inner.infinite)).any():
            # Centring spreads the lack of information to the baseline, and undoing it may take that back.
            noise = 1 / (np.diag(inner.covariance) * reach**2)[undetermined].min()
            infinite = with_undetermined(infinite, covariance, reach, noise)
        return replace(inner, params=self.shown_values(inner.params), covariance=covariance, infinite=infinite)
