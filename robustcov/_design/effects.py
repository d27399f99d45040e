"""The hat matrix of a regression that has a dummy for each level of some factors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, arange, cast, epsilon, eye, indices, namespace
from .._backend.groups import Groups
from .._backend.kernels import detach, gram, group_sums, known_to_hold
from .._backend.ops import batch_shape, column, divide_or_zero, join, maybe_multiply, take_rows
from .._backend.rows import Scores, all_rows
from .dummies import Dummies, inverse_root_of
from .hat_matrix import Basis, HatMatrix, RankOneBlocks
from .levels import Levels
from .projection import Projection, require_levels
from .qr import QR

_MOST_COLUMNS = 2000
"""The most levels that enter as columns of a basis. The work grows with their square, or cube."""

_SUSPECT_PARTIAL_LEVERAGE = 0.25
"""The partial leverage of one row or cluster above which a coefficient is checked for resting on unit leverage."""


class _WithDummies(NamedTuple):
    """[Q̃, Q_E], formed row by row: Q_E spans some dummies, once others are projected out."""

    q: Scores
    products: Sequence[tuple[Dummies, Array]]
    """Q_E is √w times the sum of these products of dummies and coefficients."""

    @property
    def values(self) -> Array:
        return self.q.values

    @property
    def shape(self) -> tuple[int, ...]:
        width = self.q.shape[-1] + self.products[0][1].shape[-1]
        return (*batch_shape(*self.q, *[coef for _, coef in self.products]), self.q.shape[-2], width)

    def block(self, rows: slice, /) -> Array:
        return self.take(arange(rows.stop - rows.start, self.values) + rows.start)

    def take(self, index: Array, mask: Array = None) -> Array:
        first, *rest = [dummies.times(coef, index) for dummies, coef in self.products]
        scale = maybe_multiply(None if self.q.scale is None else take_rows(self.q.scale, index), mask)
        return join([self.q.take(index, mask), maybe_multiply(sum(rest, first), scale)], axis=-1)


class Effects(NamedTuple):
    """The fixed effects of a fit."""

    levels: Levels
    projection: Projection
    rank: Array


class HatMatrixWithEffects(HatMatrix):
    """The hat matrix of the dummies, plus QQ' for the columns that they were projected out of."""

    def __init__(self, qr: QR, effects: Effects) -> None:
        super().__init__(qr)
        self._levels, self._projection, self._rank = effects
        self._factors = effects.levels.factors

    def absorbed_rank(self, clusters: Sequence[Groups] = ()) -> Array:
        return self._levels.rank_outside(clusters, self._rank) if clusters else self._rank

    def of_effects(self) -> Array:
        return self._projection.hat()

    def _is_nested(self, factor: Groups, groups: Groups | None) -> bool:
        flag = groups is not None and self._levels.is_nested(factor, groups)
        return flag if isinstance(flag, bool) else known_to_hold(flag)

    def can_drop_groups(self, groups: Groups | None) -> bool:
        return all(self._is_nested(factor, groups) for factor in self._factors)

    def basis_within(self, groups: Groups | None) -> Basis:
        which = "in all" if groups is None else "in factors that are not nested in the clusters"
        return self._with_dummies([self._is_nested(factor, groups) for factor in self._factors], which)

    def basis_for_sampling(self, groups: Groups) -> Basis:
        xp, weights = self.call.xp, self.qr.weighting.divide_by_frequency(self.qr.weighting.weights)
        present = cast(column(weights != 0), weights, weights.dtype)

        def has_equal_weights(factor: Groups) -> bool:
            means = divide_or_zero(*[group_sums(Scores(rows), factor) for rows in (detach(column(weights)), present)])
            spread = xp.abs(column(weights) - present * take_rows(means, indices(factor.codes, weights)))
            return known_to_hold(spread <= tolerances.equal_weights(epsilon(weights)) * column(weights))

        is_projected = [self._is_nested(factor, groups) and has_equal_weights(factor) for factor in self._factors]
        which = "in factors that are not nested in the clusters, or within whose levels sampling weights vary"
        return self._with_dummies(is_projected, which)

    def basis_and_blocks(self) -> tuple[Basis, RankOneBlocks]:
        basis = self._with_dummies([i == 0 for i in range(len(self._factors))], "beyond the largest factor")
        return basis, RankOneBlocks(self._factors[0], self._projection.group_shares())

    def _with_dummies(self, is_projected: list[bool], which: str) -> Basis:
        """Return Q and a basis of the dummies of some factors, from which the other factors are projected out."""
        factors, weights = list(zip(self._factors, is_projected, strict=True)), self.qr.weighting.weights
        projected = [factor for factor, flag in factors if flag]
        columns = Dummies([factor for factor, flag in factors if not flag], column(weights), self.call.like)
        if not columns.factors:
            return self.qr.rows()
        instead = "choose HC1 or CR1S with coef_test, or cluster so that the large factors are nested"
        require_levels(columns.size, _MOST_COLUMNS, "this estimator or test", which, instead)
        parts = Projection(self.call, projected, weights).coefficients(columns) if projected else []
        schur = columns.cross_table(columns)
        for _, table, coef in parts:
            schur = schur - gram(table, coef)
        root = inverse_root_of(schur, columns.totals())[0]
        return _WithDummies(self.qr.rows(), [(columns, root), *[(dummies, coef @ -root) for dummies, _, coef in parts]])

    def may_rest_on_unit_leverage(self, partitions: Callable[[], Sequence[Groups] | None]) -> list[Array]:
        directions = self.qr.directions(eye(self.call.k, self.qr.to_coef))[0]
        return [largest_partial_leverage(self.qr, partitions(), detach(directions)) > _SUSPECT_PARTIAL_LEVERAGE]


def largest_partial_leverage(qr: QR, ways: Sequence[Groups] | None, directions: Array) -> Array:
    """Return the largest part of ‖Qt‖², (..., q), that one row, or one group of some partitions, holds."""
    xp, squares = namespace(directions), all_rows(qr.rows()._replace(transform=directions.mT)) ** 2
    parts = [squares] if ways is None else [group_sums(Scores(squares), way) for way in ways]
    return xp.max(xp.stack([xp.max(part.mT, axis=-1) for part in parts]), axis=0)
