"""The projection on the dummies of some factors, without the dummies."""

from collections.abc import Sequence
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, is_single, namespace
from .._backend.groups import Groups
from .._backend.kernels import detach, has_values, may_carry_gradient, sum_rows
from .._backend.ops import column, divide_or_zero, join, maybe_multiply
from .._data.call import Call
from .._data.messages import PastLimit
from .dummies import Dummies
from .schur import SchurByPasses, schur_complement

_FEW_LEVELS = 128
"""Beyond the largest factor, so many levels are solved for directly, which costs less than iterating."""

MOST_SOLVED_LEVELS = 10_000
"""The most that are ever solved for directly, as leverage, gradients and tracing need. S then takes 800 MB."""


def _column_squares(v: Array, weights: Array) -> Array:
    return sum_rows(maybe_multiply(detach(v) ** 2, None if weights is None else detach(weights)))


class Demeaned(NamedTuple):
    values: Array
    noise: Array
    """For each column, the norm at or below which what is left of it is rounding errors."""


class Projection:
    """The first of the factors is removed exactly, by its group means, and the others by their Schur complement."""

    def __init__(self, call: Call, factors: Sequence[Groups], weights: Array) -> None:
        self._call, self._weights = call, column(weights)
        self.largest = Dummies(factors[:1], self._weights, call.like)
        self.others = Dummies(factors[1:], self._weights, call.like)
        self._totals = self.largest.totals()
        self._schur = schur_complement(self.largest, self.others, self.within) if factors[1:] else None

    def group_means(self, sums: Array) -> Array:
        """Divide sums by the largest factor by their weights."""
        return divide_or_zero(sums, self._totals)

    def within(self, v: Array) -> Array:
        """Remove the largest factor from columns, (..., n, m)."""
        return v - self.largest.times(self.group_means(self.largest.sums(v)))

    def demean(self, v: Array) -> Demeaned:
        """Remove all factors. A step leaves rounding errors in proportion to what it removed, so some are repeated."""
        xp, means = namespace(v), self.group_means(self.largest.sums(v))
        v = self.within(v - self.largest.times(means))
        squares = _column_squares(v, self._weights)
        noise = tolerances.rounded_effects(self._call.eps) * xp.sqrt(squares + _column_squares(means, self._totals))
        if self._schur is None:
            return Demeaned(v, noise)
        noise = noise + tolerances.projection_error(self._call.working_eps) * xp.sqrt(squares)
        v = self._less_others(v, squares)
        if is_single(v):
            v = self.within(v)  # or the rounding errors in its group means would make the equations inconsistent
            v = self._less_others(v, _column_squares(v, self._weights))
        return Demeaned(v, noise)

    def _less_others(self, v: Array, squares: Array) -> Array:
        return v - self.within(self.others.times(self._solve(self.others.sums(v), squares, self._is_direct(v))))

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

    def _solve(self, rhs: Array, squares: Array, is_direct: bool) -> Array:
        """Return S⁺·rhs, for columns with these weighted sums of squares."""
        assert self._schur is not None
        if is_direct:
            root = self._schur.inverse_root()
            return root @ (root.mT @ rhs)
        return self._schur.iterate(
            rhs, tolerances.iteration_residual(self._call.working_eps) ** 2 * squares[..., None, :]
        )

    def coefficients(self, dummies: Dummies) -> list[tuple[Dummies, Array, Array]]:
        """Regress other dummies E on these. Return each set of these, with its D'WE and its coefficients."""
        first = self.largest.cross_table(dummies)
        if self._schur is None:
            return [(self.largest, first, self.group_means(first))]
        second, means = self.others.cross_table(dummies), self.group_means(first)
        rhs = second - self.others.sums(self.largest.times(means))
        coef = self._solve(rhs, dummies.totals()[..., 0], self._is_direct(rhs))
        means = means - self.group_means(self.largest.sums(self.others.times(coef)))
        return [(self.largest, first, means), (self.others, second, coef)]

    def level_squares(self, v: Array) -> Array:
        """Return the sum of squares of a column that each level alone explains, (..., levels)."""
        sets = [(self.largest, self._totals), *([(self.others, self.others.totals())] if self.others.factors else [])]
        parts = [divide_or_zero(detach(dummies.sums(v)) ** 2, detach(totals)) for dummies, totals in sets]
        return join(parts, axis=-2)[..., 0]

    def group_shares(self) -> Array:
        """Return each row's part of the weight of its group in the largest factor, (..., n)."""
        inverse = self.group_means(namespace(self._totals).ones_like(self._totals))
        return maybe_multiply(self.largest.times(inverse), self._weights)[..., 0]

    def hat(self) -> Array:
        """Return the leverage of the dummies."""
        if self._schur is None:
            return self.group_shares()
        instead = "choose HC1, or drop a factor"
        require_levels(self.others.size, MOST_SOLVED_LEVELS, "hat values", "beyond the largest factor", instead)
        return self.group_shares() + maybe_multiply(column(self._schur.row_forms()), self._weights)[..., 0]


def require_levels(levels: int, most: int, what: str, which: str, instead: str) -> None:
    if levels > most:
        raise PastLimit(f"fixed_effects has {levels:,} levels {which}, and the limit for {what} is {most:,}", instead)


def schur_rank(call: Call, larger: Groups, factor: Groups, weights: Array) -> Array:
    """Return the rank that a factor adds to a larger one, for each batch member and without reading a value."""
    which, instead = "in a factor that is not the largest", "call it on plain arrays, for one pattern of zero weights"
    require_levels(
        factor.size, MOST_SOLVED_LEVELS, "tracing, and for members that lack different rows,", which, instead
    )
    projection = Projection(call, [larger], weights)
    others = Dummies([factor], column(weights), call.like)
    return SchurByPasses(projection.largest, others, projection.within).root_and_rank()[1]
