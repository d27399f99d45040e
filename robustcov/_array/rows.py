"""Passes over the rows: in blocks that fit the cache on a CPU, in few calls on a GPU, lazily on Dask.

A pass takes a function, the arrays that it sees block by block (rows on the second axis from the end,
None allowed), and small arrays that it sees whole. The function must not close over arrays, because
under Dask it runs in a task, on NumPy chunks.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .backend import Array, is_dask, is_torch, namespace, wants_cache_blocks
from .ops import PIECE, TILE, batch_shape, blocks, through, times

_FEWEST_ROWS = 128


class Scores(NamedTuple):
    """The rows of (values · basis) · scale, which are formed only block by block."""

    values: Array
    scale: Array = None
    basis: Array = None

    def rows(self, block: slice = slice(None)) -> Array:
        return times(through(self.values[..., block, :], self.basis), cut(self.scale, block))

    @property
    def width(self) -> int:
        """The number of elements in one row of all batch members."""
        return math.prod(batch_shape(*self)) * self.values.shape[-1]


def cut(a: Array, block: Any) -> Array:
    return None if a is None else a[..., block, :]


def block_rows(arrays: Sequence[Array], width: int) -> int:
    """Return the number of rows to handle at once, for temporaries with `width` elements a row."""
    width = max(width, 1)
    if not all(wants_cache_blocks(a) for a in arrays if a is not None):
        return max(2**27 // width, 1024)
    cache = 2**18 if is_torch(arrays[0]) else 163_840  # PyTorch spreads a block over the cores
    rows = max(cache // width, min(2048, 2 * TILE // width), _FEWEST_ROWS)
    return rows - rows % PIECE if rows > PIECE else rows


def _row_blocks(tall: Sequence[Array]) -> list[slice]:
    if tall[0].shape[-2] <= _FEWEST_ROWS:
        return [slice(None)]
    present = [a for a in tall if a is not None]
    width = math.prod(batch_shape(*present)) * max(a.shape[-1] for a in present)
    return blocks(tall[0].shape[-2], block_rows(present, width))


def reduce_rows(
    function: Callable[..., Any],
    tall: Sequence[Array],
    small: Sequence[Array] = (),
    combine: Callable[[Any, Any], Any] = operator.add,
) -> Any:
    """Combine, by default add, the function's results on all row blocks. Tuples combine entry by entry."""

    def merge(a: Any, b: Any) -> Any:
        return tuple(combine(x, y) for x, y in zip(a, b, strict=True)) if isinstance(a, tuple) else combine(a, b)

    if is_dask(tall[0]):
        from . import lazy

        return lazy.reduce(functools.partial(reduce_rows, function, combine=combine), tall, small, merge)
    parts = _row_blocks(tall)
    if len(parts) == 1:
        return function(*tall, *small)
    total = None
    for block in parts:
        result = function(*[cut(a, block) for a in tall], *small)
        total = result if total is None else merge(total, result)
    return total


def map_rows(function: Callable[..., Array], tall: Sequence[Array], small: Sequence[Array] = ()) -> Array:
    """Stack the function's results on all row blocks."""
    if is_dask(tall[0]):
        from . import lazy

        return lazy.map_chunks(functools.partial(map_rows, function), tall, small)
    results = [function(*[cut(a, block) for a in tall], *small) for block in _row_blocks(tall)]
    return results[0] if len(results) == 1 else namespace(results[0]).concat(results, axis=-2)


def whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of small arrays run as one task where they are Dask arrays."""

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        if is_dask(args[0]):
            from . import lazy

            return lazy.apply(function, args)
        return function(*args)

    return wrapper
