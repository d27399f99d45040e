"""Partitions of the rows: coding labels, crossing them, and laying groups out for batched products."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .arrays import Array, arange, device, indices, namespace, take
from .libraries import is_numpy
from .ops import join, pad_rows, take_rows

_STACK_GROWTH = 1.25
"""Groups share a stack if their sizes are within this factor, which bounds the padding."""

_FEW_ROWS = 2048
"""So many rows are sorted in less time than it takes to set up a sparse matrix."""


class Groups(NamedTuple):
    """A partition of the rows, by codes from 0 to `size` − 1 in the labels' order, on the host or the device."""

    codes: Any
    size: int
    all_occur: bool = True
    """Whether every code is known to occur. Otherwise `size` is only a bound on the number of groups."""

    @property
    def is_on_host(self) -> bool:
        return is_numpy(self.codes)

    def every(self, stride: int) -> "Groups":
        """Return the groups of the rows 0, stride, 2·stride and so on."""
        return Groups(self.codes[::stride], self.size, all_occur=False)


def code_on_host(labels: Any) -> Groups:
    """Code a NumPy column. Integers of a small range need no sort."""
    if labels.dtype.kind in "iu" and labels.size:
        low, high = int(np.minimum.reduce(labels)), int(np.maximum.reduce(labels))
        if high - low < 8 * labels.size + 1024 and high < 2**63:
            codes = labels.astype(np.intp, copy=False)
            codes = codes - low if low else codes
            used = np.zeros(high - low + 1, dtype=bool)
            used[codes] = True
            if np.logical_and.reduce(used):
                return Groups(codes, used.size)
            levels, table = np.flatnonzero(used), np.empty(len(used), np.min_scalar_type(len(labels)))
            table[levels] = np.arange(len(levels))
            return Groups(table.take(codes).astype(np.intp), len(levels))
    levels, codes = np.unique(labels, return_inverse=True)
    return Groups(codes, len(levels))


def cross_on_host(ways: Sequence[Groups]) -> Groups:
    cells = ways[0]
    for way in ways[1:]:
        cells = code_on_host(cells.codes.astype(np.int64, copy=False) * way.size + way.codes)
    return cells


def counting_sort(groups: Groups) -> Any:
    """Return the rows in order of their host codes. On many rows it is several times faster than a stable argsort."""
    n = len(groups.codes)
    if n <= _FEW_ROWS:
        return groups.codes.argsort(kind="stable")
    return scipy.sparse.csc_array((np.ones(n, bool), groups.codes, np.arange(n + 1))).tocsr().indices


def sorting_order(keys: Sequence[Array]) -> Array:
    """Return the stable order of the rows by several columns, of which the first counts most."""
    xp = namespace(keys[0])
    order = xp.argsort(keys[-1], stable=True)
    for key in keys[-2::-1]:
        order = take(order, xp.argsort(take(key, order), stable=True))
    return order


def rank_rows(keys: Sequence[Array]) -> Array:
    """Code the distinct rows of several columns, without reading them."""
    xp, order = namespace(keys[0]), sorting_order(keys)
    ordered = [take(key, order) for key in keys]
    changes = ordered[0][1:] != ordered[0][:-1]
    for key in ordered[1:]:
        changes = changes | (key[1:] != key[:-1])
    steps = xp.concat([xp.zeros_like(order[:1]), xp.astype(changes, order.dtype)])
    return take(xp.cumulative_sum(steps, dtype=order.dtype), xp.argsort(order))


def run_starts(keys: Array) -> Array:
    """Mark the rows (..., n, 1) at which any column of `keys` changes, and the first."""
    xp = namespace(keys)
    changes = xp.any(keys[..., 1:, :] != keys[..., :-1, :], axis=-1, keepdims=True)
    return join([xp.ones((1, 1), dtype=xp.bool, device=device(keys)), changes], axis=-2)


