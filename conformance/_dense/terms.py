"""Fixed effects as explicit dummies, and instruments as an explicit first stage, around the other formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from . import linear
from .linear import A

_BY_ROW = ("X", "y", "residuals", "weights", "groups", "time", "coords", "fixed_effects", "instruments")


def repeated(given: dict[str, A], copies: A) -> dict[str, A]:
    """Return the arguments with each row repeated, in the place of `frequencies`."""
    return {
        key: np.repeat(value, copies, axis=0) if key in _BY_ROW else value
        for key, value in given.items()
        if key != "frequencies"
    }


def _ways(labels: A) -> list[A]:
    return [] if labels is None else list(labels.reshape(len(labels), -1).T)


def _dummies(factors: list[A], n: int) -> A:
    return np.column_stack([np.empty((n, 0)), *(factor[:, None] == np.unique(factor) for factor in factors)])


def _independent(columns: A) -> A:
    if not columns.shape[1]:
        return columns
    return columns[:, scipy.linalg.qr(columns, pivoting=True)[2][: np.linalg.matrix_rank(columns)]]


def counted_rows(fixed_effects: A, weights: A) -> A:
    """Mark the rows that have a weight and, again and again, are not alone in a level."""
    kept = weights > 0
    while True:
        alone = [(factor[:, None] == factor[kept]).sum(axis=1) == 1 for factor in _ways(fixed_effects)]
        if not (alone := kept & np.any(alone, axis=0)).any():
            return kept
        kept = kept & ~alone


def _residuals_on(columns: A, v: A, w: A) -> A:
    root = np.sqrt(w)[:, None]
    size = np.linalg.norm(columns * root, axis=0)
    columns = columns[:, size > 0] / size[size > 0]
    return v - columns @ np.linalg.lstsq(columns * root, v * root, rcond=1e-11)[0]


def _partialled(X: A, w: A, fixed_effects: A, instruments: A) -> tuple[A, A, A]:
    """Return the dummies, X less its fit on them, and what the instruments predict of that."""
    dummies = _dummies(_ways(fixed_effects), len(X))
    within = _residuals_on(dummies, X, w)
    if instruments is None:
        return dummies, within, within
    return dummies, within, within - _residuals_on(_residuals_on(dummies, instruments, w), within, w)


def _coefficients(X: A, y: A, w: A, fixed_effects: A, instruments: A) -> A:
    dummies, _, predicted = _partialled(X, w, fixed_effects, instruments)
    return linear.least_squares(predicted, _residuals_on(dummies, y[:, None], w)[:, 0], w)["coef"]


def demean(X: A, fixed_effects: A, weights: A = None) -> A:
    w = np.ones(len(X)) if weights is None else weights
    kept = counted_rows(fixed_effects, w)
    return _partialled(X, w * kept, fixed_effects, None)[1] * (kept | (w == 0))[:, None]


def least_squares(X: A, y: A, weights: A = None, fixed_effects: A = None, instruments: A = None) -> dict[str, A]:
    w = np.ones(len(X)) if weights is None else weights
    coef = _coefficients(X, y, w, fixed_effects, instruments)
    rest = (y - X @ coef)[:, None]
    return {"coef": coef, "residuals": (rest if fixed_effects is None else demean(rest, fixed_effects, w))[:, 0]}


def _cluster_rank(given: dict[str, A]) -> int:
    """Count the effects that are nested in no labelling of clusters, or one for the constant."""
    factors, ways = _ways(given.get("fixed_effects")), _ways(given.get("groups"))
    remaining = [f for f in factors if not any(len(set(zip(f, way, strict=True))) == len(set(f)) for way in ways)]
    return int(np.linalg.matrix_rank(_dummies(remaining, len(given["X"])))) if remaining else int(bool(factors))


def _refitted(name: str, given: dict[str, A]) -> A:
    """The jackknife, and the bootstraps that reweight, refit both stages and the dummies."""
    X, e, w = given["X"], given["residuals"], given["weights"]
    codes, terms = (
        linear.cluster_codes(given.get("groups"), len(X)),
        (given.get("fixed_effects"), given.get("instruments")),
    )
    size, rng = codes.max() + 1, np.random.default_rng(given.get("rng"))
    if name == "vcov_jackknife":
        refits = np.array([_coefficients(X, e, w * (codes != g), *terms) for g in range(size)])
        refits = refits - (refits.mean(axis=0) if given.get("center") == "mean" else _coefficients(X, e, w, *terms))
        return (size - 1) / size * refits.T @ refits
    draws = [
        rng.standard_exponential(size)
        if given.get("method") == "fractional"
        else np.bincount(rng.integers(size, size=size), minlength=size)
        for _ in range(given["draws"])
    ]
    return np.atleast_2d(np.cov([_coefficients(X, e, w * drawn[codes], *terms) for drawn in draws], rowvar=False))


def _on_counted_rows(name: str, formula: Callable[[str], Callable[..., Any]], given: dict[str, A]) -> Any:
    """Return the result of a function whose result has no rows."""
    if name == "vcov_jackknife" or (name == "vcov_bootstrap" and given.get("method") != "wild"):
        return _refitted(name, given)
    (n, k), cluster_rank = given["X"].shape, _cluster_rank(given)
    given = dict(given)
    dummies, _, X = _partialled(
        given["X"], given["weights"], given.pop("fixed_effects", None), given.pop("instruments", None)
    )
    whole = np.column_stack([X, _independent(dummies)])
    extra = whole.shape[1] - k
    if name in ("vcov_hac", "vcov_newey_west"):  # a bandwidth, or a VAR, is chosen from the scores of X alone
        adjust = given.pop("adjust", name == "vcov_hac")
        return formula(name)(**given | {"X": X}, adjust=False) * (n / (n - k - extra) if adjust else 1)
    for matrix in {"coef", "contrast", "restrictions"} & set(given):
        given[matrix] = np.concatenate([given[matrix], np.zeros((*given[matrix].shape[:-1], extra))], axis=-1)
    if name == "vcov_cluster":
        given["absorbed"] = given.get("absorbed", 0) + cluster_rank - extra
    fix = given.pop("fix", False)
    result = formula(name.replace("meat", "vcov"))(**given | {"X": whole})
    if isinstance(result, dict):
        if name == "wild_bootstrap_test" or given.get("kind") == "CR1S":
            assert name == "wild_bootstrap_test", "only the scale of this test's statistic is corrected"
            factor = np.sqrt((n - k - extra) / (n - k - cluster_rank))
            result |= {"std_error": result["std_error"] * factor, "statistic": result["statistic"] / factor}
        return result
    if name.startswith("meat"):
        crossed = X.T * given["weights"] @ X
        return crossed @ result[:k, :k] @ crossed / n
    return linear.clip_eigenvalues(result[:k, :k]) if fix else result[:k, :k]


def with_terms(name: str, formula: Callable[[str], Callable[..., Any]], given: dict[str, A]) -> Any:
    """Return what a function gives with `fixed_effects` or `instruments`, from the `formula` of each name."""
    if name in ("demean", "least_squares"):
        return (demean if name == "demean" else least_squares)(**given)
    w = given.get("weights", np.ones(len(given["X"])))
    kept = counted_rows(given.get("fixed_effects"), w)
    terms = given.get("fixed_effects"), given.get("instruments")
    dummies, _, X = _partialled(given["X"], w * kept, *terms)
    if name == "estfun":
        return linear.estfun(X, given["residuals"], w * kept)
    if name == "hat_values":
        whole = np.column_stack([X, _independent(dummies * kept[:, None])])
        return np.where(kept | (w == 0), linear.hat_values(whole, w * kept), 1)
    given = {key: value[kept] if key in _BY_ROW else value for key, value in (given | {"weights": w}).items()}
    return _on_counted_rows(name, formula, given)
