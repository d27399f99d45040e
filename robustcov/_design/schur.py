"""The normal equations of further fixed effects, once the largest factor is removed by its group means.

With D₁ the dummies of the largest factor, D₂ those of the others and C = D₁'WD₂, their matrix is the Schur
complement S = D₂'WD₂ − C'·diag(1/Σw)·C. Labels and weights on the host make it a sparse matrix there.
Otherwise every product is a pass over the rows.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy  # it loads scipy.linalg at the first use

from .._backend import tiling, tolerances
from .._backend.arrays import Array, constant, epsilon, eye, indices, is_numpy, is_single, namespace, ones
from .._backend.groups import Groups
from .._backend.kernels import (
    cross,
    detach,
    eigh,
    group_sums,
    has_values,
    inverse_root,
    is_on_host,
    known_to_hold,
    may_carry_gradient,
    read,
    squared_norms,
    sum_rows,
)
from .._backend.ops import batch_shape, blocks, column, combine_pairwise, divide_or_zero, join, take_rows
from .._backend.rows import Scores

_QUICK_GAIN = 0.1
"""Well-connected levels shrink the residual's square so much a step. Others need hundreds, and then forming S pays."""

_MOST_STEPS = 20_000

_MOST_FILL = 16
"""How many times the entries of S a factor of it may have. Beyond that, plain steps cost less."""


class Dummies:
    """The dummies of some factors side by side, as products."""

    def __init__(self, factors: Sequence[Groups], weights: Array, like: Array) -> None:
        self.factors, self.weights, self.like = factors, weights, like
        self.edges = [0, *itertools.accumulate([factor.size for factor in factors])]
        self.size = self.edges[-1]
        self.codes = [indices(factor.codes, like) for factor in factors]

    def times(self, coef: Array, rows: Array = None) -> Array:
        """Return D·coef, (..., n, m), or its rows at an index."""
        tables = [coef[..., start:end, :] for start, end in itertools.pairwise(self.edges)]
        codes = self.codes if rows is None else [take_rows(column(codes), rows)[:, 0] for codes in self.codes]
        return combine_pairwise([take_rows(table, index) for table, index in zip(tables, codes, strict=True)])

    def sums(self, v: Array) -> Array:
        """Return D'W·v, (..., L, m)."""
        parts = [group_sums(Scores(v, self.weights), factor) for factor in self.factors]
        return parts[0] if len(parts) == 1 else join(parts, axis=-2)

    def totals(self) -> Array:
        """Return the weight of each level, as a column."""
        return self.sums(ones((self.codes[0].shape[0], 1), self.like))

    def cross_table(self, other: "Dummies") -> Array:
        """Return D'W·E for other dummies E, as a dense matrix."""
        xp, n = namespace(self.like), self.codes[0].shape[0]
        weights = Scores(ones((n, 1), self.like) if self.weights is None else self.weights)

        def table(a: Groups, b: Groups) -> Array:
            sums = group_sums(weights, Groups(a.codes * b.size + b.codes, a.size * b.size, all_occur=False))
            return xp.reshape(sums, (*sums.shape[:-2], a.size, b.size))

        return join([join([table(a, b) for b in other.factors], axis=-1) for a in self.factors], axis=-2)


def inverse_root_of(schur: Array, totals: Array) -> tuple[Array, Array]:
    """Return B with BB' a generalised inverse of a singular Gram matrix of dummies, and its rank.

    `totals` is its diagonal before anything was projected out, which sets the size of its rounding errors.
    """
    xp, scale = (
        namespace(schur),
        divide_or_zero(namespace(schur).ones_like(totals), namespace(schur).sqrt(detach(totals))),
    )
    scaled = scale * schur * scale.mT
    values, vectors = eigh(scaled)
    is_null = xp.astype(values <= tolerances.dependent_levels(epsilon(schur)), schur.dtype)
    null_space = (vectors * is_null[..., None, :]) @ vectors.mT  # it depends on no weight, so gradients hold
    return scale * inverse_root(scaled + null_space), xp.sum(1 - is_null, axis=-1)


