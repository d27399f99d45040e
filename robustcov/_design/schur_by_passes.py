"""The Schur complement of `schur` by passes over the rows, which works on any device and under tracing."""

import functools
from collections.abc import Callable

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, namespace
from .._backend.kernels import cross, group_sums, squared_norms
from .._backend.ops import combine_pairwise, divide_or_zero, join, take_rows
from .._backend.rows import Scores
from .dummies import Dummies, GroupMeans, InverseRoot, inverse_root_of
from .iteration import Equations, solve, solve_within

_MOST_SOLVED_INSTEAD = 2000
"""Up to so many levels, an iteration that has taken as many passes as forming S would is given up for that."""


class SchurByPasses:
    def __init__(self, largest: GroupMeans, others: Dummies) -> None:
        self._largest, self._others = largest, others
        self._root: InverseRoot | None = None

    def _multiply_tile(self, coef: Array) -> Array:
        return self._others.sums(self._largest.within(self._others.times(coef)))

    def multiply(self, coef: Array) -> Array:
        return self._others.in_tiles(self._multiply_tile, coef)

    def inverse_root(self) -> InverseRoot:
        if self._root is None:
            self._root = inverse_root_of(self.multiply, self._others.totals())
        return self._root

    def iterate(self, rhs: Array, tolerance: Array) -> Array:
        largest, xp, parts = self._largest, namespace(rhs), []
        group_weights = largest.times(largest.totals())
        for factor in self._others.factors:  # S's diagonal: each row adds the part of its group in other levels
            cells = Dummies([cross(rhs, [largest.factors[0], factor])], largest.weights, rhs)
            in_other_levels = 1 - divide_or_zero(cells.times(cells.totals()), group_weights)
            in_other_levels = xp.where(
                in_other_levels > tolerances.dependent_levels(epsilon(rhs)), in_other_levels, 0.0
            )
            parts.append(group_sums(Scores(in_other_levels, largest.weights), factor))
        equations, size = Equations(self.multiply, join(parts, axis=-2)), self._others.size
        if size > _MOST_SOLVED_INSTEAD:
            return solve(equations, rhs, tolerance)
        solution = None if self._root is not None else solve_within(2 * size, equations, rhs, tolerance)
        if solution is not None:
            return solution
        root = self.inverse_root().matrix
        return root @ (root.mT @ rhs)

    def leverage_of_rows(self) -> tuple[Array, Array]:
        root, _, error = self.inverse_root()
        tiles = self._others.column_tiles(root)
        return combine_pairwise(squared_norms(self._largest.within(self._others.times(tile))) for tile in tiles), error

    def table_of_means(self, coef: Array) -> Array:
        return self._others.in_tiles(lambda tile: self._largest.means(self._others.times(tile)), coef)

    def group_means(self, coef: Array) -> Callable[[Array], Array]:
        return functools.partial(take_rows, self.table_of_means(coef))
