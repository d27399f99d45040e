"""Estimates from reweighted rows, and from all rows but some, by sums within clusters instead of refits."""

import math
from collections.abc import Callable

from .._backend import tiling, tolerances
from .._backend.arrays import Array, eye, indices, namespace, take
from .._backend.groups import Groups
from .._backend.kernels import gram, group_sums, inverse, known_to_hold, map_rows, not_definite
from .._backend.linalg import matrix_function
from .._backend.ops import blocks, column, combine_pairwise, join, maybe_matmul, outer_rows, per_matrix
from .._backend.products import group_grams, weighted_grams
from .._backend.rows import Scores, all_rows, row_width
from .design import Basis, Design
from .leverage import Request, adjust, adjust_basis, checked_gaps


def sums_by_unit(basis: Basis, whitened: Array, groups: Groups | None) -> Array:
    """Return B'√w·e of each group, or of each row."""
    scale = column(whitened)
    if isinstance(basis, Scores):
        return all_rows(basis.scaled(scale)) if groups is None else group_sums(basis.scaled(scale), groups)
    if groups is None:
        return all_rows(basis) * scale
    return combine_pairwise(
        group_sums(Scores(basis.block(block), scale[..., block, :]), Groups(groups.codes[block], groups.size, False))
        for block in blocks(basis.shape[-2], max(tiling.items_per_tile(row_width(basis)), groups.size))
    )


def _weighted_grams_of(rows: Array, groups: Groups | None) -> tuple[Callable[[Array], Array], int]:
    """Return the function from weights (b, G) to the rows' weighted Gram matrices, and the memory that one takes."""
    xp, (*batch, n, k) = namespace(rows), rows.shape
    if groups is None:
        return lambda drawn: weighted_grams(rows, drawn), n
    if groups.size * k > max(n, tiling.items_per_tile(k, 8)):  # the clusters' matrices would outgrow the data
        codes = indices(groups.codes, rows)
        return lambda drawn: weighted_grams(rows, take(drawn, codes, axis=1)), n
    grams = xp.reshape(group_grams(rows, groups), (*batch, groups.size, k * k))
    return lambda drawn: xp.reshape(gram(drawn.mT, grams), (*batch, drawn.shape[0], k, k)), groups.size


class Reweighted:
    """The fit, of both stages if there are two, with a weight on each row or cluster."""

    def __init__(self, design: Design, groups: Groups | None) -> None:
        self._design, self._stage = design, design.first_stage
        self.basis = (design if self._stage is None else self._stage.design).basis_within(groups)
        """Of the instruments if there are any, and of the effects that change with the weights."""
        rows, width = all_rows(self.basis), self.basis.shape[-1]
        # The columns for effects need not be independent. This makes their Gram matrix the identity.
        self._filler = None if isinstance(self.basis, Scores) else (eye(width, rows) - gram(rows))[..., None, :, :]
        rows = rows if self._stage is None else join([rows, design.structural_basis()], axis=-1)
        self._grams_of, units = _weighted_grams_of(rows, groups)
        self.elements = max(units // 8, math.prod(design.call.batch) * rows.shape[-1] ** 2)
        """The memory that one set of weights takes."""

    def shifts(self, weights: Array, sums: Array) -> tuple[Array, Array]:
        """Return the shifts of the estimate in Q's coordinates, (..., b, k), and the mask of those that exist.

        `sums` are the weighted sums of `basis` times the residuals, (..., b, m).
        """
        xp, m, grams = namespace(sums), sums.shape[-1], self._grams_of(weights)
        own = grams[..., :m, :m] if self._filler is None else grams[..., :m, :m] + self._filler
        solver, exists = self._inverse(own)
        sums = column(sums)
        if self._stage is not None:
            effects = own[..., self._stage.design.call.k :] if self._filler is not None else own[..., :0]
            regressors = join([grams[..., :m, m:], effects], axis=-1)
            first = (solver @ regressors).mT
            sums, (solver, is_identified) = first @ sums, self._inverse(first @ regressors)
            exists = exists & is_identified
        return (solver @ sums)[..., : self._design.call.k, 0] * column(xp.astype(exists, sums.dtype)), exists

    def _inverse(self, grams: Array) -> tuple[Array, Array]:
        identity = eye(grams.shape[-1], grams)
        exists = ~not_definite(grams - tolerances.unit_leverage(self._design.call.eps) * identity)
        return inverse(namespace(grams).where(per_matrix(exists), grams, identity)), exists


def _left_out_products(design: Design, basis: Basis | None, columns: Array, groups: Groups) -> Array:
    """Return V_g'(I − H_gg)⁺V_g, (..., G, p, p), for columns V that are orthogonal to the basis of H."""
    xp, plain = namespace(columns), group_grams(columns, groups)
    if basis is None:
        return plain
    columns = xp.broadcast_to(columns, (*design.call.batch, *columns.shape[-2:]))
    found = adjust_basis(design, basis, xp.moveaxis(columns, -1, 0), groups, Request(-0.5))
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


def left_out_shifts(design: Design, scores: Scores, groups: Groups | None) -> Array:
    """Return how far leaving out each row or cluster moves the estimate, in the coordinates of the scores."""
    if design.first_stage is not None:
        return maybe_matmul(_two_stage_shifts(design, design.whitened_residuals_of(scores), groups), scores.transform)
    if groups is None:
        return all_rows(scores.scaled(column(1 / checked_gaps(design, design.hat()))))
    adjusted = adjust(design, design.whitened_residuals_of(scores), groups, Request(-1.0))
    return maybe_matmul(adjusted.scores, scores.transform)


def _two_stage_shifts(design: Design, whitened: Array, groups: Groups | None) -> Array:
    """Return how far leaving each row or cluster out of both stages moves the estimate, in Q's coordinates.

    With W = [X, e], the normal equations are W'(H_Z − H_D)W, for the hat matrices of all instruments and of the
    effects alone. That is a difference of two sums of squared residuals, and each has a formula for leaving out.
    """
    assert design.first_stage is not None
    xp, first, tolerance = design.call.xp, design.first_stage.design, tolerances.unit_leverage(design.call.eps)
    structural, q = join([design.structural_basis(), column(whitened)], axis=-1), first.basis()
    explained = gram(q, structural)
    unexplained, total = structural - q @ explained, gram(explained)[..., None, :, :]
    if groups is None:
        hat = first.hat()
        factors = xp.stack([1 / checked_gaps(first, h) for h in (hat, hat - first.own_hat())], axis=-1)
        return map_rows([structural, unexplained, factors], _row_shifts, [total, tolerance])
    basis = first.basis_within(groups)
    effects = None if isinstance(basis, Scores) else _TrailingColumns(basis, q.shape[-1])
    change = _left_out_products(first, basis, unexplained, groups) - _left_out_products(
        first, effects, structural, groups
    )
    return _solve_left_out(total + change, tolerance)


class _TrailingColumns:
    def __init__(self, basis: Basis, first: int) -> None:
        self._basis, self._first, self.values = basis, first, basis.values
        self.shape = (*basis.shape[:-1], basis.shape[-1] - first)

    def block(self, rows: slice, /) -> Array:
        return self._basis.block(rows)[..., self._first :]

    def take(self, index: Array, mask: Array = None) -> Array:
        return self._basis.take(index, mask)[..., self._first :]


def refuse_two_stages(design: Design, what: str) -> None:
    if design.first_stage is not None:
        raise ValueError(
            f"{what} holds X fixed, which is not valid with instruments: call vcov_jackknife, cluster_test, "
            'or vcov_bootstrap with method="pairs" or "fractional"'
        )
