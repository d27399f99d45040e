"""Estimates from reweighted rows, and from all rows but some, by sums within clusters instead of refits."""

import math
from collections.abc import Callable

from .._backend import tolerances
from .._backend.arrays import Array, eye, indices, namespace, take
from .._backend.groups import Groups
from .._backend.kernels import gram, group_sums, inverse, known_to_hold, map_rows, not_definite
from .._backend.linalg import matrix_function
from .._backend.ops import blocks, column, combine_pairwise, join, outer_rows, per_matrix
from .._backend.products import group_grams, weighted_grams
from .._backend.rows import Scores, all_rows, row_width
from .._backend.tiles import pass_tiles, tiles
from .._data.call import Call
from .hat_matrix import Basis, HatMatrix
from .leverage import Adjustment, adjust_in_basis, checked_one_minus_leverage


def sums_by_unit(basis: Basis, whitened: Array, groups: Groups | None) -> Array:
    """Return B'√w·e of each group, or of each row."""
    scale = column(whitened)
    if isinstance(basis, Scores):
        return all_rows(basis.scaled(scale)) if groups is None else group_sums(basis.scaled(scale), groups)
    if groups is None:
        return all_rows(basis) * scale
    n = basis.shape[-2]
    step = max(tiles(n, row_width(basis))[0].stop, groups.size)  # each block gives sums for all groups
    return combine_pairwise(
        group_sums(Scores(basis.block(block), scale[..., block, :]), Groups(groups.codes[block], groups.size, False))
        for block in blocks(n, step)
    )


def _weighted_grams_of(rows: Array, groups: Groups | None) -> tuple[Callable[[Array], Array], int]:
    """Return the function from weights (b, G) to the rows' weighted Gram matrices, and the memory that one takes."""
    xp, (*batch, n, k) = namespace(rows), rows.shape
    if groups is None:
        return lambda drawn: weighted_grams(rows, drawn), n
    if groups.size * k > n and len(pass_tiles(groups.size, k * k)) > 1:  # the clusters' matrices would outgrow the data
        codes = indices(groups.codes, rows)
        return lambda drawn: weighted_grams(rows, take(drawn, codes, axis=1)), n
    grams = xp.reshape(group_grams(rows, groups), (*batch, groups.size, k * k))
    return lambda drawn: xp.reshape(gram(drawn.mT, grams), (*batch, drawn.shape[0], k, k)), groups.size


