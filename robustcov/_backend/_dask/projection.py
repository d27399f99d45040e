"""The projection on fixed effects over Dask chunks. One pass finds the effects, and each later one subtracts them.

With D the dummies of the further factors and C the weights of their cells with the largest factor, the further effects
solve Sγ = D'Wv − C'·means, for S = D'WD − C'·diag(1/Σw)·C. The largest factor's are then its means of v − Dγ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import tiling, tolerances
from .._numpy import NUMPY
from ..arrays import DOUBLE_EPS, Array
from ..ops import blocks, column
from .coding import Coding
from .graph import Graph, Task, row_chunks
from .tables import Table, added_up, in_shards, look_up, summed, summing_matrix

_DENSE_SPEED = 30
"""How many times as many terms a dense product adds as a sparse one, in the same time."""


class CodedLabels(NamedTuple):
    """The labels of the factors, and the layer whose tasks give their `Coding` and the size of the largest."""

    labels: Sequence[Array]
    graph: Graph
    coding: Task
    size: Task


class Equations(NamedTuple):
    """The normal equations of the further effects, once the largest factor is removed."""

    of_dummies: Any
    """D'WD."""
    of_means: Any
    """C'·diag(1/Σw)·C."""
    root: Any
    """B, with BB' a generalised inverse of S."""
    leverage_error: float
    """A bound on the rounding error of a hat value."""


def _weights_of(weights: Any) -> Any:
    return weights[:, 0].astype(np.float64)


def _dummies(coding: Coding, codes: Sequence[Any]) -> Any:
    n, factors = len(codes[0]), len(codes) - 1
    levels = np.array(coding.further_codes(codes), np.intp).T.ravel()
    return scipy.sparse.csr_array((np.ones(n * factors), levels, np.arange(n + 1) * factors), (n, coding.edges[-1]))


def _cells_of_chunk(coding: Coding, weights: Any, *labels: Any) -> tuple[Table, Any]:
    codes, weights = coding.codes(labels), _weights_of(weights)
    dummies = _dummies(coding, codes)
    return summed(codes[0], weights, dummies), dummies.T @ (dummies * weights[:, None])


def _products_of_means(cells: Table) -> Any:
    (count, size), means = cells.rows.shape, cells.means()
    if count * size**2 > _DENSE_SPEED * np.square(np.diff(cells.rows.indptr), dtype=float).sum():
        return (cells.rows.T @ means).toarray()
    tiles = blocks(count, tiling.items_per_tile(size, 1 / 4))
    return sum(cells.rows[tile].astype(float).toarray().T @ means[tile].toarray() for tile in tiles)


def _equations(of_dummies: Any, of_means: Any) -> Equations:
    of_dummies = of_dummies.toarray()
    if not len(of_dummies):
        return Equations(of_dummies, of_means, np.zeros((0, 0)), 0.0)
    scale = 1 / np.sqrt(np.where(of_dummies.diagonal() == 0, np.inf, of_dummies.diagonal()))[:, None]
    values, vectors = NUMPY.eigh(scale * (of_dummies - of_means) * scale.T)
    is_kept = ~(values <= tolerances.dependent_levels(DOUBLE_EPS))
    root = vectors[:, is_kept] / np.sqrt(values[is_kept])
    error = tolerances.leverage_of_effects(DOUBLE_EPS) * np.square(root).sum(axis=1).max()
    return Equations(of_dummies, of_means, scale * root, float(error))


def _as_columns(values: Any) -> Any:
    """From (..., n, m) to one matrix with the columns of all batch members."""
    return np.moveaxis(values, -2, 0).reshape(values.shape[-2], -1)


def _sums_of_chunk(coding: Coding, values: Any, weights: Any, *labels: Any) -> tuple[Table, tuple[Any, Any]]:
    """Return the sums by the largest factor, and then those by the further ones with the sums of squares."""
    codes, weights = coding.codes(labels), _weights_of(weights)
    v, further = np.ascontiguousarray(_as_columns(values), np.float64), coding.edges[-1]
    sums = [summing_matrix(own, further, weights) @ v for own in coding.further_codes(codes)]
    squares = np.einsum("i,ij,ij->j", weights, v, v)
    return summed(codes[0], weights, v), (sum(sums, np.zeros((further, v.shape[1]))), squares)


def _explained_sums(cells: Table, sums: Table) -> Any:
    return cells.means().T @ sums.rows


def _further_effects(equations: Equations, sums: tuple[Any, Any], explained: Any) -> Any:
    by_level, _ = sums
    return equations.root @ (equations.root.T @ (by_level - explained))


def _largest_effects(cells: Table, sums: Table, further: Any) -> Table:
    return sums._replace(rows=sums._replace(rows=sums.rows - cells.rows @ further).means())


