"""Tall matrices whose rows are formed only block by block."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import Array, indices
from .ops import (
    batch_shape,
    broadcast_shape,
    congruent,
    maybe_matmul,
    maybe_multiply,
    pad_rows,
    slice_rows,
    take_rows,
    transpose,
)


class Rows(Protocol):
    @property
    def values(self) -> Array:
        """The data that the rows come from, which have their library, device and type."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def block(self, rows: slice, /) -> Array:
        """Form a run of rows."""


def all_rows(source: Rows) -> Array:
    return source.block(slice(0, source.shape[-2]))


def row_width(source: Rows) -> int:
    """Return the elements that forming one row of all batch members takes. It may be cut from a wider one."""
    return math.prod(source.shape[:-2]) * max(source.shape[-1], source.values.shape[-1])


class Scores(NamedTuple):
    """The rows of ((values · basis) ∘ scale) · rotation · transform. All but `values` may be None."""

    values: Array
    scale: Array = None
    """A column with a factor for each row."""
    basis: Array = None
    """Makes `values` well conditioned, so it is applied before any sum."""
    rotation: Array = None
    """Makes them orthonormal. It is well conditioned, so it may be applied to a sum of products instead."""
    transform: Array = None
    """Gives the coordinates wanted. It is applied before any product, so that small results keep their digits."""

    @property
    def shape(self) -> tuple[int, ...]:
        last = next(a for a in (self.transform, self.rotation, self.basis, self.values) if a is not None)
        return (*batch_shape(*self), self.values.shape[-2], last.shape[-1])

    def block(self, rows: slice, /) -> Array:
        return self._form(self.values[..., rows, :], slice_rows(self.scale, rows))

    def take(self, index: Array, mask: Array = None) -> Array:
        """Form the rows at an index, times a column of zeros and ones if there is one."""
        scale = None if self.scale is None else take_rows(self.scale, index)
        return self._form(take_rows(self.values, index), maybe_multiply(scale, mask))

    def _form(self, values: Array, scale: Array) -> Array:
        rows = maybe_multiply(maybe_matmul(values, self.basis), scale)
        return maybe_matmul(rows, maybe_matmul(self.rotation, self.transform))

    def scaled(self, factors: Array) -> "Scores":
        """Multiply each row by its entry of a column, which may be None."""
        return self if factors is None else self._replace(scale=maybe_multiply(self.scale, factors))

    def before_rotation(self) -> "Scores":
        """Return the rows to sum products of, with one matrix at most. `rotate_sum` completes that sum."""
        if self.transform is None:
            return Scores(self.values, self.scale, self.basis)
        return Scores(self.values, self.scale, maybe_matmul(self.basis, maybe_matmul(self.rotation, self.transform)))

    def rotate_sum(self, total: Array) -> Array:
        is_complete = self.rotation is None or self.transform is not None
        return total if is_complete else congruent(transpose(self.rotation), total)


def shares_one_design(scores: Scores) -> bool:
    """Whether only the scale has batch axes, as with many outcomes."""
    return scores.scale is not None and scores.scale.ndim > 2 and not batch_shape(*scores._replace(scale=None))


class Reordered(NamedTuple):
    """Scores in another order."""

    source: Scores
    order: Array

    @property
    def values(self) -> Array:
        return self.source.values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def block(self, rows: slice, /) -> Array:
        return self.source.take(self.order[rows])


class WithGaps(NamedTuple):
    """Rows at ascending host positions, which start at zero, with rows of zeros in the gaps."""

    source: Rows
    positions: Any

    @property
    def values(self) -> Array:
        return self.source.values

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.source.shape[:-2], int(self.positions[-1]) + 1, self.source.shape[-1])

    def block(self, rows: slice, /) -> Array:
        first, end = np.searchsorted(self.positions, [rows.start, rows.stop]).tolist()
        present = self.source.block(slice(first, end))
        if end - first == rows.stop - rows.start:
            return present
        origin = np.full(rows.stop - rows.start, end - first)
        origin[self.positions[first:end] - rows.start] = np.arange(end - first)
        return take_rows(pad_rows(present, end - first + 1), indices(origin, present))


class Filtered(NamedTuple):
    """Row t is Σⱼ source[t + j] · taps[j], for each t at which all these rows exist."""

    source: Rows
    taps: Sequence[Array]

    @property
    def values(self) -> Array:
        return self.source.values

    @property
    def shape(self) -> tuple[int, ...]:
        batch = broadcast_shape([self.source.shape[:-2], batch_shape(*self.taps)])
        return (*batch, self.source.shape[-2] - len(self.taps) + 1, self.taps[0].shape[-1])

    def block(self, rows: slice, /) -> Array:
        length = rows.stop - rows.start
        window = self.source.block(slice(rows.start, rows.stop + len(self.taps) - 1))
        total = maybe_matmul(window[..., :length, :], self.taps[0])
        for shift in range(1, len(self.taps)):
            total = total + maybe_matmul(window[..., shift : shift + length, :], self.taps[shift])
        return total


def transformed(source: Rows, matrix: Array) -> Rows:
    """Return the rows times a matrix, or as they are for None."""
    if matrix is None:
        return source
    if isinstance(source, Filtered):
        return Filtered(source.source, [tap @ matrix for tap in source.taps])
    return Filtered(source, [matrix])