def pairwise_running_sums(values: Array, starts: Array) -> Array:
    """Return cumulative sums down the rows, starting afresh where the column `starts` is true.

    Differences of one long cumulative sum would lose a small run after a large one. This adds
    neighbours pairwise instead, in linear time.
    """
    xp, n = namespace(values), values.shape[-2]
    if n == 1:
        return values
    values, starts = pad_rows(values, n + n % 2), pad_rows(starts, n + n % 2)
    even, odd = values[..., 0::2, :], values[..., 1::2, :]
    even_starts, odd_starts = starts[..., 0::2, :], starts[..., 1::2, :]
    odd = pairwise_running_sums(xp.where(odd_starts, odd, even + odd), even_starts | odd_starts)
    before = join([xp.zeros_like(odd[..., :1, :]), odd[..., :-1, :]], axis=-2)
    both = join([xp.where(even_starts, even, even + before), odd], axis=-1)
    return xp.reshape(both, (*both.shape[:-2], n + n % 2, values.shape[-1]))[..., :n, :]


def sorted_sums(values: Array, codes: Array, size: int) -> Array:
    """Sum by code with nothing but the standard: sort, then add up each run."""
    xp = namespace(values)
    order = xp.argsort(codes, stable=True)
    codes = take(codes, order)
    running = pairwise_running_sums(take_rows(values, order), run_starts(codes[:, None]))
    levels = arange(size, values)
    first, end = xp.searchsorted(codes, levels), xp.searchsorted(codes, levels, side="right")
    return xp.where((end > first)[:, None], take_rows(running, xp.where(end > first, end - 1, 0)), 0)


_SLOT_PRIME = 131_071
"""Row numbers are taken modulo this first, so that labels which repeat with a period still use all their slots."""


def split_into_short_runs(codes: Array, sizes: Array, run: int) -> tuple[Groups, Array]:
    """Split each group's rows into slots of about `run` rows. Return the slots, and the group of each."""
    xp, n, size = namespace(codes), codes.shape[0], sizes.shape[0]
    slots, total = sizes // run + 1, size + n // run
    ends = xp.cumulative_sum(slots, dtype=slots.dtype)
    slot = take(ends - slots, codes) + arange(n, codes) % _SLOT_PRIME % take(slots, codes)
    group_of_slot = xp.searchsorted(ends, arange(total, codes), side="right")
    return Groups(slot, total, all_occur=False), xp.where(group_of_slot < size, group_of_slot, 0)


class Stack(NamedTuple):
    """Groups of nearly equal size, side by side."""

    groups: Array
    """Their codes, (m,)."""
    index: Array
    """Their rows, (m, size). Padding repeats a row of the group."""
    mask: Array
    """Zero on padding and one elsewhere, (m · size, 1); None if there is no padding."""

    def part(self, places: slice) -> tuple[Array, Array]:
        """Return the rows at some places of each group as a flat index, and their mask."""
        xp = namespace(self.index)
        mask = None if self.mask is None else xp.reshape(xp.reshape(self.mask, self.index.shape)[:, places], (-1, 1))
        return xp.reshape(self.index[:, places], (-1,)), mask


def size_classes(sorted_sizes: Array, rows: int) -> Array:
    """Return the start and end among the sorted groups, and the least and greatest size, of each class of sizes."""
    xp = namespace(sorted_sizes)
    limits = np.unique(np.floor(_STACK_GROWTH ** np.arange(math.log(rows, _STACK_GROWTH) + 2)))
    ends = xp.searchsorted(sorted_sizes, indices([0, *limits.astype(int).tolist()], sorted_sizes), side="right")
    ends, last = indices(ends, sorted_sizes), sorted_sizes.shape[0] - 1
    starts = xp.concat([ends[:1], ends[:-1]])
    least, greatest = xp.where(starts > last, last, starts), xp.where(ends > 0, ends - 1, 0)
    return xp.stack([starts, ends, take(sorted_sizes, least), take(sorted_sizes, greatest)], axis=-1)


def stack_rows(order: Array, starts: Array, sizes: Array, longest: int) -> tuple[Array, Array]:
    """Return the index of a stack whose groups are runs of `order`, and which entries are not padding."""
    xp, offsets = namespace(order), arange(longest, order)
    is_row = offsets < sizes[:, None]
    places = starts[:, None] + (offsets * is_row if is_numpy(order) else xp.where(is_row, offsets, 0))
    return xp.reshape(take(order, xp.reshape(places, (-1,))), places.shape), is_row
