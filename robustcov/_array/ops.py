"""Short array expressions that recur, and the products of tall matrices."""

import math
from collections.abc import Sequence

import numpy as np

from .backend import Array, eye, is_dask, is_numpy, namespace, wants_cache_blocks, zeros

TILE = 2**21
"""The number of elements in a temporary that would otherwise grow faster than the data."""

PIECE = 256
"""The number of rows in one of the short products that `gram` adds up."""


def blocks(total: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, total)) for start in range(0, max(total, 1), size)]


def transpose(a: Array) -> Array:
    return a.mT if hasattr(a, "mT") else namespace(a).matrix_transpose(a)  # Dask has no .mT


def symmetric(a: Array) -> Array:
    return (a + transpose(a)) / 2


def congruent(outer: Array, inner: Array) -> Array:
    """Return outer · inner · outer', exactly symmetric."""
    return symmetric(outer @ inner @ transpose(outer))


def diagonal(a: Array) -> Array:
    xp = namespace(a)
    if is_dask(a):
        return xp.sum(xp.where(eye(a.shape[-1], a) > 0, a, 0.0), axis=-1)
    return xp.linalg.diagonal(a)


def each(a: Array) -> Array:
    """Shape one number for each batch member so that it scales that member's matrix."""
    return a[..., None, None]


def column(a: Array) -> Array:
    return None if a is None else a[..., None]


def times(a: Array, factor: Array) -> Array:
    """Multiply, where either factor may be None for one."""
    return a if factor is None else factor if a is None else a * factor


def through(a: Array, matrix: Array) -> Array:
    """Multiply by a matrix that may be None for the identity."""
    return a if matrix is None else a @ matrix


def at_least(a: Array, floor: Array) -> Array:
    return namespace(a).where(a < floor, floor, a)


def at_most(a: Array, ceiling: Array) -> Array:
    return namespace(a).where(a > ceiling, ceiling, a)


def ratio(a: Array, b: Array) -> Array:
    """Divide, with a · 0 where b is zero, and a finite gradient there."""
    xp = namespace(b)
    return a / xp.where(b == 0, math.inf, b)


def count(mask: Array, like: Array, axis: int = -1) -> Array:
    """Count the true entries along an axis, in the floating type of `like`."""
    xp = namespace(mask)
    return xp.astype(xp.count_nonzero(mask, axis=axis)[...], like.dtype)


def row_dot(a: Array, b: Array) -> Array:
    """Return the inner products along the last axis."""
    if is_numpy(a):
        return np.einsum("...i,...i->...", a, b)
    return namespace(a).sum(a * b, axis=-1)


def batch_shape(*arrays: Array) -> tuple[int, ...]:
    """Return the broadcast shape of all but the last two axes."""
    shapes = [tuple(a.shape[:-2]) for a in arrays if a is not None and a.ndim > 2]
    if not shapes:
        return ()
    ndim = max(len(shape) for shape in shapes)
    padded = [(1,) * (ndim - len(shape)) + shape for shape in shapes]
    return tuple(0 if 0 in sizes else max(sizes) for sizes in zip(*padded, strict=True))


def join(matrices: Sequence[Array], axis: int) -> Array:
    """Concatenate along one of the last two axes, broadcasting the batch axes."""
    xp, batch = namespace(matrices[0]), batch_shape(*matrices)
    return xp.concat([xp.broadcast_to(a, batch + tuple(a.shape[-2:])) for a in matrices], axis=axis)


def pad_rows(a: Array, rows: int) -> Array:
    """Append rows of zeros up to a total."""
    missing = rows - a.shape[-2]
    return join([a, zeros((missing, a.shape[-1]), a)], axis=-2) if missing else a


def take_rows(a: Array, index: Array) -> Array:
    """Gather rows; an index with batch axes gives each member its own."""
    xp = namespace(a)
    if index.ndim == 1:
        return xp.take(a, index, axis=a.ndim - 2)
    batch = batch_shape(a, index[..., None])
    index = xp.broadcast_to(index[..., None], (*batch, index.shape[-1], a.shape[-1]))
    return xp.take_along_axis(xp.broadcast_to(a, batch + tuple(a.shape[-2:])), index, axis=len(batch))


def gram(a: Array, b: Array = None) -> Array:
    """Return a'b, or a'a, for matrices with many rows."""
    if b is None:  # only NumPy has a product that is symmetric by construction
        return gram(a, a) if is_numpy(a) else symmetric(gram(a, a))
    rows = a.shape[-2]
    thin = a.ndim == b.ndim == 2 and rows >= 4 * PIECE and 1 < a.shape[1] <= (32 if is_numpy(a) else 64)
    if thin and wants_cache_blocks(a):
        # One thin product gains nothing from threads: OpenBLAS can take twice as long with them, and
        # PyTorch uses one core. A batch of short products avoids both.
        cut = rows - rows % PIECE
        total = (a[:cut].reshape(-1, PIECE, a.shape[1]).mT @ b[:cut].reshape(-1, PIECE, b.shape[1])).sum(0)
        return total if cut == rows else total + a[cut:].mT @ b[cut:]
    return transpose(a) @ b


def windows(rows: Array, step: int, length: int) -> Array:
    """Return the runs of `length` rows that start every `step`, (..., count, length, k). Both divide evenly."""
    if is_numpy(rows):
        return np.lib.stride_tricks.sliding_window_view(rows, length, axis=-2)[..., ::step, :, :].mT
    xp, (*batch, n, k) = namespace(rows), rows.shape
    pieces, count = xp.reshape(rows, (*batch, n // step, step, k)), (n - length) // step + 1
    return xp.concat([pieces[..., i : i + count, :, :] for i in range(length // step)], axis=-2)


def outer_rows(a: Array) -> Array:
    """Return the outer product of each row with itself, flattened: (..., n, k²)."""
    return namespace(a).reshape(a[..., :, None] * a[..., None, :], (*a.shape[:-1], a.shape[-1] ** 2))


def weighted_grams(a: Array, weights: Array) -> Array:
    """Return a' diag(w) a for each row w of `weights` (..., m, n), as (..., m, k, k)."""
    xp, m, (n, k) = namespace(a), weights.shape[-2], a.shape[-2:]
    total = 0
    for block in blocks(n, max(TILE // max(math.prod(a.shape[:-2]) * k * min(m, k), 1), 64)):
        rows, w = a[..., block, :], weights[..., block]
        if m < k:
            total = total + gram(rows[..., None, :, :] * w[..., None], rows[..., None, :, :])
        else:
            flat = w @ outer_rows(rows)
            total = total + xp.reshape(flat, (*flat.shape[:-1], k, k))
    return total


def scaled_gram(a: Array, scale: Array) -> Array:
    """Return the Gram matrix of the rows of `a`, each multiplied by its entry of the column `scale`."""
    if scale is not None and a.ndim == 2 and math.prod(scale.shape[:-2]) > a.shape[-1]:
        return weighted_grams(a, scale[..., 0] ** 2)  # one design, many residual vectors
    return gram(times(a, scale))
