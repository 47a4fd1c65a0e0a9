"""Chi-square and z tests and, where the covariance has degrees of freedom ``df``, F and t tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from survformula._typing import Array

_LEAST_DF = 0.5  # as in R; on fewer effective degrees of freedom, a statistic near zero would be significant


@dataclass(frozen=True, repr=False)
class ChiSquareTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        What was tested.
    statistic : float
        The chi-square statistic.
    df : int or float
        Its degrees of freedom, which a penalty makes fractional.
    pvalue : float
        The probability of a larger statistic under the null hypothesis.
    """

    name: str
    statistic: float
    df: float
    pvalue: float

    def __repr__(self) -> str:
        return f"{self.name}: chi2({df_text(self.df)}) = {self.statistic:.2f}, p = {self.pvalue:.4g}"


@dataclass(frozen=True, repr=False, eq=False)
class TabulatedTest(ChiSquareTest):
    """A joint test, with the tests of its parts.

    Attributes
    ----------
    table : pandas.DataFrame
        Columns ``chi2``, ``df`` and ``pvalue``; the last row is ``GLOBAL``.
    """

    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.table}"


@dataclass(frozen=True, repr=False)
class FTest(ChiSquareTest):
    """A Wald test whose ``statistic`` is the chi-square over its ``df``.

    Attributes
    ----------
    df_denom : float
        The degrees of freedom of the covariance.
    """

    df_denom: float

    def __repr__(self) -> str:
        return f"{self.name}: F({df_text(self.df)}, {self.df_denom:.10g}) = {self.statistic:.2f}, p = {self.pvalue:.4g}"


def _plain(df: float) -> float:
    return int(df) if float(df).is_integer() else float(df)


def df_text(df: float) -> str:
    """Return degrees of freedom as a table shows them."""
    return str(int(df)) if float(df).is_integer() else f"{df:.2f}"


def wald_tail(statistic: Array | float, df: Array | float, df_denom: float | None) -> Array:
    """Return the p-value of a Wald chi-square; given ``df_denom``, that of ``F = chi2 / df``."""
    if df_denom is None:
        return chi_square_tail(statistic, df)
    numerator = np.maximum(df, _LEAST_DF)
    return np.where(
        np.asarray(df) > 0, special.fdtrc(numerator, df_denom, np.maximum(statistic, 0) / numerator), np.nan
    )


def wald_test(name: str, statistic: float, df: float, df_denom: float | None) -> ChiSquareTest:
    """Refer a Wald statistic to the chi-square distribution or, given ``df_denom``, to F."""
    if df_denom is None:
        return chi_square_test(name, statistic, df)
    return FTest(
        name, float(statistic) / max(df, _LEAST_DF), _plain(df), float(wald_tail(statistic, df, df_denom)), df_denom
    )


def chi_square_tail(statistic: Array | float, df: Array | float) -> Array:
    """Return the upper tail probability, or NaN where there is nothing to test."""
    return np.where(np.asarray(df) > 0, special.chdtrc(np.maximum(df, _LEAST_DF), np.maximum(statistic, 0)), np.nan)


def boundary_pvalue(statistic: float, df: float) -> float:
    """Return the p-value of a likelihood ratio in which one of ``df`` parameters is a variance, tested against zero.

    The statistic follows an equal mixture of chi-squares on ``df - 1`` and ``df`` degrees of freedom.
    """
    if not statistic > 0:
        return 1.0
    fewer = chi_square_tail(statistic, df - 1) if df > 1 else 0.0
    return float(fewer + chi_square_tail(statistic, df)) / 2


def chi_square_test(name: str, statistic: float, df: float) -> ChiSquareTest:
    """Refer a statistic to the chi-square distribution."""
    return ChiSquareTest(name, float(statistic), _plain(df), float(chi_square_tail(statistic, df)))


def chi_square_table(tests: Mapping[str, tuple[float, float]], df_denom: float | None = None) -> pd.DataFrame:
    """Tabulate named pairs of a statistic and its degrees of freedom, with their p-values."""
    table = pd.DataFrame(list(tests.values()), list(tests), ["chi2", "df"])
    return table.assign(pvalue=wald_tail(table["chi2"].to_numpy(), table["df"].to_numpy(), df_denom))


def wald_table(
    coef: Array, se: Array, names: Sequence[str] | pd.Index, alpha: float, df: float | None = None
) -> pd.DataFrame:
    """Tabulate estimates with their tests and limits."""
    z, margin = coef / se, critical_value(alpha, df) * se
    tests = {"coef": coef, "se": se, "z": z, "pvalue": normal_pvalue(z, df)}
    return pd.DataFrame({**tests, "lower": coef - margin, "upper": coef + margin}, names)


def normal_pvalue(z: Array, df: float | None = None) -> Array:
    """Return the two-sided p-value; given ``df``, from Student's t."""
    return 2 * (special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z)))


def critical_value(alpha: float, df: float | None = None) -> float:
    """Return the normal quantile for two-sided limits; given ``df``, Student's."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% limits.")
    return float(-special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2))
