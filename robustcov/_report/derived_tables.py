"""Tables that follow from a table of two-sided tests."""

import math
from typing import Any

from .._backend.arrays import Array, namespace
from .._backend.ops import at_most
from .._covariance.draws import Seed
from .._inference.results import CoefTable
from .._inference.simultaneous import simultaneous_test

ALTERNATIVES = ("two-sided", "greater", "less")


def one_sided(table: CoefTable[Any], alternative: str) -> CoefTable[Any]:
    """Return the tests in one tail of a symmetric distribution. For a 95% bound, pass the table of 90% intervals."""
    xp, sign = namespace(table.p_value), 1 if alternative == "greater" else -1
    p_value = xp.where(sign * table.statistic > 0, table.p_value / 2, 1 - table.p_value / 2)
    end = "ci_upper" if alternative == "greater" else "ci_lower"
    unbounded = xp.where(xp.isnan(getattr(table, end)), getattr(table, end), sign * math.inf)
    table = table._replace(p_value=p_value, **{end: unbounded})._annotated(alternative=alternative)
    return table._remarked("one-sided", f"one-sided ({alternative})")


def exponentiated(table: CoefTable[Any]) -> CoefTable[Any]:
    """Return the exponentials of the estimates and limits, with the standard errors of the delta method."""
    exp = namespace(table.estimate).exp
    ratio = exp(table.estimate)
    table = table._replace(
        estimate=ratio, std_error=ratio * table.std_error, ci_lower=exp(table.ci_lower), ci_upper=exp(table.ci_upper)
    )
    return table._annotated(null=1.0)._remarked("exponentiated", "exponentiated")


def bonferroni(table: CoefTable[Any], tests: int) -> CoefTable[Any]:
    """Multiply the p-values by the number of tests. The table must already have the significance level over it."""
    adjusted = table._replace(p_value=at_most(tests * table.p_value, 1.0))
    draws = table._draws and max(table._draws // tests, 1)  # a p-value of zero prints as under one over this
    return adjusted._annotated(draws=draws)._remarked("simultaneous, by Bonferroni", "simultaneous")


def by_largest_statistic(table: CoefTable[Any], vcov: Array, level: float, draws: int, rng: Seed) -> CoefTable[Any]:
    """Return the table with the fields of `simultaneous_test`, for its own degrees of freedom."""
    xp = namespace(table.df)
    df = xp.where(xp.isnan(table.df), math.inf, table.df)  # a row without a test must not lower the least
    adjusted = simultaneous_test(table.estimate, vcov, df=df, level=level, draws=draws, rng=rng)
    return table._replace(**adjusted._asdict())._remarked("simultaneous, by the largest |t|", "simultaneous")
