"""The dummies of fixed effects, as products with them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, eye, indices, is_single, namespace, ones
from .._backend.groups import Groups
from .._backend.kernels import detach, eigh, group_sums, inverse_root, squared_norms
from .._backend.ops import (
    at_least,
    batch_shape,
    column,
    combine_pairwise,
    divide_or_zero,
    join,
    maybe_matmul,
    maybe_multiply,
    symmetric,
    take_rows,
)
from .._backend.rows import Scores
from .._backend.tiles import column_tiles


class Dummies:
    """The dummies of some factors side by side, as products."""

    def __init__(self, factors: Sequence[Groups], weights: Array, like: Array) -> None:
        self.factors, self.weights, self.like = factors, weights, like
        self.edges = [0, *itertools.accumulate([factor.size for factor in factors])]
        self.size = self.edges[-1]
        self.codes = [indices(factor.codes, like) for factor in factors]

    def by_factor(self, coef: Array) -> list[Array]:
        return [coef[..., start:end, :] for start, end in itertools.pairwise(self.edges)]

    def times(self, coef: Array, rows: Array = None) -> Array:
        """Return D·coef, (..., n, m), or its rows at an index."""
        tables = self.by_factor(coef)
        codes = self.codes if rows is None else [take_rows(column(codes), rows)[:, 0] for codes in self.codes]
        return combine_pairwise([take_rows(table, index) for table, index in zip(tables, codes, strict=True)])

    def sums(self, v: Array) -> Array:
        """Return D'W·v, (..., L, m)."""
        parts = [group_sums(Scores(v, self.weights), factor) for factor in self.factors]
        return parts[0] if len(parts) == 1 else join(parts, axis=-2)

    def totals(self) -> Array:
        """Return the weight of each level, as a column."""
        return self.sums(ones((self.codes[0].shape[0], 1), self.like))

    def column_tiles(self, matrix: Array) -> list[Array]:
        """Cut coefficients into so few columns that their product with the dummies fits in memory."""
        elements = math.prod(batch_shape(matrix, self.weights)) * self.codes[0].shape[0]
        return [matrix[..., tile] for tile in column_tiles(matrix, matrix.shape[-1], elements)]

    def in_tiles(self, function: Callable[[Array], Array], coef: Array) -> Array:
        """Apply a function that forms D·coef on its way to a tile of columns at a time."""
        parts = [function(tile) for tile in self.column_tiles(coef)]
        return parts[0] if len(parts) == 1 else join(parts, axis=-1)


class GroupMeans(Dummies):
    """The dummies of one factor, which are projected out exactly by its group means."""

    def __init__(self, factor: Groups, weights: Array, like: Array) -> None:
        super().__init__([factor], weights, like)
        self._totals = super().totals()

    def totals(self) -> Array:
        return self._totals

    def means(self, v: Array) -> Array:
        """Return the weighted means of some columns, (..., G, m)."""
        return divide_or_zero(self.sums(v), self._totals)

    def within(self, v: Array) -> Array:
        return v - self.times(self.means(v))

    def leverage(self) -> Array:
        """Return the hat values of the factor, (..., n): each row's part of the weight of its group."""
        inverse = divide_or_zero(namespace(self._totals).ones_like(self._totals), self._totals)
        return maybe_multiply(self.times(inverse), self.weights)[..., 0]


class InverseRoot(NamedTuple):
    matrix: Array
    """B, (..., L, r), with BB' a generalised inverse of a singular Gram matrix of dummies."""
    rank: Array
    leverage_error: Array
    """A bound on the rounding error of a hat value that is computed from it."""


def inverse_root_of(multiply: Callable[[Array], Array], totals: Array) -> InverseRoot:
    """Invert a singular Gram matrix of dummies, from its products with columns.

    `totals` is its diagonal before anything was projected out, which sets the size of its rounding errors.

    Levels that are linked in a long chain have real eigenvalues that float32 cannot tell from zero. There the matrix is
    formed a second time from the rows, in a basis that stretches its small directions, as in CholeskyQR2. That leaves
    null directions at the rounding level and lifts real ones far above it.
    """
    xp, threshold = namespace(totals), tolerances.dependent_levels(epsilon(totals))
    scale = divide_or_zero(xp.ones_like(totals), xp.sqrt(detach(totals)))
    identity, stretch = eye(totals.shape[-2], totals), None
    crossed = symmetric(scale * multiply(identity) * scale.mT)
    values, vectors = eigh(crossed)
    if is_single(totals):
        stretch = vectors / xp.sqrt(at_least(values, threshold))[..., None, :]
        crossed = symmetric((scale * stretch).mT @ multiply(scale * stretch))
        values, vectors = eigh(crossed)
    is_null = xp.astype(values <= threshold, totals.dtype)
    null_space = (vectors * is_null[..., None, :]) @ vectors.mT  # a constant for gradients: weights do not move it
    root = maybe_matmul(stretch, (identity - null_space) @ inverse_root(crossed + null_space))
    # Errors grow with the condition number after one round, and with its root after two.
    amplification = xp.max(squared_norms(detach(root)), axis=-1) ** (1 if stretch is None else 0.5)
    error = tolerances.leverage_of_effects(epsilon(totals)) * amplification
    return InverseRoot(scale * root, xp.sum(1 - is_null, axis=-1), error)
