"""A variance estimate as a quadratic form in the errors, for rows and clusters alike, without its matrix.

A unit is a row or a cluster. With equal error variances, the estimate is Σ λⱼχ²₁, and λ are the
eigenvalues of D − UU' with D diagonal and U of k columns. All that the tests need is Σλ, Σλ² and
log Π(1 + xλ). The obvious formulas for these cancel where a unit has a leverage near one; those here do not.
"""

import math
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, arange, epsilon, eye, namespace
from .._backend.blocked import Blocked, fits_in_memory
from .._backend.kernels import (
    block_rows,
    detach,
    eigh,
    gram,
    known_to_hold,
    log_abs_det,
    row_dot,
    squared_norms,
)
from .._backend.ops import (
    batch_shape,
    blocks,
    column,
    combine_pairwise,
    join,
    maybe_multiply,
    pad_columns,
    root_or_zero,
    take_rows,
)
from .._backend.products import long_sum, weighted_grams
from .._backend.tiles import elementwise_tiles
from .._design.effects import HatMatrixWithEffects
from .._design.leverage import Adjusted


class QuadraticForm(NamedTuple):
    """diag(d) − UU' with U = √d·u, for each of q contrasts. The outer products of u sum to at most I."""

    d: Array
    """(..., q, m)"""
    columns: Blocked
    """(..., q, m, k), or with 1 for q: u, and then any columns y of a further term + YY', with equal variances only."""
    hat: Array
    """The squared norms of the rows of u."""
    k: int
    added: Array = None
    """Those of the rows of the further columns."""
    variances: Array = None
    """(..., 1, m): the error variances of rows, where they are not all one."""

    @classmethod
    def of_clusters(cls, adjusted: Adjusted) -> "QuadraticForm":
        xp, d, k = namespace(adjusted.norms), adjusted.norms[..., 0].mT, adjusted.width - adjusted.added_columns
        fitted = adjusted.loadings.by_row(lambda block: squared_norms(block[..., :k]))
        # d is at least ‖U‖², unless both are rounding errors of zero, whose ratio can be anything.
        has_variance = d > fitted / 2 + tolerances.cluster_without_part(epsilon(d))
        inverse = 1 / xp.where(has_variance, d, math.inf)
        scale = column(xp.where(has_variance, d, math.inf) ** -0.5)
        columns = adjusted.loadings.map(lambda rows, block: block * scale[..., rows, :])
        added = columns.by_row(lambda block: squared_norms(block[..., k:])) if adjusted.added_columns else None
        return cls(xp.where(has_variance, d, 0.0), columns, fitted * inverse, k, added)

    def trace(self) -> Array:
        """Return Σλ."""
        if self.variances is None:
            return row_dot(self.d, 1 - self.hat if self.added is None else 1 - self.hat + self.added)
        crossed = self.grams(self.variances)
        spread = self.columns.by_row(lambda u: row_dot(u @ crossed, u))
        return row_dot(self.d, self.variances * (1 - 2 * self.hat) + spread)

    def grams(self, weights: Array) -> Array:
        """Return the Gram matrix of the columns for each row of some weights, (..., q, m) or (..., 1, m)."""

        def of_block(rows: slice, block: Array) -> Array:
            if block.shape[-3] == 1:
                return weighted_grams(block[..., 0, :, :], weights[..., rows])
            return gram(block * weights[..., rows, None], block)

        return self.columns.sum(of_block)

    def completed(self, largest: Array) -> "QuadraticForm":
        """Return an equal form, without gradients, that `log_det` can evaluate up to x = `largest`.

        It appends units with d = 0, so that the outer products of u sum to I, which they do not where clusters are the
        units, or where dummies depend on one another. At large x the matrix in `log_det` keeps size 1 along those units
        and falls as 1/x elsewhere; a rotation puts the two on different axes, where elimination does not mix them.
        """
        xp, k, (*_, m) = namespace(self.d), self.k, self.d.shape
        columns = self.columns.map(lambda _, block: detach(block))
        values, vectors = eigh(eye(k, self.d) - columns.sum(lambda _, block: gram(block[..., :k])))
        missing = xp.sqrt(xp.where(values < tolerances.unit_leverage(epsilon(values)), 0.0, values))
        extra = pad_columns((vectors * missing[..., None, :]).mT, k if self.added is None else 2 * k)
        d, variances = (a if a is None else pad_columns(detach(a), m + k) for a in (self.d, self.variances))
        form = self._replace(d=d, columns=columns.followed_by(slice(m, m + k), extra), variances=variances)
        damping = 1 / (1 + column(largest) * maybe_multiply(d, variances))
        rotation = eigh(form.grams(damping)[..., :k, :k])[1]

        def rotated(_: slice, block: Array) -> Array:
            return (
                block @ rotation if self.added is None else join([block[..., :k] @ rotation, block[..., k:]], axis=-1)
            )

        return form._replace(columns=form.columns.map(rotated))

    def log_det(self, x: Array) -> Array:
        """Return log Π(1 + xλ) of a completed form at each of the points `x`, (..., q, J).

        With W = (I + xD)⁻¹ it is −log|W| + log|u'Wu|, a sum in which nothing cancels. With unequal
        variances S, W = (I + xDS)⁻¹, and the small matrix is [[x u'DWu, u'Wu], [u'Wu, −u'SWu]]. With y it is
        [[u'Wu, x u'DWy], [x y'DWu, −I − x y'DWy]].
        """
        xp, x, k = namespace(x), column(x), self.k

        def of_rows(columns: Array, rows: slice) -> tuple[Array, Array]:
            u, scaled = columns[..., :k], x * self.d[..., None, rows]
            variances = None if self.variances is None else self.variances[..., None, rows]
            z = scaled if variances is None else scaled * variances
            # For x < 0 a factor can pass through zero, where the small matrix makes up for it.
            z = xp.where(z == -1, -1 + 8 * epsilon(z), z)
            w = 1 / (1 + z)
            small = weighted_grams(u, w)
            if variances is not None:
                top = join([weighted_grams(u, scaled * w), small], axis=-1)
                small = join([top, join([small, -weighted_grams(u, variances * w)], axis=-1)], axis=-2)
            if self.added is not None:
                mixed = weighted_grams(columns, scaled * w)
                bottom = join([mixed[..., k:, :k], -mixed[..., k:, k:]], axis=-1)
                small = join([join([small, mixed[..., :k, k:]], axis=-1), bottom], axis=-2)
            return long_sum(xp.log1p(xp.maximum(z, -2 - z))), small

        def of_block(rows: slice, block: Array) -> tuple[Array, Array]:
            step = block_rows([self.d], math.prod(batch_shape(x, block)) * max(x.shape[-2], k))
            return combine_pairwise(
                of_rows(block[..., part, :], slice(rows.start + part.start, rows.start + part.stop))
                for part in blocks(block.shape[-2], step)
            )

        logs, matrix = self.columns.sum(of_block)
        if self.added is not None:
            matrix = matrix - xp.where(arange(2 * k, x) >= k, eye(2 * k, x), 0.0)
        return logs + log_abs_det(matrix)

    def satterthwaite(self) -> Array:
        """Return (Σλ)² / Σλ², for equal variances. It is `total_variance` for one contrast at a time."""
        xp, d, k = namespace(self.d), self.d / column(self.trace()), self.k
        if self.added is None and is_cheaper_by_pairs(d.shape[-1], k, d.shape[-2] // self.hat.shape[-2]):
            return 1 / (row_dot(d * d, (1 - self.hat) ** 2) + _distinct_pairs(self.columns.whole(), d))
        low = low_leverage_units(self.hat, k)
        crossed: Array = self.grams(d) if low is None or self.added is not None else None
        if low is None:
            total = row_dot(d * d, 1 - 2 * self.hat) + xp.sum(crossed[..., :k, :k] ** 2, axis=(-2, -1))
        else:
            total = self._squares_with_high_leverage(d, low)
        if self.added is None:
            return 1 / total
        within, across = (xp.sum(part**2, axis=(-2, -1)) for part in (crossed[..., k:, k:], crossed[..., k:, :k]))
        return 1 / (total + 2 * row_dot(d * d, self.added) + within - 2 * across)

    def _squares_with_high_leverage(self, d: Array, low: "_LowLeverage") -> Array:
        xp, hat, k, order = namespace(d), self.hat, self.k, low.others
        of_low = self.grams(d * low.mask)[..., :k, :k]
        high = self.columns.take(order)[..., :k] * root_or_zero(take_rows(column(d), order))
        among_high = xp.sum((high @ high.mT * (1 - eye(order.shape[-1], d))) ** 2, axis=(-2, -1))
        with_low = xp.sum(of_low * (of_low + 2 * gram(high)), axis=(-2, -1))
        return row_dot(d * d, (1 - hat) ** 2 - low.mask * hat**2) + with_low + among_high


def is_cheaper_by_pairs(units: int, k: int, contrasts: int) -> bool:
    """Whether tiles of H∘H cost less than a Gram matrix for each of some contrasts that share their k columns."""
    return units * (k + contrasts) < contrasts * k * k and fits_in_memory(units, k)


def _distinct_pairs(u: Array, d: Array) -> Array:
    """Return Σ dᵢdⱼ(uᵢ'uⱼ)² over i ≠ j, for d (..., q, m) and u (..., q or 1, m, k). No term cancels another."""
    m = u.shape[-2]

    def of_tile(tile: slice) -> Array:
        """Take the pairs of the tile's units with those that come later."""
        later = arange(m - tile.start, u)
        squares = (u[..., tile.start :, :] @ u[..., tile, :].mT) ** 2
        squares = namespace(u).where(column(later) > later[: tile.stop - tile.start], squares, 0.0)
        rest = d[..., tile.start :]
        sums = rest @ squares[..., 0, :, :] if u.shape[-3] == 1 else (rest[..., None, :] @ squares)[..., 0, :]
        return row_dot(sums, d[..., tile])

    return 2 * combine_pairwise(map(of_tile, elementwise_tiles(m, math.prod(u.shape[:-2]) * m)))


class MomentsWithEffects(NamedTuple):
    """The first two moments of the form √D(I − H)√D for rows, where H has fixed effects. They need no basis of it."""

    d: Array
    hat: Array
    hat_matrix: HatMatrixWithEffects
    variances: None = None

    def trace(self) -> Array:
        return row_dot(self.d, 1 - self.hat)

    def satterthwaite(self) -> Array:
        d = self.d / column(self.trace())
        return 1 / (row_dot(d * d, 1 - 2 * self.hat) + self.hat_matrix.squared_entries(d))


class _LowLeverage(NamedTuple):
    mask: Array
    """One for the units whose pairs can be summed by Gram matrices, (..., m)."""
    others: Array
    """The index of the few that remain."""


def low_leverage_units(leverage: Array, k: int) -> _LowLeverage | None:
    """Set aside the units of highest leverage; None if none is high."""
    xp = namespace(leverage)
    if known_to_hold(~(leverage > tolerances.CANCELLING_LEVERAGE)):
        return None
    most = min(leverage.shape[-1], math.ceil(k / tolerances.CANCELLING_LEVERAGE))  # the leverages sum to at most k
    order = xp.argsort(-leverage, axis=-1)
    return _LowLeverage(xp.astype(xp.argsort(order, axis=-1) >= most, leverage.dtype), order[..., :most])


class VarianceForm(NamedTuple):
    """The variance estimates of a tile of contrasts, scaled so that g'g = 1."""

    tile: slice
    form: QuadraticForm | MomentsWithEffects
    may_rest_on_unit_leverage: Array
    g: Array = None
    """X(X'X)⁻¹c, (..., q, n), where the units are rows."""
    omega: Array = None
