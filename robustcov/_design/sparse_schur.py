"""The Schur complement of `schur` as a sparse matrix, for labels and weights that are on the host."""

import functools
from typing import Any

import numpy as np
import scipy  # it loads its submodules at the first use

from .._backend import tolerances
from .._backend.arrays import Array, constant, epsilon, is_single
from .._backend.groups import Groups
from .._backend.kernels import read
from .._backend.ops import divide_or_zero
from .._backend.tiles import pass_tiles
from .dummies import Dummies
from .iteration import Equations, banded_inverse, solve, solve_if_converging_fast


class SparseSchur:
    """It works in float64. Only matrices with a row for each level, and `row_forms`, are sent to the device."""

    def __init__(self, largest: Dummies, others: Dummies) -> None:
        self._like, (self._groups, size, _) = largest.like, largest.factors[0]
        self._levels = [factor.codes + start for factor, start in zip(others.factors, others.edges, strict=False)]
        self._weights = None if largest.weights is None else read(largest.weights)[:, 0].astype(np.float64)
        self._size, self._others = others.size, others
        totals = np.bincount(self._groups, self._weights, size).astype(np.float64)
        self._scale = divide_or_zero(np.ones(size), np.sqrt(totals))[:, None]
        tables = [self._table(largest.factors[0], factor) for factor in others.factors]
        self._is_dense = not any(map(scipy.sparse.issparse, tables))
        if self._is_dense:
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
        entries = self._size**2 if self._is_dense else np.square(np.diff(self._links.indptr), dtype=float).sum()
        return bool(min(entries, self._size**2) <= 32 * len(self._groups))

    def iterate(self, rhs: Array, tolerance: Array) -> Array:
        own = self._own.diagonal()
        diagonal = own - np.asarray((self._links * self._links).sum(axis=0)).ravel()
        diagonal[diagonal <= tolerances.dependent_levels(epsilon(own)) * own] = 0
        shape = (self._size, *rhs.shape[:-2], rhs.shape[-1])
        columns, bounds = (
            np.moveaxis(read(a), -2, 0).reshape(a.shape[-2], -1).astype(np.float64) for a in (rhs, tolerance)
        )
        equations = Equations(self._multiply, diagonal[:, None])
        solution = solve_if_converging_fast(equations, columns, bounds)
        if solution is None:
            if self._is_cheap_to_form:
                equations = equations._replace(multiply=self._formed.dot)
                if not is_single(rhs):  # an accurate inverse would amplify its rounding errors in the null space
                    equations = equations._replace(precondition=banded_inverse(self._formed, diagonal))
            solution = solve(equations, columns, bounds)
        return constant(np.moveaxis(solution.reshape(shape), 0, -2), rhs)

    def row_forms(self) -> Array:
        """Expand zᵢ'Azᵢ, which takes A times each group's mean of D₂, a tile of groups at a time."""
        inverse, means = self._root @ self._root.T, self._links * self._scale
        forms: Any = sum(np.take(inverse, a * self._size + b) for a in self._levels for b in self._levels)
        tiles = pass_tiles(means.shape[0], 2 * self._size)
        means = means if self._is_dense else means.tocsr()
        order = None if len(tiles) == 1 else np.argsort(self._groups)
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
