"""Sums by group."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .backend import (
    Array,
    arange,
    constant,
    device,
    indices,
    is_cupy,
    is_dask,
    is_jax,
    is_numpy,
    is_torch,
    namespace,
    zeros,
)
from .labels import Groups
from .ops import TILE, batch_shape, blocks, count, gram, join, pad_rows, take_rows, through
from .rows import Scores, block_rows


def group_sums(scores: Scores, groups: Groups) -> Array:
    """Sum the rows within each group: (..., n, k) to (..., G, k)."""
    values = scores.values
    if is_numpy(values) and not batch_shape(*scores):
        return _sparse_sums(scores, groups.codes, groups.size)
    codes = indices(groups.codes, values)
    rows = max(block_rows(scores, scores.width), 4 * groups.size)  # each block adds a whole (G, k) array
    total = None
    for block in blocks(values.shape[-2], rows):
        part = _block_sums(scores.rows(block), codes[block], groups.size)
        total = part if total is None else total + part
    return total


def _sparse_sums(scores: Scores, codes: Any, size: int) -> Any:
    """Multiply by the matrix that has one entry for each row, in the row of its group."""
    (values, scale, basis), (n, k) = scores, scores.values.shape
    step = min(n, max(2**17, 16 * size) if basis is None else max(2**15, 4 * size))
    starts, ones, total = np.arange(step + 1), np.ones(step if scale is None else 0, values.dtype), 0
    for block in blocks(n, step):
        rows, length = through(values[block], basis), block.stop - block.start
        entries = ones[:length] if scale is None else np.ascontiguousarray(scale[block, 0])
        summer = scipy.sparse.csc_array((entries, codes[block], starts[: length + 1]), shape=(size, length))
        by_column = k > 1 and rows.strides[0] == rows.itemsize  # SciPy would copy column-major data
        total += np.stack([summer @ rows[:, j] for j in range(k)]).T if by_column else summer @ rows
    return total


def _block_sums(values: Array, codes: Array, size: int) -> Array:
    xp = namespace(values)
    *batch, n, k = values.shape
    if is_torch(values):
        return zeros((*batch, size, k), values).index_add(-2, codes, values)
    if is_jax(values):
        return zeros((*batch, size, k), values).at[..., codes, :].add(values)
    if not (is_numpy(values) or is_cupy(values)):
        return _standard_sums(values, codes, size)
    flat = xp.reshape(xp.moveaxis(values, -2, 0), (n, -1))
    if is_numpy(values):
        sums = _sparse_sums(Scores(np.ascontiguousarray(flat)), codes, size)
    else:
        sums = zeros((size, flat.shape[1]), values)
        sys.modules["cupy"].add.at(sums, codes, flat)
    return xp.moveaxis(xp.reshape(sums, (size, *batch, k)), 0, -2)


def _standard_sums(values: Array, codes: Array, size: int) -> Array:
    """Sum by group with nothing but the standard: sort, then add up each run."""
    xp = namespace(values)
    order = xp.argsort(codes, stable=True)
    codes = xp.take(codes, order)
    running = running_sums(take_rows(values, order), run_starts(codes[:, None]))
    levels = arange(size, values)
    first, end = xp.searchsorted(codes, levels), xp.searchsorted(codes, levels, side="right")
    return xp.where((end > first)[:, None], take_rows(running, xp.where(end > first, end - 1, 0)), 0.0)


def run_starts(keys: Array) -> Array:
    """Mark the rows (..., n, 1) at which any column of `keys` changes, and the first."""
    xp = namespace(keys)
    changes = xp.any(keys[..., 1:, :] != keys[..., :-1, :], axis=-1, keepdims=True)
    return join([xp.ones((1, 1), dtype=xp.bool, device=device(keys)), changes], axis=-2)


def running_sums(values: Array, starts: Array) -> Array:
    """Return cumulative sums down the rows, starting afresh where the column `starts` is true.

    Differences of one long cumulative sum would lose a small run after a large one. This adds
    neighbours pairwise instead, in linear time.
    """
    # JAX would compile every operation of every level apart.
    return (sys.modules["jax"].jit(_running_sums) if is_jax(values) else _running_sums)(values, starts)


def _running_sums(values: Array, starts: Array) -> Array:
    xp, n = namespace(values), values.shape[-2]
    if n == 1:
        return values
    values, starts = pad_rows(values, n + n % 2), pad_rows(starts, n + n % 2)
    even, odd = values[..., 0::2, :], values[..., 1::2, :]
    even_starts, odd_starts = starts[..., 0::2, :], starts[..., 1::2, :]
    odd = _running_sums(xp.where(odd_starts, odd, even + odd), even_starts | odd_starts)
    before = join([xp.zeros_like(odd[..., :1, :]), odd[..., :-1, :]], axis=-2)
    both = join([xp.where(even_starts, even, even + before), odd], axis=-1)
    return xp.reshape(both, (*both.shape[:-2], n + n % 2, values.shape[-1]))[..., :n, :]


def group_count(groups: Groups, weights: Array, like: Array) -> Array:
    """Count the groups that have a row whose weight is not zero."""
    if weights is None and groups.on_host:
        return constant(float(groups.size), like)
    xp = namespace(like)
    rows = zeros((groups.codes.shape[0],), like) + 1 if weights is None else xp.astype(weights != 0, like.dtype)
    return count(group_sums(Scores(rows[..., None]), groups)[..., 0] > 0, like)


def group_gram(scores: Scores, groups: Groups, weights: Array, transform: Array = None) -> tuple[Array, Array]:
    """Return the Gram matrix of (group sums · transform), and the number of groups present."""
    like = scores.values
    if is_dask(like):
        from . import lazy_groups

        return lazy_groups.group_gram(scores, groups, weights, transform)
    return gram(through(group_sums(scores, groups), transform)), group_count(groups, weights, like)


def group_grams(rows: Array, groups: Groups) -> Array:
    """Return the Gram matrix of each group's rows: (..., n, k) to (..., G, k, k)."""
    columns = [group_sums(Scores(rows, rows[..., j : j + 1]), groups) for j in range(rows.shape[-1])]
    return namespace(rows).stack(columns, axis=-1)


