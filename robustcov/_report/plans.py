"""A covariance with a test, and what every kind of model shares in choosing them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._backend.arrays import Array
from .._covariance.ewc import cosine_terms
from .counts import Counts
from .request import Options
from .result import Recipe

PLAIN = ("t", "normal")
"""The methods that need only the covariance."""

RESAMPLED = ("cluster", "jackknife", "bootstrap")
"""The covariances whose units are clusters, or without any single rows."""

_NOT_OPTIONS = ("X", "residuals", "coef", "estfun", "weights", "restrictions", "contrast", "null", "level", "method")


class Plan(NamedTuple):
    family: str
    options: Options
    """Those of the covariance's function and of the test's, together."""
    method: str
    test: str | None = None
    """The function that tests on the design; None for `coef_test`."""
    fallback: "Plan | None" = None
    """What to do instead where a default is past a limit."""


class Outcome(NamedTuple):
    plan: Plan
    vcov: Array
    recipe: Recipe
    counts: Counts
    left_out: int


def accepted(function: Callable[..., Any], options: Options) -> Options:
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in parameters}


def check_options(plan: Plan, given: Options, functions: Sequence[Callable[..., Any]], more: Sequence[str]) -> None:
    """Refuse an option that none of the functions would get, and name one that is missing."""
    parameters = {name: p for function in functions for name, p in inspect.signature(function).parameters.items()}
    known = [name for name in parameters if name not in _NOT_OPTIONS]
    if unknown := [name for name in given if name not in known and name not in more]:
        raise TypeError(
            f'vcov="{plan.family}" with method="{plan.method}" has no option {", ".join(unknown)}: '
            f"it has {', '.join(known)}"
        )
    required = [name for name in known if parameters[name].default is inspect.Parameter.empty]
    if missing := [name for name in required if name not in plan.options]:
        raise TypeError(f'vcov="{plan.family}" needs {" and ".join(missing)}')


def plain_recipe(plan: Plan, counts: Counts) -> Recipe:
    """Refer to the normal distribution, or to the t distribution that suits the covariance."""
    family, options = plan.family, plan.options
    if plan.method == "normal":
        return Recipe()
    if family == "ewc":
        return Recipe(df=options.get("terms") or cosine_terms(None, counts.only_n()), is_hotelling=True)
    if family == "driscoll_kraay":
        return Recipe(df=counts.fewest(options["time"]) - 1)
    if family in RESAMPLED:
        return Recipe(df=(counts.fewest(options["groups"]) if "groups" in options else counts.n) - 1)
    return Recipe(df=counts.df - options.get("absorbed", 0))
