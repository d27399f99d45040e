"""`infer`: the dense formula of any covariance, with the default test that the manual gives for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .effects_and_instruments import counted_rows, rank_of_effects
from .inference import coef_test
from .linear import A, clip_eigenvalues, sandwich

Arguments = dict[str, A]
Expected = Callable[[str, Arguments], Any]


def _is_counted(given: Arguments) -> A:
    rows = len(given["X"] if "X" in given else given["estfun"])
    return counted_rows(given.get("fixed_effects"), given.get("weights", np.ones(rows)))


def _n(given: Arguments) -> int:
    return int(_is_counted(given).sum())


def _levels(given: Arguments, name: str) -> int:
    """Count the distinct labels of an argument, in the column that has the fewest. If it is absent, count the rows."""
    if name not in given:
        return _n(given)
    labels = given[name][_is_counted(given)]
    return min(len(set(column)) for column in labels.reshape(len(labels), -1).T)


def _residual_df(given: Arguments) -> float:
    """Return n − K. A model without X has none, and is tested against the normal distribution."""
    if "X" not in given:
        return np.inf
    effects = rank_of_effects(given["fixed_effects"][_is_counted(given)]) if "fixed_effects" in given else 0
    return _n(given) - given["X"].shape[1] - effects - given.get("absorbed", 0)


def _units_less_strata(given: Arguments) -> int:
    rows = len(_is_counted(given))
    strata, groups = given.get("strata", np.zeros(rows)), given.get("groups", range(rows))
    return len(set(zip(strata, groups, strict=True))) - len(set(strata))


_DEGREES_OF_FREEDOM: dict[str, Callable[[Arguments], float]] = {
    "cluster": lambda given: _levels(given, "groups") - 1,
    "jackknife": lambda given: _levels(given, "groups") - 1,
    "bootstrap": lambda given: _levels(given, "groups") - 1,
    "driscoll_kraay": lambda given: _levels(given, "time") - 1,
    "cluster_hac": lambda given: min(_levels(given, "groups"), _levels(given, "time")) - 1,
    "dyadic": lambda given: len(np.unique([given[name][_is_counted(given)] for name in ("first", "second")])) - 1,
    "replicates": lambda given: given["replicates"].shape[1] - 1,
    "survey": _units_less_strata,
    "ewc": lambda given: given.get("terms", int(0.4 * _n(given) ** (2 / 3) + 1e-9)),
}
"""Those of the default t test, for each covariance where they are not n − K."""


def _with_default_kind(family: str, given: Arguments) -> Arguments:
    if family == "cluster":
        return {"kind": "CR1" if "X" not in given else "CR2" if given["groups"].ndim == 1 else "CR1S"} | given
    return {"kind": "HC2"} | given if family == "hc" else given


def _covariance(expected: Expected, estimator: str, given: Arguments) -> A:
    if "X" in given:
        return expected(estimator, given)
    options = {name: value for name, value in given.items() if name not in ("bread", "fix")}
    result = expected(estimator, options)
    result = sandwich(given["bread"], result, len(given["estfun"])) if estimator.startswith("meat") else result
    return clip_eigenvalues(result) if given.get("fix") else result


def infer(expected: Expected, estimator: str, coef: A, contrast: A, level: float = 0.95, **given: A) -> dict[str, A]:
    """Return the table and the covariance. `estimator` names the `vcov_*` or `meat_*` formula for `expected`."""
    family = estimator.partition("_")[2]
    given = _with_default_kind(family, given)
    vcov = _covariance(expected, estimator, given)
    if given.get("kind") in ("HC2", "CR2") and np.ndim(given.get("groups", 0)) < 2 and "absorbed" not in given:
        tested = {name: value for name, value in given.items() if name != "fix"}
        table = expected(f"{family}_test", tested | {"coef": coef, "contrast": contrast, "level": level})
    elif family == "jackknife" and np.ndim(given.get("groups", 0)) == 2 and "center" not in given:
        table = expected("jackknife_test", given | {"coef": coef, "contrast": contrast, "level": level})
    else:
        table = coef_test(coef, vcov, _DEGREES_OF_FREEDOM.get(family, _residual_df)(given), contrast, level=level)
    return table | {"vcov": vcov}
