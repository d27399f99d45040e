"""Cutting a job into tiles, so that a temporary array does not grow faster than the data.

Callers say how many items there are, how many elements each needs, and what kind of work is done on them.
The sizes are decided here. No result depends on them, beyond rounding.
"""

import math

from .arrays import Array
from .kernels import is_on_host
from .ops import blocks
from .tiling import items_per_tile


def fit_in_tile(items: int, elements: int) -> bool:
    return items <= items_per_tile(elements)


def tiles(items: int, elements: int) -> list[slice]:
    return blocks(items, items_per_tile(elements))


def elementwise_tiles(items: int, elements: int) -> list[slice]:
    """Return small tiles, for many cheap operations in a row, which are fastest in the cache."""
    return blocks(items, items_per_tile(elements, 1 / 4))


def product_tiles(items: int, elements: int) -> list[slice]:
    """Return larger tiles, for a few matrix products each."""
    return blocks(items, items_per_tile(elements, 2))


def pass_tiles(items: int, elements: int) -> list[slice]:
    """Return the largest tiles, for when each costs a pass over all rows."""
    return blocks(items, items_per_tile(elements, 8))


def tiles_for_pairs(items: int, elements: int) -> list[slice]:
    """Return tiles for work on every pair of them, where a pair of items needs so many elements."""
    return blocks(items, math.isqrt(items_per_tile(elements, 1 / 8)))


def column_tiles(like: Array, columns: int, rows: int) -> list[slice]:
    """Return tiles of columns that are as long as the data. A device gets few large ones, since each costs launches."""
    return blocks(columns, items_per_tile(rows, 1 / 2 if is_on_host(like) else 8))
