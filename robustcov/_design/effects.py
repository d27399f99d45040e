"""The design of a regression with a dummy for each level of some factors, restricted to X's coefficients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, arange, cast, epsilon, indices, namespace
from .._backend.groups import Groups
from .._backend.kernels import detach, gram, group_sums, known_to_hold
from .._backend.ops import batch_shape, column, divide_or_zero, join, maybe_multiply, take_rows
from .._backend.rows import Scores, all_rows
from .design import Basis, Blocks, Design
from .dummies import Dummies, inverse_root_of
from .levels import Levels
from .projection import Projection, require_levels

_MOST_COLUMNS = 2000
"""The most levels that enter as columns of a basis. The work grows with their square, or cube."""

_CONCENTRATED = 0.25
"""The part of ‖g‖² in one row or cluster above which a contrast is looked at for blind directions."""


class _WithDummies(NamedTuple):
    """[Q̃, Q_E], formed row by row: Q_E spans some dummies, once others are projected out."""

    own: Scores
    terms: Sequence[tuple[Dummies, Array]]
    """Q_E is √w times the sum of these products of dummies and coefficients."""

    @property
    def values(self) -> Array:
        return self.own.values

    @property
    def shape(self) -> tuple[int, ...]:
        width = self.own.shape[-1] + self.terms[0][1].shape[-1]
        return (*batch_shape(*self.own, *[coef for _, coef in self.terms]), self.own.shape[-2], width)

    def block(self, rows: slice, /) -> Array:
        return self.take(arange(rows.stop - rows.start, self.values) + rows.start)

    def take(self, index: Array, mask: Array = None) -> Array:
        first, *rest = [dummies.times(coef, index) for dummies, coef in self.terms]
        scale = maybe_multiply(None if self.own.scale is None else take_rows(self.own.scale, index), mask)
        return join([self.own.take(index, mask), maybe_multiply(sum(rest, first), scale)], axis=-1)


class Effects(NamedTuple):
    """What a design needs to know of the effects that were projected out of its columns: see `Absorbed`."""

    levels: Levels
    projection: Projection
    weights: Array
    rank: Array

    def rank_beside(self, ways: Sequence[Groups]) -> Array:
        factors, call = self.levels.factors, self.levels.call
        nested = [[self.levels.is_nested(factor, way) for way in ways] for factor in factors]
        if all(isinstance(flag, bool) for flags in nested for flag in flags):
            remaining = [factor for factor, flags in zip(factors, nested, strict=True) if not any(flags)]
            return self.rank if len(remaining) == len(factors) else self.levels.rank(remaining) if remaining else 1
        # It cannot be known which case holds, so weigh each set of factors that could remain.
        remains = [math.prod([1 - call.xp.astype(call.scalar(flag), call.dtype) for flag in flags]) for flags in nested]
        total = 0
        for case in range(2 ** len(factors)):
            holds = math.prod([flag if case >> i & 1 else 1 - flag for i, flag in enumerate(remains)])
            total = total + holds * (
                self.levels.rank([f for i, f in enumerate(factors) if case >> i & 1]) if case else 1
            )
        return total

    def hat(self) -> Array:
        return self.projection.hat()

    def _is_nested(self, factor: Groups, groups: Groups | None) -> bool:
        flag = groups is not None and self.levels.is_nested(factor, groups)
        return flag if isinstance(flag, bool) else known_to_hold(flag)

    def are_nested(self, groups: Groups | None) -> bool:
        return all(self._is_nested(factor, groups) for factor in self.levels.factors)

    def basis_within(self, own: Scores, groups: Groups | None) -> Basis:
        nested = [self._is_nested(factor, groups) for factor in self.levels.factors]
        which = "in all" if groups is None else "in factors that are not nested in the clusters"
        return self._with_columns(own, nested, which)

    def basis_for_sampling(self, own: Scores, groups: Groups, weights: Array) -> Basis:
        xp, present = self.levels.call.xp, cast(column(weights != 0), weights, weights.dtype)

        def is_even(factor: Groups) -> bool:
            means = divide_or_zero(*[group_sums(Scores(rows), factor) for rows in (detach(column(weights)), present)])
            spread = xp.abs(column(weights) - present * take_rows(means, indices(factor.codes, weights)))
            return known_to_hold(spread <= tolerances.equal_weights(epsilon(weights)) * column(weights))

        projected = [self._is_nested(factor, groups) and is_even(factor) for factor in self.levels.factors]
        which = "in factors that are not nested in the clusters, or within whose levels sampling weights vary"
        return self._with_columns(own, projected, which)

    def basis_beside_blocks(self, own: Scores) -> tuple[Basis, Blocks]:
        factors = self.levels.factors
        basis = self._with_columns(own, [i == 0 for i in range(len(factors))], "beyond the largest factor")
        return basis, Blocks(factors[0], self.projection.group_shares())

    def _with_columns(self, own: Scores, is_projected: list[bool], which: str) -> Basis:
        call, factors = self.levels.call, list(zip(self.levels.factors, is_projected, strict=True))
        projected = [factor for factor, flag in factors if flag]
        columns = Dummies([factor for factor, flag in factors if not flag], column(self.weights), call.like)
        if not columns.factors:
            return own
        instead = "choose HC1 or CR1S with coef_test, or cluster so that the large factors are nested"
        require_levels(columns.size, _MOST_COLUMNS, "this estimator or test", which, instead)
        parts = Projection(call, projected, self.weights).coefficients(columns) if projected else []
        schur = columns.cross_table(columns)
        for _, table, coef in parts:
            schur = schur - gram(table, coef)
        root = inverse_root_of(schur, columns.totals())[0]
        return _WithDummies(own, [(columns, root), *[(dummies, coef @ -root) for dummies, _, coef in parts]])

    def may_be_blind(self, design: Design, ways: Sequence[Groups] | None, directions: Array) -> Array:
        return concentration(design, ways, directions) > _CONCENTRATED


def concentration(design: Design, ways: Sequence[Groups] | None, directions: Array) -> Array:
    """Return the largest part of ‖Qt‖², (..., q), that one row, or one group of some partitions, holds."""
    xp, squares = namespace(directions), all_rows(design.basis_rows()._replace(transform=directions.mT)) ** 2
    parts = [squares] if ways is None else [group_sums(Scores(squares), way) for way in ways]
    return xp.max(xp.stack([xp.max(part.mT, axis=-1) for part in parts]), axis=0)
