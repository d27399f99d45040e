"""A matrix with a row for each row or cluster, which may be too wide to hold: it can have a column for each level."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from .arrays import Array, namespace
from .kernels import block_rows
from .ops import blocks, column, combine_pairwise, join, take_rows
from .products import stacked_rows
from .rows import Rows, row_width
from .tiles import pass_tiles

Parts: TypeAlias = Iterable[tuple[slice, Array]]


def is_worth_holding(like: Array, rows: int, width: int, elements: int) -> bool:
    """Whether to hold a matrix, or else form it anew at each use. A row takes `elements` in all batch members.

    They are held if they are about as narrow as the data `like`, or fit in a block.
    """
    return width <= 4 * like.shape[-1] + 16 or rows <= block_rows([like], elements)


def fits_in_memory(rows: int, elements: int) -> bool:
    """Whether to hold a matrix that is used so often that forming it anew each time is out of the question."""
    return len(pass_tiles(rows, elements)) == 1


class Blocked:
    """The rows of a (..., m, k) matrix as blocks, each with its slice of the rows."""

    def __init__(self, parts: list[tuple[slice, Array]] | Callable[[], Parts]) -> None:
        self._parts = parts

    @classmethod
    def held(cls, matrix: Array) -> "Blocked":
        return cls([(slice(0, matrix.shape[-2]), matrix)])

    @classmethod
    def of_rows(cls, source: Rows) -> "Blocked":
        (n, width), elements = source.shape[-2:], row_width(source)
        if is_worth_holding(source.values, n, width, elements):
            return cls.held(stacked_rows(source))
        slices = blocks(n, block_rows([source.values], elements))
        return cls(lambda: ((rows, source.block(rows)) for rows in slices))

    @classmethod
    def of_sequence(cls, matrices: Callable[[], Iterable[Array]]) -> "Blocked":
        def parts() -> Parts:
            end = 0
            for matrix in matrices():
                start, end = end, end + matrix.shape[-2]
                yield slice(start, end), matrix

        return cls(parts)

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        return iter(self._parts if isinstance(self._parts, list) else self._parts())

    def map(self, function: Callable[[slice, Array], Array]) -> "Blocked":
        """Return the matrix whose blocks are a function of these."""
        if isinstance(self._parts, list):
            return Blocked([(rows, function(rows, block)) for rows, block in self._parts])
        return Blocked(lambda: ((rows, function(rows, block)) for rows, block in self))

    def followed_by(self, rows: slice, block: Array) -> "Blocked":
        if isinstance(self._parts, list):
            return Blocked.held(join([self.whole(), block], axis=-2))
        return Blocked(lambda: itertools.chain(self, [(rows, block)]))

    def sum(self, function: Callable[[slice, Array], Any]) -> Any:
        if isinstance(self._parts, list) and not self._parts[1:]:
            return function(*self._parts[0])
        return combine_pairwise(function(rows, block) for rows, block in self)

    def by_row(self, function: Callable[[Array], Array], axis: int = -1) -> Array:
        """Put together the blocks' results, which have their rows on that axis."""
        found = [function(block) for _, block in self]
        return namespace(found[0]).concat(found, axis=axis) if found[1:] else found[0]

    def whole(self) -> Array:
        return self.by_row(lambda block: block, -2)

    def take(self, index: Array) -> Array:
        """Gather a few rows, as `take_rows` does."""
        if isinstance(self._parts, list):
            return take_rows(self.whole(), index)
        xp = namespace(index)

        def of_block(rows: slice, block: Array) -> Array:
            is_here = (index >= rows.start) & (index < rows.stop)
            return xp.where(column(is_here), take_rows(block, xp.where(is_here, index - rows.start, 0)), 0.0)

        return self.sum(of_block)
