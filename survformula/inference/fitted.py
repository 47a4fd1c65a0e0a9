"""All that inference knows of a fitted model."""

from typing import Protocol

from survformula._typing import Array
from survformula.numerics.newton import Estimate

from .influence import Influence, RowInfluence


class Refit(Protocol):
    """Refits a model, and can be sent to another process."""

    def __call__(self, counts: Array, factors: Array | float = 1.0) -> tuple[Array, Array | None]:
        """Refit under new frequency weights, with the sampling weights multiplied by ``factors``.

        Return the estimates and, for a model with curves, how far those moved (times x terms, NaN where lost).
        """


class Fitted(Protocol):
    """A fitted model.

    Its curves may be differentiated by other, *auxiliary*, parameters than those that users see. It then appends
    those to its influence and to its refits, so that they get a covariance of the same kind.
    """

    @property
    def estimate(self) -> Estimate:
        """The estimates, with their model-based covariance."""

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""

    @property
    def auxiliary_covariance(self) -> Array | None:
        """The model-based covariance of the auxiliary parameters, if there are any."""

    @property
    def frequencies(self) -> Array:
        """How many subjects each row stands for."""

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the rows have any."""

    @property
    def has_start_stop_rows(self) -> bool:
        """Whether a subject may have several rows."""

    @property
    def replicate_remedy(self) -> str:
        """What to do about replicates whose estimates are not finite."""

    def influence(self) -> RowInfluence:
        """Return each row's influence on the estimates."""

    def influence_anywhere(self) -> Influence:
        """Return the influence on the estimates, also where the rows lie in partitions and not in memory."""

    def curve_influence(self) -> Influence | None:
        """Return the influence on the cumulative coefficients of an additive model, or None for another model."""

    def equal_rows(self) -> Array | None:
        """Number the rows so that swapping two of one number changes no estimate, or return None."""

    def refitter(self) -> Refit:
        """Return the function that resampling calls."""
