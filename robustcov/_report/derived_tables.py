"""Tables that follow from a table of two-sided tests."""

import math
from typing import Any

from .._backend.arrays import Array, namespace
from .._backend.ops import at_most
from .._inference.results import CoefTable

ALTERNATIVES = ("two-sided", "greater", "less")


def one_sided(table: CoefTable[Any], alternative: str) -> CoefTable[Any]:
    """Keep one tail of a symmetric distribution. The table's level must leave twice the tail that is wanted."""
    xp, sign = namespace(table.p_value), 1 if alternative == "greater" else -1
    p_value = xp.where(sign * table.statistic > 0, table.p_value / 2, 1 - table.p_value / 2)
    end = "ci_upper" if alternative == "greater" else "ci_lower"
    unbounded = xp.where(xp.isnan(getattr(table, end)), getattr(table, end), sign * math.inf)
    table = table._replace(p_value=p_value, **{end: unbounded})._annotated(alternative=alternative)
    return table._remarked("one-sided", "one-sided")


def exponentiated(table: CoefTable[Any]) -> CoefTable[Any]:
    """The standard errors are those of the delta method. The tests and limits do not use them."""
    exp = namespace(table.estimate).exp
    ratio = exp(table.estimate)
    table = table._replace(
        estimate=ratio, std_error=ratio * table.std_error, ci_lower=exp(table.ci_lower), ci_upper=exp(table.ci_upper)
    )
    return table._annotated(null=1.0)._remarked("exponentiated")


def bonferroni(table: CoefTable[Any], tests: int) -> CoefTable[Any]:
    """The table's level must already leave each of so many tests its share of the tail."""
    adjusted = table._replace(p_value=at_most(tests * table.p_value, 1.0))
    draws = table._draws and max(table._draws // tests, 1)  # a p-value of zero prints as under one over this
    return adjusted._annotated(draws=draws)._remarked(f"simultaneous for {tests} rows, by Bonferroni", "simultaneous")


def with_largest_statistic(table: CoefTable[Any], adjusted: CoefTable[Any], tests: int) -> CoefTable[Any]:
    """Give a table the fields that `simultaneous_test` found for it."""
    remark = f"simultaneous for {tests} rows, by the largest |t|"
    return table._replace(**adjusted._asdict())._remarked(remark, "simultaneous")


def degrees_for_band(table: CoefTable[Any]) -> Array:
    """A row without a test has no degrees of freedom, and must not lower the least."""
    xp = namespace(table.df)
    return xp.where(xp.isnan(table.df), math.inf, table.df)