class Reweighted:
    """The fit with a weight on each row or cluster. The products of any further columns are also kept."""

    def __init__(self, hat: HatMatrix, groups: Groups | None, *further_columns: Array) -> None:
        self._call, self.basis = hat.call, hat.basis_within(groups)
        """Of the columns, and of the effects that change with the weights."""
        rows, width = all_rows(self.basis), self.basis.shape[-1]
        # The columns for effects need not be independent. Adding this makes their Gram matrix the identity.
        self._filler = 0 if isinstance(self.basis, Scores) else (eye(width, rows) - gram(rows))[..., None, :, :]
        rows = join([rows, *further_columns], axis=-1) if further_columns else rows
        self._grams_of, units = _weighted_grams_of(rows, groups)
        self.elements = max(units // 8, math.prod(hat.call.batch) * rows.shape[-1] ** 2)
        """The memory that one set of weights takes."""

    def shifts(self, weights: Array, sums: Array) -> tuple[Array, Array]:
        """Return the shifts of the estimate in Q's coordinates, (..., b, k), and the mask of those that exist.

        `sums` are the weighted sums of `basis` times the residuals, (..., b, m).
        """
        shifts, exists = self._solve(self._grams_of(weights), column(sums))
        return shifts[..., 0] * column(namespace(sums).astype(exists, sums.dtype)), exists

    def _solve(self, grams: Array, sums: Array) -> tuple[Array, Array]:
        solver, exists = self._inverse(grams + self._filler)
        return (solver @ sums)[..., : self._call.k, :], exists

    def _inverse(self, grams: Array) -> tuple[Array, Array]:
        identity = eye(grams.shape[-1], grams)
        exists = ~not_definite(grams - tolerances.unit_leverage(self._call.eps) * identity)
        return inverse(namespace(grams).where(per_matrix(exists), grams, identity)), exists


class TwoStageReweighted(Reweighted):
    """Both stages. The hat matrix is that of the instruments, and the further columns are X's."""

    def _solve(self, grams: Array, sums: Array) -> tuple[Array, Array]:
        m = sums.shape[-2]
        instruments = grams[..., :m, :m] + self._filler
        solver, exists = self._inverse(instruments)
        regressors = join([grams[..., :m, m:], instruments[..., self._call.k :]], axis=-1)  # X and any effects
        first = (solver @ regressors).mT
        solver, is_identified = self._inverse(first @ regressors)
        return (solver @ (first @ sums))[..., : grams.shape[-1] - m, :], exists & is_identified


def _left_out_products(call: Call, basis: Basis | None, columns: Array, groups: Groups) -> Array:
    """Return V_g'(I − H_gg)⁺V_g, (..., G, p, p), for columns V that are orthogonal to the basis of H."""
    xp, plain = namespace(columns), group_grams(columns, groups)
    if basis is None:
        return plain
    columns = xp.broadcast_to(columns, (*call.batch, *columns.shape[-2:]))
    found = adjust_in_basis(call, basis, xp.moveaxis(columns, -1, 0), groups, Adjustment(-0.5))
    halves = xp.moveaxis(found.scores, 0, -2)
    products = halves @ halves.mT
    flat = Scores(xp.reshape(products, (*products.shape[:-2], columns.shape[-1] ** 2)))
    in_order = group_sums(flat, Groups(found.clusters, groups.size, all_occur=False))
    return plain + xp.reshape(in_order, (*in_order.shape[:-1], *products.shape[-2:]))


def _solve_left_out(products: Array, tolerance: float) -> Array:
    """Solve normal equations, (..., k + 1, k + 1) with the residuals last, where they have a solution."""
    xp, matrix, rhs = namespace(products), products[..., :-1, :-1], products[..., :-1, -1:]
    if known_to_hold(~not_definite(matrix - tolerance * eye(matrix.shape[-1], matrix))):
        return (inverse(matrix) @ rhs)[..., 0]

    def reciprocal(values: Array) -> tuple[Array, Array]:
        values = xp.where(values <= tolerance, math.inf, values)
        return 1 / values, -1 / values**2

    return (matrix_function(matrix, reciprocal)[0] @ rhs)[..., 0]


def _row_shifts(structural: Array, unexplained: Array, factors: Array, total: Array, tolerance: float) -> Array:
    change = outer_rows(unexplained) * factors[..., :1] - outer_rows(structural) * factors[..., 1:]
    return _solve_left_out(total + namespace(total).reshape(change, (*change.shape[:-1], *total.shape[-2:])), tolerance)


def two_stage_leave_out(first: HatMatrix, X: Array, whitened: Array, groups: Groups | None) -> Array:
    """Return how far leaving each row or cluster out of both stages moves the estimate, in the coordinates of X.

    With W = [X, e], the normal equations are W'(H_Z − H_D)W, for the hat matrices of all instruments and of the
    effects alone. That is a difference of two sums of squared residuals, and each has a formula for leaving out.
    """
    call, tolerance = first.call, tolerances.unit_leverage(first.call.eps)
    structural, q = join([X, column(whitened)], axis=-1), first.qr.q()
    explained = gram(q, structural)
    unexplained, total = structural - q @ explained, gram(explained)[..., None, :, :]
    if groups is None:
        hat = first.values()
        hats = hat, hat - first.qr.hat_without_effects()
        factors = call.xp.stack([1 / checked_one_minus_leverage(call, h) for h in hats], axis=-1)
        return map_rows([structural, unexplained, factors], _row_shifts, [total, tolerance])
    basis = first.basis_within(groups)
    effects = None if isinstance(basis, Scores) else _TrailingColumns(basis, q.shape[-1])
    of_instruments = _left_out_products(call, basis, unexplained, groups)
    return _solve_left_out(total + of_instruments - _left_out_products(call, effects, structural, groups), tolerance)


class _TrailingColumns:
    def __init__(self, basis: Basis, first: int) -> None:
        self._basis, self._first, self.values = basis, first, basis.values
        self.shape = (*basis.shape[:-1], basis.shape[-1] - first)

    def block(self, rows: slice, /) -> Array:
        return self._basis.block(rows)[..., self._first :]

    def take(self, index: Array, mask: Array = None) -> Array:
        return self._basis.take(index, mask)[..., self._first :]
