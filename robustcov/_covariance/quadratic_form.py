"""A variance estimate as a quadratic form in the errors, for rows and clusters alike, without its matrix.

A unit is a row or a cluster. With equal error variances, the estimate is Σ λⱼχ²₁, and λ are the
eigenvalues of D − UU' with D diagonal and U of k columns. All that the tests need is Σλ, Σλ² and
log Π(1 + xλ). The obvious formulas for these cancel where a unit has a leverage near one; those here do not.
"""

import math
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, arange, epsilon, eye, namespace
from .._backend.kernels import (
    block_rows,
    detach,
    eigh,
    gram,
    group_sums,
    known_to_hold,
    log_abs_det,
    row_dot,
    squared_norms,
)
from .._backend.ops import batch_shape, blocks, column, combine_pairwise, join, pad_rows, root_or_zero, take_rows
from .._backend.products import long_sum, weighted_grams
from .._backend.rows import Scores
from .._design.hat_matrix import RankOneBlocks
from .._design.leverage import Adjusted


class QuadraticForm(NamedTuple):
    """diag(d) − UU' with U = √d·u, for each of q contrasts. The outer products of u sum to at most I."""

    d: Array
    """(..., q, m)"""
    u: Array
    """(..., q, m, k), or with 1 for q."""
    variances: Array = None
    """(..., 1, m): the error variances of rows, where they are not all one."""
    blocks: RankOneBlocks | None = None
    """A further part of the rows' hat matrix, which only `trace` and `satterthwaite` know of."""
    y: Array = None
    """Like u, for a further term + YY', with equal variances only."""

    def _hat(self) -> Array:
        return (
            squared_norms(self.u) if self.blocks is None else squared_norms(self.u) + self.blocks.shares[..., None, :]
        )

    @classmethod
    def of_clusters(cls, adjusted: Adjusted) -> "QuadraticForm":
        xp, d = namespace(adjusted.norms), adjusted.norms[..., 0].mT
        loadings, additions = (
            a if a is None else xp.moveaxis(a, -3, -2) for a in (adjusted.loadings, adjusted.additions)
        )
        # d is at least ‖U‖², unless both are rounding errors of zero.
        real = d > squared_norms(loadings) / 2
        scale = column(xp.where(real, d, math.inf) ** -0.5)
        return cls(xp.where(real, d, 0.0), loadings * scale, y=None if additions is None else additions * scale)

    def trace(self) -> Array:
        """Return Σλ."""
        hat = self._hat()
        if self.variances is None:
            return row_dot(self.d, 1 - hat if self.y is None else 1 - hat + squared_norms(self.y))
        spread = row_dot(self.u @ gram(self.u * column(self.variances), self.u), self.u)
        return row_dot(self.d, self.variances * (1 - 2 * hat) + spread)

    def completed(self, largest: Array) -> "QuadraticForm":
        """Return an equal form, without gradients, that `log_det` can evaluate up to x = `largest`.

        Units with d = 0 make the outer products of u sum to I. At large x the matrix in `log_det` keeps
        size 1 along those units and falls as 1/x elsewhere; a rotation puts the two on different axes,
        where elimination does not mix them.
        """
        xp, d, u = namespace(self.d), detach(self.d), detach(self.u)
        if self.variances is None:
            values, vectors = eigh(eye(u.shape[-1], u) - gram(u))
            extra = (
                vectors * xp.sqrt(xp.where(values < tolerances.unit_leverage(epsilon(u)), 0.0, values))[..., None, :]
            ).mT
            u, d = join([u, extra], axis=-2), join([column(d), 0 * extra[..., :1]], axis=-2)[..., 0]
        variances = None if self.variances is None else detach(self.variances)
        damping = 1 / (1 + column(largest) * (d if variances is None else d * variances))
        y = None if self.y is None else pad_rows(detach(self.y), d.shape[-1])
        return QuadraticForm(d, u @ eigh(gram(u * column(damping), u))[1], variances, y=y)

    def log_det(self, x: Array) -> Array:
        """Return log Π(1 + xλ) of a completed form at each of the points `x`, (..., q, J).

        With W = (I + xD)⁻¹ it is −log|W| + log|u'Wu|, a sum in which nothing cancels. With unequal
        variances S, W = (I + xDS)⁻¹, and the small matrix is [[x u'DWu, u'Wu], [u'Wu, −u'SWu]]. With y it is
        [[u'Wu, x u'DWy], [x y'DWu, −I − x y'DWy]].
        """
        xp, x = namespace(x), column(x)
        width = math.prod(batch_shape(x, self.u)) * max(x.shape[-2], self.u.shape[-1])

        def of_block(block: slice) -> tuple[Array, Array]:
            u, scaled = self.u[..., block, :], x * self.d[..., None, block]
            variances = None if self.variances is None else self.variances[..., None, block]
            y = scaled if variances is None else scaled * variances
            # For x < 0 a factor can pass through zero, where the small matrix makes up for it.
            y = xp.where(y == -1, -1 + 8 * epsilon(y), y)
            w = 1 / (1 + y)
            small = weighted_grams(u, w)
            if variances is not None:
                top = join([weighted_grams(u, scaled * w), small], axis=-1)
                small = join([top, join([small, -weighted_grams(u, variances * w)], axis=-1)], axis=-2)
            if self.y is not None:
                k, mixed = u.shape[-1], weighted_grams(join([u, self.y[..., block, :]], axis=-1), scaled * w)
                bottom = join([mixed[..., k:, :k], -mixed[..., k:, k:]], axis=-1)
                small = join([join([small, mixed[..., :k, k:]], axis=-1), bottom], axis=-2)
            return long_sum(xp.log1p(xp.maximum(y, -2 - y))), small

        logs, matrix = combine_pairwise(map(of_block, blocks(self.d.shape[-1], block_rows([self.d], width))))
        if self.y is not None:
            size = matrix.shape[-1]
            matrix = matrix - xp.where(arange(size, x) >= size // 2, eye(size, x), 0.0)
        return logs + log_abs_det(matrix)

    def satterthwaite(self) -> Array:
        """Return (Σλ)² / Σλ², for equal variances. It is `total_variance` for one contrast at a time."""
        d = self.d / column(self.trace())
        return 1 / (self._squares(d) + self._added_squares(d))

    def _added_squares(self, d: Array) -> Array:
        """Return what YY' adds to Σλ²."""
        if self.y is None:
            return 0
        xp, scaled = namespace(d), self.y * column(d)
        within, across = (xp.sum(gram(scaled, other) ** 2, axis=(-2, -1)) for other in (self.y, self.u))
        return 2 * row_dot(d * d, squared_norms(self.y)) + within - 2 * across

    def _squares(self, d: Array) -> Array:
        xp, hat = namespace(d), self._hat()
        squares, low = d * d, low_leverage_units(hat, self.u.shape[-1]) if self.blocks is None else None
        if low is None:
            pairs = xp.sum(self._grams(d) ** 2, axis=(-2, -1)) + self._pairs_in_blocks(d)
            return row_dot(squares, 1 - 2 * hat) + pairs
        of_low, order = self._grams(d * low.mask), low.others
        high = take_rows(self.u, order) * root_or_zero(take_rows(column(d), order))
        among_high = xp.sum((high @ high.mT * (1 - eye(order.shape[-1], d))) ** 2, axis=(-2, -1))
        with_low = xp.sum(of_low * (of_low + 2 * gram(high)), axis=(-2, -1))
        return row_dot(squares, (1 - hat) ** 2 - low.mask * hat**2) + with_low + among_high

    def _pairs_in_blocks(self, d: Array) -> Array:
        """Return what the blocks add to Σ dᵢdⱼHᵢⱼ², by sums within their groups."""
        if self.blocks is None:
            return 0
        groups, root = self.blocks.groups, root_or_zero(self.blocks.shares)[..., None, :, None]
        own, across = (group_sums(Scores(rows, column(d) * root), groups) for rows in (root, self.u))
        return long_sum(squared_norms(own) + 2 * squared_norms(across))

    def _grams(self, d: Array) -> Array:
        """Return u' diag(d) u for each contrast."""
        return weighted_grams(self.u[..., 0, :, :], d) if self.u.shape[-3] == 1 else gram(self.u * column(d), self.u)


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
    form: QuadraticForm
    may_rest_on_unit_leverage: Array
    g: Array = None
    """X(X'X)⁻¹c, (..., q, n), where the units are rows."""
    omega: Array = None
