"""A fit's rows as the resampling tests see them: a basis, some columns, and labels.

Those tests use only products of the columns within the cells that the labels form. So where cells are large, each is
replaced by a few rows with the same products, and nothing after that depends on n.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend.arrays import Array, indices, namespace
from .._backend.blocked import Blocked, fits_in_memory
from .._backend.groups import Groups, Stack
from .._backend.kernels import (
    cross,
    gram,
    grams_of_long_groups,
    group_sums,
    map_blocks,
    may_carry_gradient,
    row_dot,
    squared_norms,
    stacks,
)
from .._backend.labellings import groups_of_cells, repeated
from .._backend.linalg import equivalent_rows
from .._backend.ops import (
    broadcast_shape,
    column,
    combine_pairwise,
    join,
    maybe_multiply,
    move_axis,
    pad_columns,
    split_rows,
    take_rows,
)
from .._backend.products import stacked_rows
from .._backend.rows import Scores
from .._backend.tiles import pass_tiles
from .._data.call import Call
from .hat_matrix import Basis, HatMatrix
from .leverage import Adjustment, adjust_in_basis, first_columns, in_order_of_codes, one_minus_leverage
from .refits import sums_by_unit

_LEAST_REDUCTION = 4
"""The factor by which the rows must become fewer for their replacement to pay."""


class _WithColumns(NamedTuple):
    basis: Basis
    columns: Array

    def take(self, index: Array, mask: Array) -> Array:
        return join([self.basis.take(index, mask), maybe_multiply(take_rows(self.columns, index), mask)], axis=-1)


class _Restricted(NamedTuple):
    """The basis of the fit under a null hypothesis: the direction that it tests, (..., 1, K), is taken out."""

    basis: Basis
    direction: Array

    @property
    def values(self) -> Array:
        return self.basis.values

    @property
    def shape(self) -> tuple[int, ...]:
        return (*broadcast_shape([self.basis.shape[:-2], tuple(self.direction.shape[:-2])]), *self.basis.shape[-2:])

    def block(self, rows: slice, /) -> Array:
        return self._less_direction(self.basis.block(rows))

    def take(self, index: Array, mask: Array = None) -> Array:
        return self._less_direction(self.basis.take(index, mask))

    def _less_direction(self, rows: Array) -> Array:
        return rows - rows @ self.direction.mT @ self.direction


def _cell_grams(rows: _WithColumns, cells: Groups, elements: int) -> Array:
    """Return the Gram matrix of each cell's rows, which have so many elements each; None if labels are traced."""
    if isinstance(rows.basis, Scores) and (grams := grams_of_long_groups(rows.basis, rows.columns, cells)) is not None:
        return grams
    if (layout := stacks(rows.basis.values, cells, elements)) is None:
        return None
    xp = namespace(rows.columns)

    def of_stack(lay_out: Callable[[], Stack]) -> tuple[Array, Array]:
        stack = lay_out()
        count, size = stack.index.shape
        parts = (rows.take(*stack.part(places)) for places in pass_tiles(size, count * elements))
        return stack.groups, combine_pairwise(gram(split_rows(part, part.shape[-2] // count)) for part in parts)

    codes, grams = zip(*map_blocks(rows.basis.values, of_stack, layout), strict=True)
    found = xp.concat(grams, axis=-3)
    flat = Scores(xp.reshape(found, (*found.shape[:-2], found.shape[-1] ** 2)))
    in_order = group_sums(flat, Groups(xp.concat(codes), cells.size, all_occur=False))
    return xp.reshape(in_order, (*in_order.shape[:-1], *found.shape[-2:]))


class ClusteredRows(NamedTuple):
    """All columns are multiplied by √w. Further axes in front of the batch's broadcast, as for contrasts."""

    hat_matrix: HatMatrix
    basis: Basis
    """Of the hat matrix, without the effects that are nested in the cells: the columns are orthogonal to those."""
    q: Scores
    """Its first k columns."""
    columns: list[Array]
    """Each is (..., m)."""
    labellings: list[Any]
    """Each is a `Groups`, or None for single rows."""

    def _cells_to_replace(self, length: int) -> Groups | None:
        """Return the cells, if so many rows for each may stand for them and are far fewer."""
        call, basis = self.hat_matrix.call, self.basis
        batch = broadcast_shape([basis.shape[:-2], *[tuple(each.shape[:-1]) for each in self.columns]])
        if any(groups is None for groups in self.labellings) or batch != tuple(basis.shape[:-2]):
            return None
        if any(map(may_carry_gradient, [self.hat_matrix.qr.to_coef, *self.columns])):
            return None
        cells, width = cross(basis.values, self.labellings), basis.shape[-1] + len(self.columns)
        is_small = fits_in_memory(cells.size * length, math.prod(batch) * width) or width <= 2 * call.k + 2
        return cells if is_small and _LEAST_REDUCTION * cells.size * length <= call.n else None

    def _replaced(self, cells: Groups, rows: Array) -> "ClusteredRows":
        """`rows` are (..., cells, length, K + columns)."""
        *batch, _, length, width = rows.shape
        rows, k = namespace(rows).reshape(rows, (*batch, cells.size * length, width)), self.basis.shape[-1]
        labellings = {id(groups): repeated(groups_of_cells(groups, cells), length) for groups in self.labellings}
        return self._replace(
            basis=Scores(rows[..., :k]),
            q=Scores(rows[..., : self.hat_matrix.call.k]),
            columns=[rows[..., j] for j in range(k, width)],
            labellings=[labellings[id(groups)] for groups in self.labellings],
        )

    def shortened(self) -> "ClusteredRows":
        """Replace each cell's rows by as many as there are columns, if that makes them far fewer."""
        width = self.basis.shape[-1] + len(self.columns)
        if (cells := self._cells_to_replace(width)) is None:
            return self
        rows = _WithColumns(self.basis, join([column(each) for each in self.columns], axis=-1))
        grams = _cell_grams(rows, cells, math.prod(self.basis.shape[:-2]) * width)
        return self if grams is None else self._replaced(cells, equivalent_rows(grams))

    def shortened_along(self, directions: Array) -> "ClusteredRows":
        """Replace each cell by two rows that keep the basis's products with the one column e and with a = Qt alone.

        The first row is the cell's rows times a / ‖a‖. The second has the rest of the products with e, and a = 0.
        """
        is_shared = broadcast_shape([self.basis.shape[:-2], tuple(directions.shape[1:-1])]) == self.basis.shape[:-2]
        if not is_shared or may_carry_gradient(directions) or (cells := self._cells_to_replace(2)) is None:
            return self
        xp, a, (e,) = namespace(directions), self.along(directions)[0, ...], self.columns
        with_a, with_e = sums_by_unit(self.basis, a, cells), sums_by_unit(self.basis, e, cells)
        lengths = [xp.sqrt(column(squares)) for squares in (sums_within(a * a, cells), squared_norms(with_e))]
        of_a, of_e = (xp.where(length > 0, length, 1.0) for length in lengths)
        first, e_along_a = with_a / of_a, column(sums_within(a * e, cells)) / of_a
        rows = [join([first, e_along_a], axis=-1), join([(with_e - first * e_along_a) / of_e, of_e], axis=-1)]
        return self._replaced(cells, xp.stack(rows, axis=-2))

    def along(self, directions: Array) -> Array:
        """Return Qt, (q, ..., m), for directions t, (q, ..., k)."""
        return move_axis(stacked_rows(self.q._replace(transform=move_axis(directions, 0, -1))), -1, 0)

    def leave_out(self, groups: Groups) -> Array:
        """Return the design's `leave_out`, where the first of the columns holds its residuals."""
        call = self.hat_matrix.call
        found = adjust_in_basis(call, self.basis, self.columns[0], groups, Adjustment(-1.0), first_columns(call.k))
        return in_order_of_codes(found, groups)

    def left_out_residuals(self, residuals: Array, groups: Groups | None, restrictions: Array = None) -> Array:
        """Return (I − H_gg)⁺ times residuals in each group: those of the fit without the group.

        H is that of the fit under some orthonormal `restrictions`, (..., r, k), if they are given.
        """
        call, basis = self.hat_matrix.call, self.basis
        if restrictions is not None:
            basis = _Restricted(basis, pad_columns(restrictions, basis.shape[-1]))
        rows = Blocked.of_rows(basis)
        if groups is None:
            return residuals / one_minus_leverage(rows.by_row(squared_norms), call.eps)
        with call.diagnostics.muted():  # it would name members of a batch that the caller does not have
            found = adjust_in_basis(call, basis, residuals, groups, Adjustment(-1.0), lambda scores: scores)
        shifts, codes = in_order_of_codes(found, groups), indices(groups.codes, residuals)
        fitted = rows.map(lambda part, block: column(row_dot(block, take_rows(shifts, codes[part]))))
        return residuals + fitted.whole()[..., 0]


def sums_within(values: Array, groups: Groups | None) -> Array:
    """Sum (..., m) to (..., G)."""
    return values if groups is None else group_sums(Scores(column(values)), groups)[..., 0]


def contrasts_first(call: Call, values: Array, core_ndim: int) -> Array:
    """Turn (..., q, *core) into (q, ..., *core), with all the batch's axes, so that data broadcast with it."""
    missing = len(call.batch) + 1 + core_ndim - values.ndim
    return move_axis(call.xp.reshape(values, (1,) * missing + tuple(values.shape)), -1 - core_ndim, 0)