def _demeaned_chunk(coding: Coding, further: Any, n_shards: int, values: Any, *rest: Any) -> Any:
    shards, codes = rest[:n_shards], coding.codes(rest[n_shards:])
    v, levels, (found, places) = _as_columns(values), coding.further_codes(codes), look_up(shards, codes[0])
    result, step = np.empty(v.shape), NUMPY.block_rows([v], 8 * v.shape[1])
    effects = np.empty((step, v.shape[1]))  # a worker gives memory back at once, so a new array for each block is slow
    for block in blocks(len(v), step):
        rows = result[block]
        np.subtract(v[block], found.rows.take(places[block], 0, effects[: len(rows)], "clip"), out=rows)
        for own in levels:
            rows -= further.take(own[block], 0, effects[: len(rows)], "clip")
    result = result.astype(v.dtype, copy=False)
    return np.moveaxis(result.reshape(len(v), *values.shape[:-2], values.shape[-1]), 0, -2)


def _noise(eps: float, template: Any, sums: tuple[Any, Any]) -> Any:
    """Return the norm of each column at or below which what is left of it is rounding errors."""
    _, squares = sums
    part = tolerances.rounded_effects(eps) + tolerances.effects_in_one_step(DOUBLE_EPS)
    return (part * np.sqrt(squares)).reshape(template.shape).astype(template.dtype)


def _leverage_of_chunk(coding: Coding, equations: Equations, n_shards: int, weights: Any, *rest: Any) -> Any:
    shards, codes, root = rest[:n_shards], coding.codes(rest[n_shards:]), equations.root
    levels, forms = coding.further_codes(codes), np.empty(len(weights))
    for block in blocks(len(forms), tiling.items_per_tile(root.shape[1], 1 / 4)):
        cells, places = look_up(shards, codes[0][block])
        centred = sum((root[own[block]] for own in levels), -(cells.means() @ root)[places])
        forms[block] = 1 / np.where(cells.totals == 0, np.inf, cells.totals)[places] + NUMPY.squared_norms(centred)
    hat = forms[:, None] * weights
    # A row that alone links two sets of levels has the leverage one exactly.
    return np.where(1 - hat <= equations.leverage_error, 1.0, hat).astype(weights.dtype)


class ChunkedProjection:
    """`weights` are zero in the rows that do not count, and have the row chunks of the data. `eps` is the data's."""

    def __init__(self, coded: CodedLabels, weights: Array, eps: float) -> None:
        self._coded, self._weights, self._eps = coded, column(weights), eps
        graph = self.graph = Graph("cells", self._weights, after=coded.graph)
        chunks = graph.fresh_chunks([self._weights, *coded.labels])
        results = [graph.add(_cells_of_chunk, coded.coding, *chunk) for chunk in chunks]
        self._cells, of_dummies = in_shards(graph, results, coded.size)
        of_means = added_up(graph, [graph.add(_products_of_means, shard) for shard in self._cells])
        self.equations = graph.add(_equations, of_dummies, of_means)

    def _demean(self, values: Array) -> tuple[Array, Array]:
        labels, _, coding, size = self._coded
        if row_chunks(values) != row_chunks(self._weights):
            values = values.rechunk({values.ndim - 2: row_chunks(self._weights)})
        solving = Graph("effects", values, self._eps, after=self.graph)
        chunks = solving.fresh_chunks([values, self._weights, *labels])
        tables, sums = in_shards(solving, [solving.add(_sums_of_chunk, coding, *chunk) for chunk in chunks], size)
        shards = list(zip(self._cells, tables, strict=True))
        explained = added_up(solving, [solving.add(_explained_sums, *shard) for shard in shards])
        further = solving.add(_further_effects, self.equations, sums, explained)
        effects = [solving.add(_largest_effects, *shard, further) for shard in shards]
        template = np.empty((*values.shape[:-2], values.shape[-1]), values.dtype)
        noise = solving.small(solving.add(_noise, self._eps, template, sums), template)

        graph = Graph("demeaned", after=solving)
        parts = [
            graph.add(_demeaned_chunk, coding, further, len(effects), chunk, *effects, *own)
            for chunk, *own in graph.chunks([values, *labels])
        ]
        return graph.tall(parts, row_chunks(values), values), noise

    def demean_each(self, matrices: Sequence[Array]) -> list[tuple[Array, Array]]:
        """Each has its own tasks, which a fit and its covariance then share."""
        return [self._demean(values) for values in matrices]

    def hat(self) -> Array:
        graph, (labels, _, coding, _) = Graph("leverage", after=self.graph), self._coded
        parts = [
            graph.add(_leverage_of_chunk, coding, self.equations, len(self._cells), weights, *self._cells, *own)
            for weights, *own in graph.chunks([self._weights, *labels])
        ]
        return graph.tall(parts, row_chunks(self._weights), self._weights)[..., 0]
