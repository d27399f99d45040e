"""Short array expressions that recur."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from . import tiling, tolerances
from .arrays import Array, compiling, epsilon_or_zero, eye, namespace, take, zeros
from .libraries import is_dask

T = TypeVar("T")

_NOT_ARRAYS = {int, float, bool, type(None)}


def blocks(total: int, size: int) -> list[slice]:
    """Cut 0, ..., total − 1 into runs of a size. There is at least one run."""
    size = max(size, 1)
    return [slice(start, min(start + size, total)) for start in range(0, max(total, 1), size)]


def add(a: Any, b: Any) -> Any:
    """Add arrays, or tuples of them entry by entry."""
    return tuple([x + y for x, y in zip(a, b, strict=True)]) if isinstance(a, tuple) else a + b


def combine_pairwise(parts: Iterable[T], combine: Callable[[T, T], T] = add) -> T:
    """Combine neighbours as in a binary tree, so that rounding errors grow with the logarithm of the count."""
    pending: list[T] = []
    for done, part in enumerate(parts):
        pending.append(part)
        while done % 2:
            later = pending.pop()
            pending[-1], done = combine(pending[-1], later), done // 2
    total = pending.pop()
    while pending:
        total = combine(pending.pop(), total)
    return total


def transpose(a: Array) -> Array:
    return a.mT if type(a) is np.ndarray or hasattr(a, "mT") else namespace(a).matrix_transpose(a)  # Dask has no .mT


def symmetric(a: Array) -> Array:
    return (a + transpose(a)) / 2


def congruent(outer: Array, inner: Array) -> Array:
    """Return outer · inner · outer', exactly symmetric."""
    product = outer @ inner @ transpose(outer)
    return (product + transpose(product)) / 2


def diagonal(a: Array) -> Array:
    if type(a) is np.ndarray:
        return a.diagonal(0, -2, -1)
    xp = namespace(a)
    if is_dask(a):
        return xp.sum(xp.where(eye(a.shape[-1], a) > 0, a, 0.0), axis=-1)
    return xp.linalg.diagonal(a)


def per_matrix(a: Array) -> Array:
    """Shape one number for each batch member so that it scales that member's matrix. A plain number does."""
    return a if type(a) in _NOT_ARRAYS else a[..., None, None]


def column(a: Array) -> Array:
    """Append an axis of length one. Plain numbers and None need none."""
    return a if type(a) in _NOT_ARRAYS else a[..., None]


def maybe_multiply(a: Array | None, factor: Array | None) -> Array:
    """Multiply, where either factor may be None for one."""
    return a if factor is None else factor if a is None else a * factor


def maybe_matmul(a: Array | None, matrix: Array | None) -> Array:
    """Multiply matrices, where either may be None for the identity."""
    if a is None or matrix is None:
        return a if matrix is None else matrix
    is_tall = type(a) is np.ndarray and a.ndim == matrix.ndim == 2 and a.shape[0] > 2 * tiling.SIZES.piece_rows
    if is_tall and type(matrix) is np.ndarray and max(matrix.shape) <= tiling.THIN_COLUMNS and not compiling():
        return _product_in_pieces(a, matrix)
    return a @ matrix


def _product_in_pieces(a: Any, matrix: Any) -> Any:
    """BLAS runs short products on one thread, so they do not compete with our own threads over the blocks."""
    piece, result = tiling.SIZES.piece_rows, np.empty((len(a), matrix.shape[1]), np.result_type(a, matrix))
    cut = len(a) - len(a) % piece
    np.matmul(split_rows(a[:cut], piece), matrix, out=split_rows(result[:cut], piece))
    result[cut:] = a[cut:] @ matrix
    return result


def at_least(a: Array, floor: Array) -> Array:
    return max(a, floor) if type(a) in (int, float) else namespace(a).where(a < floor, floor, a)


def at_most(a: Array, ceiling: Array) -> Array:
    return min(a, ceiling) if type(a) in (int, float) else namespace(a).where(a > ceiling, ceiling, a)


def divide_or_zero(a: Array, b: Array) -> Array:
    """Divide, with a · 0 where b is zero, and a finite gradient there."""
    return a / namespace(b).where(b == 0, math.inf, b)


