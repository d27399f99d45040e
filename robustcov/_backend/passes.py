"""The kernels that go over all rows, in the pure standard: passes, long sums and tall products."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from . import tiling
from .arrays import Array, namespace
from .ops import (
    add,
    batch_shape,
    blocks,
    combine_pairwise,
    diagonal,
    join,
    slice_rows,
    split_rows,
    symmetric,
    take_rows,
    transpose,
)
from .rows import Rows, row_width

T = TypeVar("T")


class Passes:
    """A pass takes a function, the tall arrays that it sees block by block, and small arrays that it sees whole.

    Rows are on the second axis from the end, and None is allowed. The function must not close over arrays or
    their namespace, because it may get NumPy's arrays: the chunks of Dask, or views of tensors on the CPU.
    """

    def block_rows(self, arrays: Sequence[Array], width: int) -> int:
        """Return the number of rows to handle at once, for temporaries with `width` elements a row."""
        sizes = tiling.SIZES
        return max(sizes.device_elements // max(width, 1), sizes.fewest_rows)

    def map_blocks(self, like: Array, work: Callable[[Any], T], parts: Sequence[Any]) -> Iterable[T]:
        """Do independent pieces of work, and give their results in order."""
        return (work(part) for part in parts)

    def _row_blocks(self, tall: Sequence[Array]) -> list[slice]:
        present = [a for a in tall if a is not None]
        width = math.prod(batch_shape(*present)) * max([a.shape[-1] for a in present])
        return blocks(tall[0].shape[-2], self.block_rows(present, width))

    def _on_blocks(self, function: Callable[..., T], tall: Sequence[Array], small: Sequence[Array]) -> Iterable[T]:
        parts = self._row_blocks(tall)
        if len(parts) == 1:
            return [function(*tall, *small)]
        return self.map_blocks(tall[0], lambda block: function(*[slice_rows(a, block) for a in tall], *small), parts)

    def reduce_rows(
        self,
        tall: Sequence[Array],
        function: Callable[..., Any],
        small: Sequence[Array] = (),
        combine: Callable[[Any, Any], Any] = add,
    ) -> Any:
        """Combine, by default add, the function's results on all row blocks."""
        if tall[0].shape[-2] <= tiling.SIZES.fewest_rows:
            return function(*tall, *small)
        return combine_pairwise(self._on_blocks(function, tall, small), combine)

    def map_rows(self, tall: Sequence[Array], function: Callable[..., Array], small: Sequence[Array] = ()) -> Array:
        """Stack the function's results on all row blocks."""
        results = list(self._on_blocks(function, tall, small))
        return results[0] if len(results) == 1 else namespace(results[0]).concat(results, axis=-2)

    def update_rows(self, tall: Sequence[Array], function: Callable[..., Array], small: Sequence[Array] = ()) -> Array:
        """Like `map_rows`, for a result with the shape of the first array. The caller owns that, and gives it up."""
        return self.map_rows(tall, function, small)

    def in_given_order(self, order: Array, n: int, parts: Iterable[tuple[slice, Array]]) -> Array:
        """Put back rows that were made block by block in an order (..., m·n) of m copies of them. Add the copies."""
        ordered = [rows for _, rows in sorted(parts, key=lambda part: part[0].start)]
        rows = take_rows(join(ordered, axis=-2), namespace(order).argsort(order, axis=-1))
        return combine_pairwise([rows[..., copy, :] for copy in blocks(order.shape[-1], n)])

    def reduce_windows(
        self, source: Rows, function: Callable[[Array], Any], overlap: int, combine: Callable[[Any, Any], Any] = add
    ) -> Any:
        """Like `reduce_rows`, with each block followed by `overlap` rows of the next."""
        parts = blocks(source.shape[-2] - overlap, self.block_rows([source.values], row_width(source)))
        windows = [slice(part.start, part.stop + overlap) for part in parts]
        return combine_pairwise(
            self.map_blocks(source.values, lambda rows: function(source.block(rows)), windows), combine
        )

    def apply_small(self, first: Array, function: Callable[..., T], *others: Any) -> T:
        """Run a function of small arrays as one step."""
        return function(first, *others)

    def sum_rows(self, a: Array) -> Array:
        """Sum down the rows, (..., n, k) to (..., k), in short pieces."""
        xp, n, piece = namespace(a), a.shape[-2], tiling.SIZES.piece_rows
        if n < 2 * piece:
            return xp.sum(a, axis=-2)
        total = self.sum_rows(xp.sum(split_rows(a[..., : n - n % piece, :], piece), axis=-2))
        return total + xp.sum(a[..., n - n % piece :, :], axis=-2) if n % piece else total

    def trace(self, a: Array) -> Array:
        return namespace(a).sum(diagonal(a), axis=-1)

    def least(self, a: Array) -> Array:
        """Return the minimum along the last axis, which is kept."""
        return namespace(a).min(a, axis=-1, keepdims=True)

    def row_dot(self, a: Array, b: Array) -> Array:
        """Return the inner products along the last axis."""
        products = a * b
        return self.sum_rows(products[..., None])[..., 0]

    def squared_norms(self, a: Array) -> Array:
        """Return the sums of squares along the last axis."""
        return self.row_dot(a, a)

    def piece_rows(self, a: Array, b: Array) -> int:
        """Return the length of the short products in `gram`. Together they must be smaller than the factors."""
        return tiling.SIZES.piece_rows * (1 + min(a.shape[-1], b.shape[-1]) // 64)

    def gram(self, a: Array, b: Array = None) -> Array:
        """Return a'b, or a'a exactly symmetric, for matrices with many rows, as a sum of short products."""
        if b is None:
            return symmetric(self.gram(a, a))
        xp, n, piece = namespace(a), a.shape[-2], self.piece_rows(a, b)
        if n < 2 * piece:
            return transpose(a) @ b
        cut = n - n % piece
        pieces = transpose(split_rows(a[..., :cut, :], piece)) @ split_rows(b[..., :cut, :], piece)
        *batch, count, rows, columns = pieces.shape
        total = xp.reshape(self.sum_rows(xp.reshape(pieces, (*batch, count, rows * columns))), (*batch, rows, columns))
        return total if cut == n else total + transpose(a[..., cut:, :]) @ b[..., cut:, :]

    def band_piece(self, like: Array, reach: int) -> int:
        """Return the rows of a band matrix. Each step of `band_product` copies the data, so this gives two steps."""
        return max(-(-reach // 8) * 8, 8)

    def band_product(self, rows: Array, band: Array) -> Array:
        """Multiply by a (..., 1, piece, length) matrix the window of rows that starts at each piece."""
        xp, (piece, length) = namespace(rows), band.shape[-2:]
        pieces, count = split_rows(rows, piece), (rows.shape[-2] - length) // piece + 1
        steps = range(length // piece)
        total = combine_pairwise(
            [band[..., i * piece : (i + 1) * piece] @ pieces[..., i : i + count, :, :] for i in steps]
        )
        return xp.reshape(total, (*total.shape[:-3], count * piece, rows.shape[-1]))


def cache_block_rows(cache_elements: int, width: int) -> int:
    """Return the rows of a block for a CPU."""
    sizes, width = tiling.SIZES, max(width, 1)
    rows = max(cache_elements // width, min(sizes.wide_rows, tiling.items_per_tile(width, 2)), sizes.fewest_rows)
    return rows - rows % sizes.piece_rows if rows > 2 * sizes.piece_rows else rows
