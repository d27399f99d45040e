"""VAR(p) prewhitening of a series of scores (Andrews and Monahan 1992)."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._backend import tolerances
from .._backend.arrays import Array, eye, namespace
from .._backend.kernels import (
    detach,
    gram,
    inverse,
    inverse_root,
    known_to_hold,
    merge_factors,
    read,
    reduce_windows,
    squared_norms,
    svd,
    triangular_factor,
)
from .._backend.lags import close_gaps
from .._backend.linalg import regular_inverse
from .._backend.ops import all_finite, diagonal, divide_or_zero, join, maybe_matmul
from .._backend.rows import Filtered, Rows, WithGaps, transformed
from .._backend.series import Series
from .._data.call import Call

_NEAR_UNIT_ROOT = 0.03
"""Andrews and Monahan keep roots this far from one."""


class Prewhitened(NamedTuple):
    residuals: Rows
    """Those of the VAR, in the coordinates of the scores."""
    recoloured: Rows
    """The residuals times (I − ΣAⱼ)⁻¹, whose long-run sum is that of the scores."""
    positions: Any


class _Whitening(NamedTuple):
    """Coordinates in which the scores' columns are near orthonormal, but for some that hold only zeros."""

    forward: Array
    back: Array
    empty: Array


def _lagged_products(order: int, forward: Array, window: Array) -> tuple[Array, Array]:
    """Return the Gram matrix of the lagged rows, earliest first, and their products with the current ones."""
    rows, length = maybe_matmul(window, forward), window.shape[-2] - order
    past = [rows[..., shift : shift + length, :] for shift in range(order)]
    lagged = past[0] if order == 1 else join(past, axis=-1)
    return gram(lagged), gram(lagged, rows[..., order:, :])


def _is_well_conditioned(crossed: Array, eps: float) -> bool:
    """Whether scores need no whitening: no direction is so small that it loses digits, or could be empty."""
    xp = namespace(crossed)
    spread = xp.max(diagonal(crossed), axis=-1, keepdims=True) * squared_norms(inverse_root(detach(crossed)))
    return known_to_hold(spread <= tolerances.tolerable_inflation(eps))


def _whitening(rows: Rows, to_orthonormal: Array, eps: float) -> _Whitening:
    """A VAR is the same in any basis. This one keeps it well conditioned, and sets aside directions without scores.

    A dummy for a single row has no scores, since its residual is zero.
    """
    xp, is_orthonormal = namespace(rows.values), to_orthonormal is not None
    to_orthonormal = detach(to_orthonormal) if is_orthonormal else None
    factor = maybe_matmul(reduce_windows(rows, triangular_factor, 0, merge_factors), to_orthonormal)
    size = xp.max(xp.abs(factor), axis=-2, keepdims=True)
    size = xp.ones_like(size) if is_orthonormal else xp.where(size == 0, 1.0, size)
    values, vectors = svd(factor / size)
    vanishing = tolerances.vanishing_orthonormal_scores if is_orthonormal else tolerances.vanishing_scores
    empty = values <= vanishing(eps) * values[..., :1]
    values = xp.where(empty, 0.0, values)[..., None, :]
    forward, back = divide_or_zero(vectors, values) / size.mT, (vectors * values).mT * size
    if is_orthonormal:
        forward, back = to_orthonormal @ forward, back @ inverse(to_orthonormal)
    return _Whitening(forward, back, empty)


def _with_reached_gaps(series: Series, order: int) -> Series:
    """Add the periods of zero scores that the VAR's residuals reach into."""
    if series.positions is None:
        return series
    closed = close_gaps(series.positions, order + 1)
    filled = np.arange(closed[-1] + 1)
    last = np.searchsorted(closed, filled, side="right") - 1
    return Series(WithGaps(series.rows, closed), series.positions[last] + filled - closed[last])


def prewhiten(call: Call, series: Series, order: int, to_orthonormal: Array = None) -> Prewhitened:
    """Fit the VAR by least squares, with no intercept. `to_orthonormal` takes the scores to Q's coordinates."""
    xp, (n, k) = call.xp, series.rows.shape[-2:]
    if n - order <= order * k:
        raise ValueError(
            f"prewhite={order} fits {order * k} coefficients to each column, and n = {n} rows are too few: "
            "lower prewhite, or pass prewhite=0"
        )
    rows, positions = _with_reached_gaps(series, order)
    crossed, products = reduce_windows(rows, functools.partial(_lagged_products, order, None), order)
    forward, back = eye(k, crossed), None
    if not _is_well_conditioned(crossed, call.working_eps):
        forward, back, empty = _whitening(series.rows, to_orthonormal, call.eps)
        crossed, products = reduce_windows(rows, functools.partial(_lagged_products, order, forward), order)
        crossed = (
            crossed + eye(order * k, crossed) * xp.astype(xp.concat([empty] * order, axis=-1), call.dtype)[..., None]
        )
    slopes = (inverse(crossed) if back is None else regular_inverse(crossed)) @ products
    slopes = [slopes[..., lag * k : (lag + 1) * k, :] for lag in range(order)]
    long_run = eye(k, crossed) - sum(slopes[1:], slopes[0])
    recolour = inverse(long_run)
    _check_roots(call, crossed, long_run, recolour)
    residuals = Filtered(rows, [*[-(forward @ slope) for slope in slopes], forward])
    positions = None if positions is None else positions[order:]
    return Prewhitened(transformed(residuals, back), transformed(residuals, maybe_matmul(recolour, back)), positions)


def _check_roots(call: Call, crossed: Array, long_run: Array, recolour: Array) -> None:
    xp, diagnostics, nearest = call.xp, call.diagnostics, tolerances.unit_root(call.eps)
    norm = xp.max(xp.sum(xp.abs(recolour), axis=-1), axis=-1)  # it bounds the eigenvalues
    diagnostics.reject(
        all_finite(crossed) & ~(norm < 1 / nearest),
        "prewhitening failed, because the scores have a unit root or their lags are collinear: pass prewhite=0",
    )

    def describe(suspect: Array) -> str:
        matrices, suspect = read(long_run), read(suspect)
        distance = np.ones(suspect.shape)
        distance[suspect] = np.abs(np.linalg.eigvals(matrices[suspect])).min(axis=-1)
        if distance.min() >= _NEAR_UNIT_ROOT:
            return ""
        return (
            f"the VAR for prewhitening has a near unit root{diagnostics.in_members(distance < _NEAR_UNIT_ROOT)} "
            f"({distance.min():.2g} from one), which inflates the covariance and makes it erratic: "
            "difference the series, or pass prewhite=0"
        )

    diagnostics.warn_if(norm > 1 / _NEAR_UNIT_ROOT, 0, describe)
