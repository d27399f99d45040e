"""VAR(p) prewhitening of a series of scores (Andrews and Monahan 1992)."""

from typing import Any, NamedTuple

import numpy as np

from .._array.backend import Array, detach, eye, namespace, read
from .._array.inputs import Inputs
from .._array.lags import close_gaps, spread
from .._array.linalg import inverse, regular_inverse, svd
from .._array.ops import gram, join, ratio, through
from .._array.rows import Scores, reduce_rows
from .._array.timeline import Series
from .._design import tall_triangular_factor

_UNIT_ROOT = 0.03  # Andrews and Monahan keep roots this far from one


class Prewhitened(NamedTuple):
    series: Series
    """The residuals of the VAR, in coordinates of their own."""
    restore: Array
    """Takes their rows to the coordinates of the scores."""
    recolour: Array
    """Takes their long-run sum M to that of the scores, as recolour · M · recolour'."""


def _whitening(rows: Array, orthonormal: bool, eps: float) -> tuple[Array, Array, Array]:
    """Return a map to orthonormal columns, the map back, and a mask of the directions that hold only zeros.

    A VAR is the same in any basis. This one keeps it well conditioned, and sets aside directions without
    scores, such as that of a dummy for one row. Such scores are rounding errors of the fit: in an
    orthonormal basis of X they stand out by their size, and elsewhere only if they are exactly zero.
    """
    xp, factor = namespace(rows), tall_triangular_factor(rows)
    size = xp.max(xp.abs(factor), axis=-2, keepdims=True)
    size = xp.ones_like(size) if orthonormal else xp.where(size == 0, 1.0, size)
    values, vectors = svd(factor / size)
    empty = values <= (eps**0.6 if orthonormal else 64 * eps) * values[..., :1]
    values = xp.where(empty, 0.0, values)[..., None, :]
    return ratio(vectors, values) / size.mT, (vectors * values).mT * size, empty


def _fill_after_gaps(rows: Array, positions: Any, order: int) -> tuple[Array, Any]:
    """Add the periods of zero scores that the VAR's residuals reach into."""
    closed = close_gaps(positions, order + 1)
    filled = np.arange(closed[-1] + 1)
    last = np.searchsorted(closed, filled, side="right") - 1
    return spread(rows, closed), positions[last] + filled - closed[last]


def prewhiten(inputs: Inputs, series: Series, order: int, to_orthonormal: Array = None) -> Prewhitened:
    """Fit the VAR by least squares, with no intercept. `to_orthonormal` takes the scores to Q's coordinates."""
    xp, (n, k) = inputs.xp, series.scores.values.shape[-2:]
    if n - order <= order * k:
        raise ValueError(
            f"prewhite={order} fits {order * k} coefficients to each column, and n = {n} rows are too few: "
            "lower prewhite, or pass prewhite=0"
        )
    rows, positions = series.scores.rows(), series.positions
    to_orthonormal = None if to_orthonormal is None else detach(to_orthonormal)
    rows = through(rows, to_orthonormal)
    forward, restore, empty = _whitening(rows, to_orthonormal is not None, inputs.eps)
    restore = restore if to_orthonormal is None else restore @ inverse(to_orthonormal)
    rows = rows @ forward
    if positions is not None:
        rows, positions = _fill_after_gaps(rows, positions, order)
        n, positions = len(positions), positions[order:]

    now = rows[..., order:, :]
    past = [rows[..., order - lag : n - lag, :] for lag in range(1, order + 1)]
    past = past[0] if order == 1 else join(past, axis=-1)
    padding = eye(order * k, rows) * xp.astype(xp.concat([empty] * order, axis=-1), rows.dtype)[..., None]
    slopes = regular_inverse(reduce_rows(gram, [past]) + padding) @ reduce_rows(gram, [past, now])
    long_run = eye(k, rows) - xp.sum(xp.reshape(slopes, (*slopes.shape[:-2], order, k, k)), axis=-3)
    recolour = inverse(long_run)
    inputs.reject(
        xp.all(xp.isfinite(forward), axis=(-2, -1)) & ~(xp.max(xp.abs(recolour), axis=(-2, -1)) < inputs.eps**-0.75),
        "prewhitening failed, because the scores have a unit root or their lags are collinear: pass prewhite=0",
    )
    _warn_of_unit_roots(inputs, read(long_run))
    return Prewhitened(Series(Scores(now - past @ slopes), positions), restore, (recolour @ restore).mT)


def _warn_of_unit_roots(inputs: Inputs, long_run: Any) -> None:
    if long_run is None:
        return
    finite = np.isfinite(long_run).all(axis=(-2, -1), keepdims=True)
    distance = np.abs(np.linalg.eigvals(np.where(finite, long_run, np.eye(long_run.shape[-1])))).min(axis=-1)
    near = (distance < _UNIT_ROOT) & (distance > np.finfo(long_run.dtype).eps ** 0.75)
    if near.any():
        where = inputs.members(near)
        inputs.caution(
            f"the VAR for prewhitening has a near unit root{where} ({np.min(distance[near]):.2g} from one), which "
            "inflates the covariance and makes it erratic: difference the series, or pass prewhite=0"
        )
