"""The projection on the dummies of some factors, without the dummies."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, is_single, namespace
from .._backend.groups import Groups
from .._backend.kernels import (
    detach,
    has_values,
    known_to_hold,
    map_rows,
    may_carry_gradient,
    read_any,
    reduce_rows,
    sum_rows,
    update_rows,
)
from .._backend.ops import column, divide_or_zero, join, maybe_multiply, take_rows
from .._data.call import Call
from .._data.messages import PastLimit
from .dummies import Dummies, GroupMeans
from .schur import MOST_SOLVED_LEVELS, Schur, schur_complement
from .schur_by_passes import SchurByPasses

_FEW_LEVELS = 128
"""Beyond the largest factor, so many levels are solved for directly, which costs less than iterating."""

_MOST_ROUNDS = 4
"""How often the further factors are solved for. Another round follows only one that shrank a column much."""


def _squares_of_block(v: Array, weights: Array) -> Array:
    return sum_rows(maybe_multiply(v * v, weights))


def _column_squares(v: Array, weights: Array) -> Array:
    return reduce_rows([detach(v), None if weights is None else detach(weights)], _squares_of_block)


def _less_effects(count: int, *arrays: Array) -> Array:
    """Put the first `count` arrays side by side, and subtract effects from them.

    The other arrays are a column of codes for each factor, and then a table of effects for each.
    """
    v, rest = arrays[0] if count == 1 else join(arrays[:count], axis=-1), arrays[count:]
    for codes, table in zip(rest[: len(rest) // 2], rest[len(rest) // 2 :], strict=True):
        v = v - take_rows(table, codes[:, 0])
    return v


class Demeaned(NamedTuple):
    values: Array
    noise: Array
    """For each column, the norm at or below which what is left of it is rounding errors."""


class Projection:
    """The first of the factors is removed exactly, by its group means, and the others by their Schur complement."""

    def __init__(self, call: Call, factors: Sequence[Groups], weights: Array) -> None:
        self._call, self._weights = call, column(weights)
        self.largest = GroupMeans(factors[0], self._weights, call.like)
        self.others = Dummies(factors[1:], self._weights, call.like)
        self._schur = schur_complement(self.largest, self.others) if factors[1:] else None
        self._hat: Array = None

    def demean_each(self, matrices: Sequence[Array]) -> Sequence[tuple[Array, Array]]:
        """Return the fields of `demean` for each, in one go if they have the same batch shape."""
        if len(matrices) == 1 or any(a.shape[:-2] != matrices[0].shape[:-2] for a in matrices):
            return [self.demean(a) for a in matrices]
        values, noise = self.demean(*matrices)
        edges = itertools.pairwise(itertools.accumulate([a.shape[-1] for a in matrices], initial=0))
        return [(values[..., start:end], noise[..., start:end]) for start, end in edges]

    def demean(self, *matrices: Array) -> Demeaned:
        """Remove all factors from some matrices, side by side.

        A step leaves rounding errors in proportion to what it removed, so one that removed much is repeated.
        """
        call, xp, largest = self._call, self._call.xp, self.largest
        means = join([largest.means(a) for a in matrices], axis=-1)
        v = map_rows([*matrices, column(largest.codes[0])], functools.partial(_less_effects, len(matrices)), [means])
        squares, between = _column_squares(v, self._weights), _column_squares(means, largest.totals())
        if is_single(v) or not known_to_hold(squares >= tolerances.SHRUNK_BY_PROJECTION**2 * between):
            v = self._less(v, [largest.means(v)])
            squares = _column_squares(v, self._weights)
        rounding = tolerances.rounded_effects(call.eps)
        noise = rounding * xp.sqrt(squares + between)
        if self._schur is None:
            return Demeaned(v, noise)
        for rounds in itertools.count(1):
            coef, before = self.solve(self.others.sums(v), squares), squares
            v = self._less(v, [-self._schur.table_of_means(coef), *self.others.by_factor(coef)])
            squares = _column_squares(v, self._weights)
            if rounds == _MOST_ROUNDS or not self._needs_another_round(rounds, before, squares, noise):
                break
            noise = noise + rounding * xp.sqrt(_column_squares(coef, self.others.totals()))
            # Rounding errors in the group means would make the equations inconsistent.
            v = self._less(v, [largest.means(v)])
        return Demeaned(v, noise + tolerances.projection_error(call.working_eps) * xp.sqrt(before))

    def _less(self, v: Array, effects: Sequence[Array]) -> Array:
        """Subtract the effects of the first few factors from columns that may be overwritten."""
        codes = [column(own) for own in (*self.largest.codes, *self.others.codes)[: len(effects)]]
        return update_rows([v, *codes], functools.partial(_less_effects, 1), effects)

    def _needs_another_round(self, rounds: int, before: Array, squares: Array, noise: Array) -> bool:
        """Whether the last round removed so much of a column that its errors matter beside the rest."""
        if rounds == 1 and is_single(squares):
            return True
        has_shrunk = squares < tolerances.SHRUNK_BY_PROJECTION**2 * before
        return self._call.diagnostics.can_read and bool(read_any([has_shrunk & (squares > noise**2)]))

    def _is_direct(self, v: Array) -> bool:
        cannot_iterate = may_carry_gradient(v) or not has_values(v)
        if cannot_iterate:
            require_levels(
                self.others.size,
                MOST_SOLVED_LEVELS,
                "gradients and tracing",
                "beyond the largest factor",
                "call it on plain arrays",
            )
        return cannot_iterate or self.others.size <= _FEW_LEVELS

    def solve(self, rhs: Array, squares: Array) -> Array:
        """Return S⁺·rhs, for columns with these weighted sums of squares."""
        assert self._schur is not None
        if self._is_direct(rhs):
            root = self.inverse_root()
            return root @ (root.mT @ rhs)
        tolerance = tolerances.iteration_residual(self._call.working_eps) ** 2 * squares[..., None, :]
        return self._schur.iterate(rhs, tolerance)

    def inverse_root(self) -> Array:
        """Return B with BB' = S⁺; None for a single factor."""
        return None if self._schur is None else self._schur.inverse_root().matrix

    def level_squares(self, v: Array) -> Array:
        """Return the sum of squares of a column that each level alone explains, (..., levels)."""
        sets = [self.largest, self.others] if self.others.factors else [self.largest]
        parts = [divide_or_zero(detach(dummies.sums(v)) ** 2, detach(dummies.totals())) for dummies in sets]
        return join(parts, axis=-2)[..., 0]

    def hat(self) -> Array:
        """Return the leverage of the dummies."""
        if self._hat is None:
            self._hat = self.largest.leverage() if self._schur is None else self._hat_of_several(self._schur)
        return self._hat

    def _hat_of_several(self, schur: Schur) -> Array:
        instead = "choose HC1, or drop a factor"
        require_levels(self.others.size, MOST_SOLVED_LEVELS, "hat values", "beyond the largest factor", instead)
        forms, error = schur.leverage_of_rows()
        hat = self.largest.leverage() + maybe_multiply(column(forms), self._weights)[..., 0]
        # A row that alone links two sets of levels has the leverage one exactly.
        return namespace(hat).where(1 - hat <= column(error), 1.0, hat)


def require_levels(levels: int, most: int, what: str, which: str, instead: str) -> None:
    if levels > most:
        raise PastLimit(f"fixed_effects has {levels:,} levels {which}, and the limit for {what} is {most:,}", instead)


def schur_rank(call: Call, larger: Groups, factor: Groups, weights: Array) -> Array:
    """Return the rank that a factor adds to a larger one, for each batch member and without reading a value."""
    which, instead = "in a factor that is not the largest", "call it on plain arrays, for one pattern of zero weights"
    require_levels(
        factor.size, MOST_SOLVED_LEVELS, "tracing, and for members that lack different rows,", which, instead
    )
    largest, others = GroupMeans(larger, column(weights), call.like), Dummies([factor], column(weights), call.like)
    return SchurByPasses(largest, others).inverse_root().rank
