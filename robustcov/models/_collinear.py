"""Fits by a pseudo-inverse, which keep collinear columns and share their coefficient out among them."""

from typing import Any

import numpy as np

from .._backend import tolerances
from .._data.messages import listing, warn_now


def independent_columns(X: Any) -> Any:
    """Mark the columns of a host matrix that are no combination of earlier ones."""
    crossed, eps = X.T @ X, float(np.finfo(X.dtype).eps)
    size = np.sqrt(np.where(crossed.diagonal() > 0, crossed.diagonal(), 1))
    if not np.isfinite(crossed).all() or np.linalg.eigvalsh(crossed / np.outer(size, size))[0] > eps**0.5:
        return np.ones(X.shape[1], bool)
    factor: Any = np.linalg.qr(X / size, mode="r")
    kept = np.zeros(X.shape[1], bool)
    for j in range(X.shape[1]):
        kept[j] = True
        last = np.linalg.qr(factor[:, kept]).R.diagonal()[kept.sum() - 1 :]
        kept[j] = np.abs(last).sum() * tolerances.collinear_condition(eps) > 1
    return kept


def on_columns(X: Any, coef: Any, kept: Any, names: list[str]) -> Any:
    """Return the coefficients with which some columns give the same fit as all. Warn if that changes them."""
    if kept.all() or not (coef[..., ~kept] * X[:, ~kept].any(axis=0)).any():
        return coef[..., kept]
    warn_now(
        f"the fit has collinear columns, so {listing(np.array(names)[~kept])} cannot be estimated, and the other "
        "coefficients are those of the fit without them"
    )
    size = np.linalg.norm(X[:, kept], axis=0)
    return coef[..., kept] + coef[..., ~kept] @ (np.linalg.lstsq(X[:, kept] / size, X[:, ~kept])[0].T / size)
