"""The normal equations of further fixed effects, once the largest factor is removed by its group means.

With D₁ the dummies of the largest factor, D₂ those of the others and C = D₁'WD₂, their matrix is the Schur
complement S = D₂'WD₂ − C'·diag(1/Σw)·C. Labels and weights on the host make it a sparse matrix there.
Otherwise every product is a pass over the rows.
"""

import math
from collections.abc import Callable
from typing import Protocol

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, eye, namespace
from .._backend.kernels import cross, group_sums, has_values, is_on_host, may_carry_gradient, squared_norms
from .._backend.ops import batch_shape, combine_pairwise, divide_or_zero, join
from .._backend.rows import Scores
from .._backend.tiles import pass_tiles
from .dummies import Dummies, inverse_root_of
from .iteration import Equations, solve
from .sparse_schur import SparseSchur


class Schur(Protocol):
    def inverse_root(self) -> Array:
        """Return B, (..., L, r), with BB' a generalised inverse of S."""

    def iterate(self, rhs: Array, tolerance: Array) -> Array:
        """Solve by conjugate gradients."""

    def row_forms(self) -> Array:
        """Return zᵢ'S⁺zᵢ, (..., n), for the rows z of D₂ less their group's mean."""


def schur_complement(largest: Dummies, others: Dummies, within: Callable[[Array], Array]) -> Schur:
    """`within` removes the largest factor from some columns."""
    weights, factor = largest.weights, largest.factors[0]
    has_plain_weights = weights is None or (
        weights.ndim == 2 and has_values(weights) and is_on_host(weights) and not may_carry_gradient(weights)
    )
    if factor.is_on_host and has_plain_weights:
        return SparseSchur(largest, others)
    return SchurByPasses(largest, others, within)


class SchurByPasses:
    def __init__(self, largest: Dummies, others: Dummies, within: Callable[[Array], Array]) -> None:
        self._largest, self._others, self._within = largest, others, within
        self._root: tuple[Array, Array] | None = None

    def _column_tiles(self, matrix: Array) -> list[Array]:
        elements = math.prod(batch_shape(matrix, self._others.weights)) * self._others.codes[0].shape[0]
        return [matrix[..., tile] for tile in pass_tiles(matrix.shape[-1], elements)]

    def _multiply(self, coef: Array) -> Array:
        return self._others.sums(self._within(self._others.times(coef)))

    def root_and_rank(self) -> tuple[Array, Array]:
        if self._root is None:
            tiles = self._column_tiles(eye(self._others.size, self._others.like))
            self._root = inverse_root_of(join([self._multiply(tile) for tile in tiles], axis=-1), self._others.totals())
        return self._root

    def inverse_root(self) -> Array:
        return self.root_and_rank()[0]

    def iterate(self, rhs: Array, tolerance: Array) -> Array:
        largest, xp, parts = self._largest, namespace(rhs), []
        group_weights = largest.times(largest.totals())
        for factor in self._others.factors:
            cells = Dummies([cross(rhs, [largest.factors[0], factor])], largest.weights, rhs)
            outside = 1 - divide_or_zero(cells.times(cells.totals()), group_weights)
            outside = xp.where(outside > tolerances.dependent_levels(epsilon(rhs)), outside, 0.0)
            parts.append(group_sums(Scores(outside, largest.weights), factor))
        return solve(Equations(self._multiply, join(parts, axis=-2)), rhs, tolerance)

    def row_forms(self) -> Array:
        tiles = self._column_tiles(self.inverse_root())
        return combine_pairwise(squared_norms(self._within(self._others.times(tile))) for tile in tiles)
