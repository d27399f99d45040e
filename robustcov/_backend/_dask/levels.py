"""Fixed effects over Dask chunks: which rows count, and how many parameters the factors have."""

import itertools
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse.csgraph

from ..arrays import Array
from ..groups import Groups
from ..libraries import is_dask
from ..ops import column
from . import coding
from .graph import Graph, row_chunks
from .projection import ChunkedProjection, CodedLabels, Equations
from .tables import distinct_codes

Nesting = tuple[Any, ...] | None
"""The codes of a factor's levels, then the labels of the cluster that each lies in. None if it is not nested."""


def _nesting(codes: Any, *keys: Any) -> Nesting:
    distinct, places = distinct_codes(codes)
    example = np.empty(len(distinct), np.intp)
    example[places] = np.arange(len(places))
    clusters = [key[example] for key in keys]
    is_nested = all((own[places] == key).all() for own, key in zip(clusters, keys, strict=True))
    return (distinct, *clusters) if is_nested else None


def _nesting_in_chunk(found: coding.Coding, present: Any, *columns: Any) -> list[Nesting]:
    labels, keys, rows = columns[: len(found.order)], columns[len(found.order) :], present[:, 0]
    return [_nesting(codes[rows], *(key[rows] for key in keys)) for codes in found.codes(labels)]


def _merged_nestings(*parts: list[Nesting]) -> list[Nesting]:
    return [
        _nesting(*map(np.concatenate, zip(*own, strict=True))) if all(own) else None for own in zip(*parts, strict=True)
    ]


def _components(links: Any) -> int:
    return int(scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(links), directed=False)[0])


def _rank(
    found: coding.Coding, remaining: list[Any], equations: Equations, dtype: Any, *nestings: list[Nesting]
) -> Any:
    """Count the parameters of the factors that are nested in none of the ways of clustering, as it is done in memory.

    The largest has one for each level. Each other has its levels less the connected components that it forms with a
    larger one. If no factor counts, the constant still does.
    """
    counted = [i for i in range(len(remaining)) if not any(of_way[i] for of_way in nestings)]
    spans = [None, *itertools.starmap(slice, itertools.pairwise(found.edges))]

    def added(larger: int, factor: int) -> int:
        span = spans[factor]
        cells = equations.of_dummies[spans[larger], span] if larger else None
        return len(remaining[factor]) - _components(
            equations.of_means[span, span] if cells is None else cells.T @ cells
        )

    total = np.count_nonzero(remaining[counted[0]]) if counted else 1
    further = [min(added(larger, factor) for larger in counted[:at]) for at, factor in enumerate(counted) if at]
    return np.asarray(total + sum(further), dtype)


def _in_chunks(values: Array, sizes: tuple[int, ...]) -> Array:
    """Give a vector the rows' chunks, and Dask keys that are the same in every call."""
    if values is None:
        return None
    vector = values[(0,) * (values.ndim - 1)] if values.ndim > 1 else values  # its batch axes have length one
    return (vector if is_dask(vector) else da.from_array(vector, (sizes,))).rechunk((sizes,))


class ChunkedLevels:
    """It stands in for `Levels` of `_design/levels.py`, with the methods that the estimators on Dask arrays use."""

    factors: Sequence[Groups] = ()

    def __init__(self, like: Array, labels: Sequence[Array], weights: Array, frequencies: Array, eps: float) -> None:
        sizes, self._dtype, self._eps = row_chunks(like), like.dtype, eps
        labels = [_in_chunks(own, sizes) for own in labels]
        weights, frequencies = (column(_in_chunks(own, sizes)) for own in (weights, frequencies))
        rows = column(da.empty(sum(sizes), chunks=(sizes,), dtype=bool))  # it only says how they are cut

        graph = Graph("levels", *labels)
        found = [graph.add(coding.levels_of_chunk, *chunk[1:]) for chunk in graph.fresh_chunks([rows, *labels])]
        coded = graph.add(coding.to_coding, graph.fold(coding.merged_levels, found))
        size = graph.add(lambda own: len(own.levels[0]), coded)

        graph = Graph("singletons", weights, frequencies, after=graph)
        chunks = graph.fresh_chunks([rows, weights, frequencies, *labels])
        tallies = [graph.add(coding.tallies_of_chunk, coded, *chunk[1:]) for chunk in chunks]
        self._remaining = graph.add(coding.remaining_levels, graph.fold(coding.merged_tallies, tallies))
        self._coded_labels = CodedLabels(labels, graph, coded, size)

        graph = Graph("present", after=graph)
        chunks = graph.chunks([rows, weights, *labels])
        parts = [graph.add(coding.present_in_chunk, coded, self._remaining, *chunk[1:]) for chunk in chunks]
        self.present = graph.tall(parts, sizes, rows)[..., 0]
        self._projection: ChunkedProjection | None = None

    def projection(self, weights: Array) -> ChunkedProjection:
        self._projection = ChunkedProjection(self._coded_labels, _in_chunks(weights, self.present.chunks[0]), self._eps)
        return self._projection

    def total_rank(self) -> Array:
        return self.rank_outside((), None)

    def rank_outside(self, clusters: Sequence[Groups], rank: Array) -> Array:
        """Count the parameters of the factors that are nested in none of the clusters. It needs no known `rank`."""
        assert self._projection is not None  # its equations show which levels are connected
        projection, (labels, _, coded, _) = self._projection, self._coded_labels
        layers, nestings = [projection.graph], []
        for way in clusters:
            layers.append(graph := Graph(after=layers[-1]))
            keys = way.codes if isinstance(way.codes, tuple) else [way.codes]
            chunks = graph.fresh_chunks([column(self.present), *labels, *keys])
            nestings.append(
                graph.fold(_merged_nestings, [graph.add(_nesting_in_chunk, coded, *chunk) for chunk in chunks])
            )
        graph = Graph(after=layers[-1])
        found = graph.add(_rank, coded, self._remaining, projection.equations, self._dtype, *nestings)
        return graph.small(found, np.empty((), self._dtype))
