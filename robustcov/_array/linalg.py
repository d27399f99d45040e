"""Factorisations of small matrices that behave the same on every backend.

None raises: a batch member that cannot be factorised gives NaN and leaves the others alone.
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from .backend import Array, arange, detach, eye, is_jax, is_numpy, is_torch, may_carry_gradient, namespace
from .ops import at_least, diagonal, each, ratio, symmetric, transpose
from .rows import whole


def _finite(a: Array) -> Array:
    xp = namespace(a)
    return xp.all(xp.isfinite(a), axis=(-2, -1))


def _or_identity(ok: Array, a: Array) -> Array:
    return namespace(a).where(each(ok), a, eye(a.shape[-1], a))


def _or_nan(ok: Array, a: Array) -> Array:
    return namespace(a).where(each(ok), a, math.nan)


@whole
def cholesky(a: Array) -> Array:
    """Return the upper triangular R with R'R = a."""
    xp = namespace(a)
    if is_torch(a):
        lower, info = sys.modules["torch"].linalg.cholesky_ex(a)
        return _or_nan(info == 0, lower.mT)
    try:
        lower = xp.linalg.cholesky(a)
    except (ValueError, RuntimeError):
        return _cholesky_by_rows(a)
    if is_numpy(a) or is_jax(a):
        return lower.mT
    # CuPy, for one, neither raises nor gives NaN: it returns what it had when it stopped.
    size = xp.sqrt(diagonal(a))
    slack = xp.finfo(a.dtype).eps ** 0.5 * size[..., :, None] * size[..., None, :]
    fits = xp.all(xp.abs(lower @ lower.mT - a) <= slack, axis=(-2, -1))
    return _or_nan(fits & xp.all(diagonal(lower) > 0, axis=-1), lower.mT)


def _cholesky_by_rows(a: Array) -> Array:
    xp, rows = namespace(a), []
    position = arange(a.shape[-1], a)
    for j in range(a.shape[-1]):
        row = xp.where(position >= j, a[..., j, :] / xp.sqrt(a[..., j, j : j + 1]), 0.0)
        a = a - row[..., :, None] * row[..., None, :]
        rows.append(row)
    upper = xp.stack(rows, axis=-2)
    return _or_nan(_finite(upper), upper)


@whole
def inverse(a: Array) -> Array:
    """Invert; an exactly singular member is not finite."""
    xp = namespace(a)
    if is_torch(a):
        result, info = sys.modules["torch"].linalg.inv_ex(a)
        return _or_nan(info == 0, result)
    if is_jax(a):
        return xp.linalg.inv(a)
    if is_numpy(a):
        try:
            return np.linalg.inv(a)
        except np.linalg.LinAlgError:
            pass
    ok = _finite(a) & xp.isfinite(log_abs_det(a))
    return _or_nan(ok, xp.linalg.inv(_or_identity(ok, a)))


@whole
def regular_inverse(a: Array, precision: float = 0) -> Array:
    """Invert a general matrix in any units; NaN where it is singular to rounding, or to its entries' `precision`."""
    xp = namespace(a)
    size = xp.sqrt(xp.abs(diagonal(detach(a))))
    size = xp.where(size > 0, size, 1.0)
    rows, columns = size[..., :, None], size[..., None, :]
    columns = columns * xp.max(xp.abs(detach(a)) / rows / columns, axis=-2, keepdims=True)
    rows = rows * xp.max(xp.abs(detach(a)) / rows / columns, axis=-1, keepdims=True)
    result = inverse(a / rows / columns) / transpose(rows) / transpose(columns)
    # The terms of each diagonal entry of a⁻¹a sum to one. How far they cancel is free of all units.
    cancellation = xp.max(xp.sum(xp.abs(result * transpose(a)), axis=-1), axis=-1)
    return _or_nan(cancellation * max(float(xp.finfo(a.dtype).eps), precision) < 1 / 32, result)


def log_abs_det(a: Array) -> Array:
    ok = _finite(a)
    xp = namespace(a)
    return xp.where(ok, xp.linalg.slogdet(_or_identity(ok, a))[1], math.nan)


def triangular_factor(a: Array) -> Array:
    """Return the R of a Householder QR factorisation. It carries no gradient."""
    a = detach(a)
    if is_numpy(a):
        return np.linalg.qr(a, mode="r")
    if is_torch(a):
        return sys.modules["torch"].linalg.qr(a, mode="r")[1]
    return namespace(a).linalg.qr(a)[1]


@whole
def eigh(a: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, ascending, and eigenvectors of a symmetric matrix. They carry no gradient."""
    xp, a = namespace(a), detach(a)
    ok = _finite(a)
    values, vectors = xp.linalg.eigh(_or_identity(ok, a))
    return xp.where(ok[..., None], values, math.nan), vectors


def svd(a: Array) -> tuple[Array, Array]:
    """Return the singular values, descending, and right singular vectors (as columns) of a square matrix."""
    xp, a = namespace(a), detach(a)
    ok = _finite(a)
    _, values, right = xp.linalg.svd(_or_identity(ok, a), full_matrices=False)
    return xp.where(ok[..., None], values, math.nan), right.mT


def matrix_function(a: Array, function: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Apply a function, which returns its values and slopes, to the eigenvalues of a symmetric matrix.

    Return the matrix and the eigenvalues. The gradient of an eigendecomposition is infinite at repeated
    eigenvalues, so the first derivative is attached by hand, as divided differences.
    """
    xp = namespace(a)
    values, vectors = eigh(a)
    mapped, slopes = function(values)
    result = (vectors * mapped[..., None, :]) @ vectors.mT
    if may_carry_gradient(a):
        gap = values[..., :, None] - values[..., None, :]
        size = at_least(xp.abs(values[..., :, None]), xp.abs(values[..., None, :]))
        apart = xp.abs(gap) > xp.finfo(a.dtype).eps ** 0.5 * size
        chords = ratio(mapped[..., :, None] - mapped[..., None, :], gap)
        chords = xp.where(apart, chords, (slopes[..., :, None] + slopes[..., None, :]) / 2)
        result = result + vectors @ (chords * (vectors.mT @ (a - detach(a)) @ vectors)) @ vectors.mT
    return result, values


@whole
def without_negative_eigenvalues(a: Array) -> Array:
    """Set the negative eigenvalues of a symmetric matrix to zero."""
    xp = namespace(a)
    negative, _ = matrix_function(a, lambda v: (xp.where(v < 0, v, 0.0), xp.astype(v < 0, a.dtype)))
    # Rounding in the largest eigenvalue can swamp small variances, so decide on the correlation scale.
    size = xp.sqrt(xp.abs(diagonal(detach(a))))
    lowest = eigh(ratio(a, size[..., :, None] * size[..., None, :]))[0][..., 0]
    fixed = xp.where(each(lowest >= -a.shape[-1] * xp.finfo(a.dtype).eps), a, symmetric(a - negative))
    return xp.where((eye(a.shape[-1], a) > 0) & (fixed < 0), 0.0, fixed)
