"""A Fine-Gray model before it is fitted."""

from dataclasses import dataclass
from typing import Self

from survformula._caching import cached_property
from survformula._errors import DataError, FormulaError, listing
from survformula._typing import Array, Level
from survformula.families.cox.specification import CoxSpecification, Method
from survformula.families.cox.sums import RowSums
from survformula.families.states.moves import entered, state_position
from survformula.formula.design.encoding import encode
from survformula.formula.frame import Frame
from survformula.formula.labels import level_words
from survformula.regression.fitting.fit import Fit
from survformula.regression.fitting.inputs import Inputs

from .risksets import SubRiskSets, Timeline

BRESLOW = Method("breslow", firth=False)


@dataclass(frozen=True, eq=False)
class FineGraySpecification(CoxSpecification):
    """Fine and Gray's model of one ``cause``. ``n_competing`` counts the events of the other causes."""

    censored: Level
    cause: Level
    n_competing: int

    @classmethod
    def of(cls, formula: str, frame: Frame, censored: Level, cause: Level | None) -> Self:
        """Encode a frame whose outcome has the events of every cause."""
        if frame.outcome.start is not None:
            raise FormulaError(
                "FineGray needs Surv(time, cause), and cannot take late entry or start-stop rows. Use MultiStateCox, "
                "whose predict_states() gives cumulative incidence too."
            )
        causes = entered(frame, frame.rows, censored)
        if cause is None and len(causes.levels) != 1:
            raise DataError(
                f"Say which cause to model, in cause=. The rows used have {listing(causes.levels) or 'none'}."
            )
        position = 0 if cause is None else state_position(cause, causes.levels, "cause")
        edited = frame.editable()
        edited.outcome.event = causes.codes == position
        inputs = Inputs.of(formula, frame, edited, *encode(edited))
        n_competing = int(inputs.rows.frequencies @ _is_competing(inputs))
        return cls(inputs, BRESLOW, None, censored, causes.levels[position], n_competing)

    def rebuilt(self, formula: str, frame: Frame) -> Self:
        return self.of(formula, frame, self.censored, self.cause)

    @property
    def has_model_variance(self) -> bool:
        """The rows' weights are estimated, and those with a competing event never leave."""
        return False

    @property
    def cause_in_words(self) -> list[str]:
        return [f"the cause {level_words(self.cause)}"]

    @cached_property
    def timeline(self) -> Timeline:
        """Where each row ends."""
        return Timeline.of(self.inputs.rows, _is_competing(self.inputs))

    @cached_property
    def risk_sets(self) -> SubRiskSets:
        """The weighted risk sets, under the rows' own weights."""
        return self.timeline.risk_sets(self.inputs.rows.total_weights)

    @cached_property
    def row_sums(self) -> RowSums:
        return RowSums(self.inputs, self.method.ties, None, self.risk_sets)

    def fit(self, start: Array | None, maxiter: int) -> Fit:
        from .fit import FineGrayFit

        return FineGrayFit.of(self, start, maxiter)


def _is_competing(inputs: Inputs) -> Array:
    """The frame has the events of every cause."""
    return inputs.sample.frame.outcome.event & ~inputs.rows.event
