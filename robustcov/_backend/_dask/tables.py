"""Tables with a row for each level of the largest factor. They are held in shards, each a range of its codes."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..groups import code_on_host
from ..ops import add
from .graph import Graph, Task, runs_of

_MOST_SHARDS = 8
"""A task that looks up rows depends on every shard."""


class Table(NamedTuple):
    codes: Any
    """Those of its levels, ascending."""
    totals: Any
    """The weight of each."""
    rows: Any
    """A dense or a sparse matrix."""

    def between(self, first: int, end: int) -> "Table":
        part = slice(*np.searchsorted(self.codes, [first, end]))
        return Table(*(field[part].copy() for field in self))  # a view would keep the whole table in memory

    def means(self) -> Any:
        """Return the rows over their totals; zero for a level with no weight."""
        inverse = 1 / np.where(self.totals == 0, np.inf, self.totals)
        return (
            (self.rows * inverse[:, None]).tocsr() if scipy.sparse.issparse(self.rows) else self.rows * inverse[:, None]
        )


def distinct_codes(codes: Any) -> tuple[Any, Any]:
    """Return the distinct codes in ascending order, and the place of each row's code among those."""
    places, size, _ = code_on_host(codes)
    distinct = np.empty(size, codes.dtype)
    distinct[places] = codes
    return distinct, places


def summing_matrix(places: Any, size: int, weights: Any) -> Any:
    """Return the sparse matrix that adds weighted rows to their places."""
    return scipy.sparse.csc_array((weights, places, np.arange(len(places) + 1)), (size, len(places)))


def _narrowed(rows: Any) -> Any:
    """Store a sparse table's entries as bytes if they are small counts, as a panel's mostly are."""
    if not scipy.sparse.issparse(rows):
        return rows
    rows = rows.tocsr()
    counts, index = rows.data.astype(np.uint8), np.int32 if rows.nnz < 2**31 else np.int64
    values = counts if (counts == rows.data).all() else rows.data
    return scipy.sparse.csr_array((values, rows.indices.astype(index), rows.indptr.astype(index)), rows.shape)


def summed(codes: Any, weights: Any, rows: Any) -> Table:
    """Return the table of weighted sums of some rows by their codes."""
    distinct, places = distinct_codes(codes)
    sums = summing_matrix(places, len(distinct), weights) @ rows
    return Table(distinct, np.bincount(places, weights, len(distinct)), _narrowed(sums))


def _stacked(matrices: Sequence[Any]) -> Any:
    if len(matrices) == 1:
        return matrices[0]
    return scipy.sparse.vstack(matrices, "csr") if scipy.sparse.issparse(matrices[0]) else np.concatenate(matrices)


def _merged(*tables: Table) -> Table:
    codes, totals, rows = map(_stacked, zip(*([t for t in tables if len(t.codes)] or tables[:1]), strict=True))
    if (codes[1:] > codes[:-1]).all():  # as it mostly is where the data are sorted by this factor
        return Table(codes, totals, rows)
    distinct, places = distinct_codes(codes)
    adder = summing_matrix(places, len(distinct), np.ones(len(codes)))
    return Table(distinct, adder @ totals, _narrowed(adder.tocsr() @ rows))


def _split(count: int, size: int, *results: tuple[Table, Any]) -> list[Any]:
    tables, others = zip(*results, strict=True)
    whole, edges = _merged(*tables), [size * shard // count for shard in range(count + 1)]
    return [*itertools.starmap(whole.between, itertools.pairwise(edges)), _added(*others)]


def _added(*parts: Any) -> Any:
    return functools.reduce(add, parts)


def added_up(graph: Graph, tasks: list[Task]) -> Task:
    return graph.fold(_added, tasks)


def in_shards(graph: Graph, results: list[Task], size: Task) -> tuple[list[Task], Task]:
    """Add up the chunks' pairs of a table, for `size` levels, and of sums that are small enough for one task."""
    runs = runs_of(results)
    count = min(len(runs), _MOST_SHARDS)
    pieces = [graph.add(_split, count, size, *run) for run in runs]
    *shards, others = ([graph.add(operator.getitem, own, at) for own in pieces] for at in range(count + 1))
    return [graph.fold(_merged, parts) for parts in shards], added_up(graph, others)


def look_up(shards: Sequence[Table], codes: Any) -> tuple[Table, Any]:
    """Return the table of the levels among some codes, and the place of each code in it."""
    distinct, places = distinct_codes(codes)
    parts = []
    for shard in shards:
        if len(shard.codes) and shard.codes[0] <= distinct[-1] and distinct[0] <= shard.codes[-1]:
            own = distinct[slice(*np.searchsorted(distinct, [shard.codes[0], shard.codes[-1] + 1]))] - shard.codes[0]
            parts.append((shard.totals[own], shard.rows[own]))
    return Table(distinct, *map(_stacked, zip(*parts, strict=True))), places
