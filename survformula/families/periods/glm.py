"""A fit as the statsmodels GLM of its person-periods: Poisson with an offset of log exposure, or binomial."""

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial, Poisson, links
from statsmodels.genmod.generalized_linear_model import GLM, GLMResultsWrapper

from survformula._errors import UndefinedError, warn
from survformula._typing import Array
from survformula.families.hazards.fit import HazardFit
from survformula.formula.facts import SampleFacts
from survformula.inference.uncertainty import Inference

from .specification import PeriodSpecification


def as_glm(fit: HazardFit[PeriodSpecification], inference: Inference) -> GLMResultsWrapper:
    """Return the GLM, started at the fit's own estimates."""
    spec, known = fit.spec, fit.estimate.estimable
    if spec.law:
        raise UndefinedError("A GLM has no frailty. Fit the model without frailty() for its GLM.")
    if terms := spec.inputs.penalised_terms:
        raise UndefinedError(f"A GLM has no penalty. Fit the model without {terms[0].term.name} for its GLM.")
    data = spec.inputs.rows
    row, period, time = spec.row_hazards.expanded()
    events = data.events[row] * (period == spec.row_hazards.last[row])
    used = (events > 0) | (time > 0)
    row, events, time = row[used], events[used], time[used]
    exog = pd.DataFrame(spec.design_matrix()[used][:, known], columns=pd.Index(spec.names)[known])
    offset = data.offsets[row]
    endog: pd.Series | pd.DataFrame = pd.Series(events, name="event")
    if spec.family.is_discrete:
        if np.any(events + time != 1):  # a part of a trial; as a weight, it would cost the GLM its robust errors
            endog = pd.DataFrame({"event": events, "survived": time})
        family = Binomial(links.Logit() if spec.family.link == "logit" else links.CLogLog())
    else:
        family = Poisson()
        offset = offset + _log_exposure(events, time, spec.inputs.facts)
    weights = {
        name: w[row] for name, w in (("freq_weights", data.counts), ("var_weights", data.weights)) if w is not None
    }
    glm = GLM(endog, exog, family, offset, **weights)
    return glm.fit(fit.estimate.params[known], **inference.statsmodels_options(row))


def _log_exposure(events: Array, time: Array, facts: SampleFacts) -> Array:
    """Return the log of each person-period's time, where one without any gets a negligible time."""
    if not time.all():
        warn(
            f"A GLM needs positive exposure, so the {events[time == 0].sum():,.0f} events that have none, as at "
            "time 0, get a negligible one. Its estimates hold; its log-likelihood and deviance mean nothing."
        )
    return np.log(np.where(time > 0, time, 1e-10 * facts.time_at_risk / facts.n_events))