def stacked_groups(groups: Groups, chosen: Any, width: int, like: Array) -> Iterator[tuple[Array, Array]]:
    """Lay the chosen groups out in stacks of nearly equal size, for batched products.

    Yield the (groups, size) index of each stack's rows, and a mask of that shape that is
    zero on padding. A stack of rows with `width` elements is about one tile.
    """
    sizes = np.bincount(groups.codes, minlength=groups.size)
    starts = np.cumsum(sizes) - sizes
    n = len(groups.codes)
    # A counting sort: several times faster than a stable argsort.
    order = scipy.sparse.csc_array((np.ones(n, bool), groups.codes, np.arange(n + 1))).tocsr().indices
    chosen = chosen[np.argsort(sizes[chosen], kind="stable")]
    classes = np.floor(np.log(sizes[chosen]) / np.log(1.25))
    for similar in np.split(chosen, np.flatnonzero(np.diff(classes)) + 1) if len(chosen) else []:
        elements = block_rows([like], 1) if is_numpy(like) else TILE * 4
        for block in blocks(len(similar), elements // (width * int(sizes[similar[-1]]))):
            stack = similar[block]
            offsets = np.arange(sizes[stack[-1]])
            real = offsets < sizes[stack, None]
            yield indices(order[starts[stack, None] + offsets * real], like), constant(real, like)


def gather(scores: Scores, index: Array, mask: Array) -> Array:
    """Return the rows of one stack of `stacked_groups`, one group after another, with zeros as padding."""
    xp = namespace(index)
    flat = xp.reshape(index, (-1,))
    scale = xp.reshape(mask, (-1, 1))
    if scores.scale is not None:
        scale = scale * take_rows(scores.scale, flat)
    return Scores(take_rows(scores.values, flat), scale, scores.basis).rows()
