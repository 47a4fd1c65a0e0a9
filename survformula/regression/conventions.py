"""What users of statsmodels and R type out of habit: it works, or the error says what does."""

from collections.abc import Mapping
from typing import NoReturn

from survformula._errors import OptionError, UndefinedAttribute, reject_unknown
from survformula._typing import Option

# What a user who forgot .fit() asks of a model.
OF_RESULTS = {
    "summary", "summary2", "params", "bse", "pvalues", "conf_int", "cov_params", "llf", "aic", "bic", "predict",
    "predict_survival", "baseline", "residuals", "hazard_ratios", "publication_table", "summary_frame", "test_ph",
    "concordance", "cumulative", "table", "plot", "plot_forest", "plot_survival", "quantile", "rmst", "save",
    "adjusted_curves", "predict_states", "predict_incidence", "gray_test", "time_in_state", "transitions",
    "get_prediction", "drop1", "plot_term", "effective_df",
}  # fmt: skip
_FIT_OPTIONS = ("cov_type", "cov_kwds", "start_params", "maxiter", "use_t")
_IDLE_FIT_OPTIONS = ("disp", "full_output", "method")
_R_PREDICTIONS = {
    "lp": "which='linear', which is not centred as R's is",
    "linear": "which='linear'",
    "risk": "which='risk', which is not centred as R's is",
    "expected": "which='expected'",
    "terms": "which='terms', which is not centred as R's is",
    "survival": "predict_survival(newdata, times)",
    "quantile": "predict_quantile(newdata, q)",
    "response": "which='risk' after AFT, or which='median' or 'mean'",
}


def either(**spellings: Option) -> Option:
    """Return the one of several spellings of an argument that was given, or None."""
    given = [value for value in spellings.values() if value is not None]
    if len(given) > 1:
        raise OptionError(f"{' and '.join(spellings)} are the same argument. Give one.")
    return given[0] if given else None


def one_of(**spellings: Option) -> Option:
    """Return the one of several spellings of a required argument that was given."""
    if (value := either(**spellings)) is None:
        raise OptionError(f"The argument {next(iter(spellings))!r} is missing.")
    return value


def check_fit_options(options: Mapping[str, Option]) -> None:
    """Accept the options of statsmodels' ``fit`` that ask for what happens anyway, and refuse the rest."""
    reject_unknown(set(options).difference(_IDLE_FIT_OPTIONS), _FIT_OPTIONS, "fit()")
    if (method := options.get("method", "newton")) != "newton":
        raise OptionError(
            f"method={method!r} is not available: every fit is by Newton's method. R's method= for tied times is "
            "ties=, as in CoxPH(formula, data, ties='breslow')."
        )


def check_predict_options(transform: bool, unknown: Mapping[str, Option]) -> None:
    """Refuse what ``predict`` does not take."""
    if not transform:
        raise OptionError("transform=False is not available. Pass a table with the formula's columns.")
    if "type" in unknown:
        ours = _R_PREDICTIONS.get(unknown["type"], "which=")
        raise OptionError(f"predict() has no option 'type'. For R's type={unknown['type']!r}, use {ours}.")
    if "se_fit" in unknown or "se.fit" in unknown:
        raise OptionError("predict() gives no errors. For R's se.fit=TRUE, use get_prediction(newdata, which).")
    if "times" in unknown:
        raise OptionError("predict() gives one number for each row. For curves use predict_survival(newdata, times).")
    reject_unknown(unknown, ("newdata", "which"), "predict()")


def undefined(name: str, why: str) -> property:
    """Return what stands in for an inherited member that has no meaning, and says what does."""

    def refuse(self: object) -> NoReturn:
        raise UndefinedAttribute(f"{name} is not defined {why}")

    return property(refuse, doc=f"Not defined {why}")