class Equations(NamedTuple):
    """S, by its products."""

    multiply: Callable[[Array], Array]
    diagonal: Array
    precondition: Callable[[Array], Array] | None = None
    """An approximate solution. By default it divides by the diagonal."""


def _column_dots(a: Array, b: Array) -> Array:
    return sum_rows(a * b)[..., None, :]


def _conjugate_gradients(equations: Equations, rhs: Array, enough: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each step's solution for all columns, and its residual's square in the diagonal's metric.

    A column stays as it is once that square is small enough.
    """
    xp, residual = namespace(rhs), rhs
    inverse = divide_or_zero(xp.ones_like(equations.diagonal), equations.diagonal)
    solution = direction = xp.zeros_like(rhs * inverse)
    size = xp.zeros_like(enough)
    while True:
        scaled, before = residual * inverse, size
        size = left = _column_dots(residual, scaled)
        yield solution, left
        if equations.precondition is not None:
            scaled = equations.precondition(residual)
            size = _column_dots(residual, scaled)
        direction = scaled + divide_or_zero(size, before) * direction
        moved = equations.multiply(direction)
        length = xp.where(left > enough, divide_or_zero(size, _column_dots(direction, moved)), 0.0)
        solution, residual = solution + length * direction, residual - length * moved


def _converged(equations: Equations, rhs: Array, enough: Array) -> Array:
    for solution, left in itertools.islice(_conjugate_gradients(equations, rhs, enough), _MOST_STEPS):
        if known_to_hold(~(left > enough)):
            return solution
    raise ValueError(
        f"the projection on fixed_effects did not converge in {_MOST_STEPS:,} steps, because their levels are "
        "very poorly connected or the weights very unequal: pass float64, or drop a factor"
    )


def _converged_quickly(equations: Equations, rhs: Any, enough: Any) -> Any:
    """Return the solution on the host, or None as soon as the steps gain too little."""
    steps = _conjugate_gradients(equations, rhs, enough)
    solution, left = next(steps)
    on_course = left / _QUICK_GAIN
    while (left > enough).any():
        (solution, left), on_course = next(steps), on_course * _QUICK_GAIN
        if (left > np.maximum(on_course, enough)).any():
            return None
    return solution


class Schur(Protocol):
    def inverse_root(self) -> Array:
        """Return B, (..., L, r), with BB' a generalised inverse of S."""

    def iterate(self, rhs: Array, enough: Array) -> Array:
        """Solve by conjugate gradients."""

    def row_forms(self) -> Array:
        """Return zᵢ'S⁺zᵢ, (..., n), for the rows z of D₂ less their group's mean."""


def schur_complement(largest: Dummies, others: Dummies, within: Callable[[Array], Array]) -> Schur:
    """`within` removes the largest factor from some columns."""
    weights, codes = largest.weights, largest.factors[0].codes
    has_plain_weights = weights is None or (
        weights.ndim == 2 and has_values(weights) and is_on_host(weights) and not may_carry_gradient(weights)
    )
    if is_numpy(codes) and has_values(codes) and has_plain_weights:
        return _SparseSchur(largest, others)
    return SchurByPasses(largest, others, within)


class SchurByPasses:
    def __init__(self, largest: Dummies, others: Dummies, within: Callable[[Array], Array]) -> None:
        self._largest, self._others, self._within = largest, others, within
        self._root: tuple[Array, Array] | None = None

    def _column_tiles(self, matrix: Array) -> list[Array]:
        elements = math.prod(batch_shape(matrix, self._others.weights)) * self._others.codes[0].shape[0]
        return [matrix[..., tile] for tile in blocks(matrix.shape[-1], tiling.items_per_tile(elements, 8))]

    def _multiply(self, coef: Array) -> Array:
        return self._others.sums(self._within(self._others.times(coef)))

    def root_and_rank(self) -> tuple[Array, Array]:
        if self._root is None:
            tiles = self._column_tiles(eye(self._others.size, self._others.like))
            self._root = inverse_root_of(join([self._multiply(tile) for tile in tiles], axis=-1), self._others.totals())
        return self._root

    def inverse_root(self) -> Array:
        return self.root_and_rank()[0]

    def iterate(self, rhs: Array, enough: Array) -> Array:
        largest, xp, parts = self._largest, namespace(rhs), []
        group_weights = largest.times(largest.totals())
        for factor in self._others.factors:
            cells = Dummies([cross(rhs, [largest.factors[0], factor])], largest.weights, rhs)
            outside = 1 - divide_or_zero(cells.times(cells.totals()), group_weights)
            outside = xp.where(outside > tolerances.dependent_levels(epsilon(rhs)), outside, 0.0)
            parts.append(group_sums(Scores(outside, largest.weights), factor))
        return _converged(Equations(self._multiply, join(parts, axis=-2)), rhs, enough)

    def row_forms(self) -> Array:
        tiles = self._column_tiles(self.inverse_root())
        return combine_pairwise(squared_norms(self._within(self._others.times(tile))) for tile in tiles)


class _SparseSchur:
    """Only matrices with a row for each level cross to the device, and `row_forms`. All is in float64."""

    def __init__(self, largest: Dummies, others: Dummies) -> None:
        self._like, (self._groups, size, _) = largest.like, largest.factors[0]
        self._levels = [factor.codes + start for factor, start in zip(others.factors, others.edges, strict=False)]
        self._weights = None if largest.weights is None else read(largest.weights)[:, 0].astype(np.float64)
        self._size, self._others = others.size, others
        totals = np.bincount(self._groups, self._weights, size).astype(np.float64)
        self._scale = divide_or_zero(np.ones(size), np.sqrt(totals))[:, None]
        tables = [self._table(largest.factors[0], factor) for factor in others.factors]
        if all(map(is_numpy, tables)):
            self._links: Any = np.hstack(tables) * self._scale
        else:
            self._links = scipy.sparse.hstack([scipy.sparse.csr_array(table) for table in tables], format="csr")
            self._links.data *= np.repeat(self._scale[:, 0], np.diff(self._links.indptr))
        """diag(Σw)^−½·C."""

    def _table(self, a: Groups, b: Groups) -> Any:
        """Return the weights of two factors' cells: dense where that is no larger than the data."""
        if a.size * b.size <= 2 * len(a.codes):
            cells = np.bincount(a.codes * b.size + b.codes, self._weights, a.size * b.size)
            return cells.reshape(a.size, b.size).astype(np.float64, copy=False)
        weights = np.ones(len(a.codes)) if self._weights is None else self._weights
        return scipy.sparse.csr_array((weights, (a.codes, b.codes)), (a.size, b.size))

    @functools.cached_property
    def _own(self) -> Any:
        """D₂'WD₂."""
        factors = self._others.factors
        parts: list[list[Any]] = [[None] * len(factors) for _ in factors]
        for i, a in enumerate(factors):
            parts[i][i] = scipy.sparse.diags_array(np.bincount(a.codes, self._weights, a.size).astype(np.float64))
            for j, b in enumerate(factors[:i]):
                parts[i][j] = scipy.sparse.csr_array(self._table(a, b))
                parts[j][i] = parts[i][j].T
        return scipy.sparse.block_array(parts, format="csr")

    @functools.cached_property
    def _formed(self) -> Any:
        return self._own - scipy.sparse.csr_array(self._links.T @ self._links)

    @functools.cached_property
    def _root(self) -> Any:
        """A pivoted Cholesky factor picks independent levels, in a tenth of the time that eigenvalues take."""
        scale = divide_or_zero(np.ones(self._size), np.sqrt(self._own.diagonal()))
        scaled = (self._formed * scale * scale[:, None]).toarray(order="F")
        tolerance = tolerances.dependent_levels(epsilon(scaled))
        if not scaled.diagonal().max() > tolerance:  # also for NaN, which the weights' own checks will name
            return np.zeros((self._size, 1))
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=tolerance, overwrite_a=True)
        root = np.zeros((self._size, rank))
        root[pivots[:rank] - 1] = np.triu(scipy.linalg.lapack.dtrtri(factor[:rank, :rank], overwrite_c=True)[0])
        root *= scale[:, None]
        return root

    def inverse_root(self) -> Array:
        return constant(self._root, self._like)

    def _multiply(self, coef: Any) -> Any:
        return self._own @ coef - self._links.T @ (self._links @ coef)

    @functools.cached_property
    def _is_cheap_to_form(self) -> bool:
        """Whether S is sure to fit in memory that is linear in n."""
        entries = self._size**2 if is_numpy(self._links) else np.square(np.diff(self._links.indptr), dtype=float).sum()
        return bool(min(entries, self._size**2) <= 32 * len(self._groups))

    def iterate(self, rhs: Array, enough: Array) -> Array:
        own = self._own.diagonal()
        diagonal = own - np.asarray((self._links * self._links).sum(axis=0)).ravel()
        diagonal[diagonal <= tolerances.dependent_levels(epsilon(own)) * own] = 0
        shape = (self._size, *rhs.shape[:-2], rhs.shape[-1])
        columns, bounds = (
            np.moveaxis(read(a), -2, 0).reshape(a.shape[-2], -1).astype(np.float64) for a in (rhs, enough)
        )
        equations = Equations(self._multiply, diagonal[:, None])
        solution = _converged_quickly(equations, columns, bounds)
        if solution is None:
            if self._is_cheap_to_form:
                equations = equations._replace(multiply=self._formed.dot)
                if not is_single(rhs):  # an accurate inverse would amplify its rounding errors in the null space
                    equations = equations._replace(precondition=_narrow_inverse(self._formed, diagonal))
            solution = _converged(equations, columns, bounds)
        return constant(np.moveaxis(solution.reshape(shape), 0, -2), rhs)

    def row_forms(self) -> Array:
        """Expand zᵢ'Azᵢ, which takes A times each group's mean of D₂, a tile of groups at a time."""
        inverse, means = self._root @ self._root.T, self._links * self._scale
        forms: Any = sum(np.take(inverse, a * self._size + b) for a in self._levels for b in self._levels)
        tiles = blocks(means.shape[0], tiling.items_per_tile(self._size, 4))
        means, order = (
            means if is_numpy(means) else means.tocsr(),
            None if len(tiles) == 1 else np.argsort(self._groups),
        )
        for tile in tiles:
            rows = (
                slice(None)
                if order is None
                else order[slice(*np.searchsorted(self._groups, [tile.start, tile.stop], sorter=order))]
            )
            products, groups = means[tile] @ inverse, self._groups[rows] - tile.start
            forms[rows] += np.asarray((means[tile] * products).sum(axis=1)).ravel()[groups]
            for levels in self._levels:
                forms[rows] -= 2 * np.take(products, groups * self._size + levels[rows])
        return constant(np.maximum(forms, 0), self._like)


def _narrow_inverse(schur: Any, diagonal: Any) -> Callable[[Any], Any] | None:
    """Return nearly S⁺ as a function, if the levels have an order in which a factor of S has few entries.

    Poorly connected levels mostly do: they form chains. Levels that meet very many others, as years do, go last.
    """
    is_hub = np.diff(schur.indptr) > 10 * math.sqrt(len(diagonal))
    chained, hubs = np.flatnonzero(~is_hub & (diagonal > 0)), np.flatnonzero(is_hub & (diagonal > 0))
    if not len(chained):
        return None
    order = np.r_[chained[scipy.sparse.csgraph.reverse_cuthill_mckee(schur[chained][:, chained], True)], hubs]
    matrix = (schur[order][:, order] + scipy.sparse.diags_array(tolerances.LEVEL_RIDGE * diagonal[order])).tocsc()
    envelope = np.arange(1, len(order) + 1) - np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    if envelope.sum() > _MOST_FILL * matrix.nnz:
        return None
    factor = scipy.sparse.linalg.splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(residual: Any) -> Any:
        result = np.zeros_like(residual)
        result[order] = factor.solve(residual[order])
        return result

    return solve