def root_or_zero(a: Array) -> Array:
    """Return the square root, with a finite gradient where it is zero."""
    xp, vanishes = namespace(a), a == 0
    return xp.where(vanishes, 0.0, xp.sqrt(xp.where(vanishes, 1.0, a)))


def inflations(squares: Array, inverse_squares: Array) -> Array:
    """Return each column's uncentred variance inflation factor, from the diagonals of X'X and of its inverse.

    Columns so large or small that products of scores could leave the floating range count as inflated.
    """
    edge = tolerances.SAFE_SQUARED_NORM[epsilon_or_zero(squares)]
    return namespace(squares).where((squares < edge) & (squares > 1 / edge), squares * inverse_squares, math.inf)


def count(mask: Array, like: Array, axis: int = -1) -> Array:
    """Count the true entries along an axis, in the floating type of `like`."""
    xp = namespace(mask)
    return xp.astype(xp.count_nonzero(mask, axis=axis)[...], like.dtype)


def all_finite(a: Array, core_ndim: int = 2) -> Array:
    """Return, for each batch member, whether all entries along the trailing axes are finite."""
    xp = namespace(a)
    return xp.all(xp.isfinite(a), axis=tuple(range(-core_ndim, 0))) if core_ndim else xp.isfinite(a)


def broadcast_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape that compatible shapes broadcast to. Plain arithmetic, so that torch.compile can trace it."""
    if not shapes:
        return ()
    ndim = max([len(shape) for shape in shapes])
    padded = [(1,) * (ndim - len(shape)) + shape for shape in shapes]
    return tuple([0 if 0 in sizes else max(sizes) for sizes in zip(*padded, strict=True)])


def batch_shape(*arrays: Array | None) -> tuple[int, ...]:
    """Return the broadcast shape of all but the last two axes."""
    return broadcast_shape([tuple(a.shape[:-2]) for a in arrays if a is not None and a.ndim > 2])


def join(matrices: Sequence[Array], axis: int) -> Array:
    """Concatenate along one of the last two axes, broadcasting the batch axes."""
    xp, batch = namespace(matrices[0]), batch_shape(*matrices)
    return xp.concat([xp.broadcast_to(a, batch + tuple(a.shape[-2:])) for a in matrices], axis=axis)


def pad_rows(a: Array, rows: int) -> Array:
    """Append rows of zeros up to a total."""
    missing = rows - a.shape[-2]
    return join([a, zeros((missing, a.shape[-1]), a)], axis=-2) if missing else a


def pad_columns(a: Array, columns: int) -> Array:
    return transpose(pad_rows(transpose(a), columns)) if columns > a.shape[-1] else a


def slice_rows(a: Array | None, rows: Any) -> Array:
    return None if a is None else a[..., rows, :]


def take_rows(a: Array, index: Array) -> Array:
    """Gather rows; an index with batch axes gives each member its own."""
    if index.ndim == 1:
        return take(a, index, axis=-2)
    xp, batch = namespace(a), batch_shape(a, index[..., None])
    index = xp.broadcast_to(index[..., None], (*batch, index.shape[-1], a.shape[-1]))
    return xp.take_along_axis(xp.broadcast_to(a, batch + tuple(a.shape[-2:])), index, axis=len(batch))


def split_rows(a: Array, size: int) -> Array:
    """Reshape (..., n, k) to (..., n / size, size, k)."""
    return namespace(a).reshape(a, (*a.shape[:-2], a.shape[-2] // size, size, a.shape[-1]))


def outer_rows(a: Array) -> Array:
    """Return the outer product of each row with itself, flattened: (..., n, k²)."""
    return namespace(a).reshape(a[..., :, None] * a[..., None, :], (*a.shape[:-1], a.shape[-1] ** 2))


def swap_axes(a: Array, first: int, second: int) -> Array:
    """Exchange two axes. The standard's `moveaxis` has no rule under torch.func.vmap."""
    order = list(range(a.ndim))
    order[first], order[second] = order[second], order[first]
    return namespace(a).permute_dims(a, tuple(order))


def move_axis(a: Array, source: int, destination: int) -> Array:
    """Like the standard's `moveaxis`, for one axis. See `swap_axes`."""
    order = [axis for axis in range(a.ndim) if axis != source % a.ndim]
    order.insert(destination % a.ndim, source % a.ndim)
    return namespace(a).permute_dims(a, tuple(order))
