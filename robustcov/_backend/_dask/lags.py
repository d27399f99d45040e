"""Lag sums over Dask chunks. Each chunk passes on only the rows that are within the longest lag of later ones."""

from typing import Any, NamedTuple

import numpy as np

from .._numpy import NUMPY
from ..arrays import Array
from ..lags import LagSum, Run
from ..libraries import is_dask
from ..ops import batch_shape, column, slice_rows, transpose
from ..rows import Scores, all_rows
from ..series import REPEATED_TIME, LagWeights, Series, TimeIndex, TimeScale
from .graph import Graph, numpy_like, present_rows, row_chunks
from .groups import refuse_missing


class ChunkedRows(NamedTuple):
    """Scores in time order, with the weights and times from which the tasks find their positions."""

    scores: Scores
    weights: Array
    times: Any
    scale: TimeScale | None

    @property
    def values(self) -> Array:
        return self.scores.values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scores.shape

    def block(self, rows: slice, /) -> Array:
        return self.scores.block(rows)


class _RowsBefore(NamedTuple):
    """What a chunk needs to know of the rows before it."""

    rows: int = 0
    first: Any = None
    last: Any = None


def series(scores: Scores, weights: Array, time_index: TimeIndex | None) -> Series:
    """Order the rows by times that are on the host. Lazy times must be ascending, which the tasks check."""
    times, weights = None if time_index is None else time_index.times, column(weights)
    if times is not None and not is_dask(times) and (times[1:] < times[:-1]).any():
        order = np.argsort(times)
        values, scale, weights = (slice_rows(a, order) for a in (scores.values, scores.scale, weights))
        scores, times = scores._replace(values=values, scale=scale), times[order]
    return Series(ChunkedRows(scores, weights, times, None if time_index is None else time_index.scale))


def _summary(rows: int, weights: Any, times: Any) -> _RowsBefore:
    present = present_rows(weights)
    count = rows if isinstance(present, slice) else int(present.sum())
    if times is None or not count:
        return _RowsBefore(count)
    refuse_missing("time", times)
    times = times[present]
    _check_ascending(times[:-1], times[1:])
    return _RowsBefore(count, times[0], times[-1])


def _check_ascending(earlier: Any, later: Any) -> None:
    if np.any(later == earlier):
        raise ValueError(REPEATED_TIME)
    if np.any(later < earlier):
        raise ValueError("time is a Dask array that is not ascending: sort the rows, or pass time as a NumPy array")


def _advance(before: _RowsBefore, chunk: _RowsBefore) -> _RowsBefore:
    if not before.rows or not chunk.rows:
        return before if before.rows else chunk
    if chunk.first is not None:
        _check_ascending(before.last, chunk.first)
    return _RowsBefore(before.rows + chunk.rows, before.first, chunk.last)


def _run(
    values: Any, scale: Any, weights: Any, times: Any, basis: Any, after: _RowsBefore, unit: TimeScale | None
) -> Run:
    present = present_rows(weights)
    rows = all_rows(Scores(values, scale, basis))[..., present, :]
    positions = unit.steps_since(after.first, times[present]) if unit is not None and rows.shape[-2] else None
    return Run(rows, np.arange(after.rows - rows.shape[-2], after.rows) if positions is None else positions)


def _within(run: Run, weights: LagWeights, parameter: Any) -> Any:
    if not len(run.positions):
        return _between(run, run, weights, parameter)
    return LagSum(NUMPY, weights._replace(parameter=parameter)).over(Scores(run.rows), run.positions)


def _between(early: Run, late: Run, weights: LagWeights, parameter: Any) -> Any:
    one_way = LagSum(NUMPY, weights._replace(parameter=parameter)).between(early, late)
    return one_way + transpose(one_way)


def _head(reach: int, run: Run) -> Run:
    """Copy the first rows, so that the chunk can be freed."""
    return Run(*(a.copy() for a in run.part(slice(reach))))


def _tail(reach: int, *runs: Run) -> Run:
    ends = [run.part(slice(max(len(run.positions) - reach, 0), None)) for run in runs]
    joined = Run(np.concatenate([end.rows for end in ends], axis=-2), np.concatenate([end.positions for end in ends]))
    return joined.part(slice(max(len(joined.positions) - reach, 0), None))


def lag_sum(rows: ChunkedRows, weights: LagWeights) -> Array:
    """With weights of unlimited reach, every pair of chunks has a task."""
    graph, scores, reach = Graph(), rows.scores, weights.reach
    basis = graph.one_piece(scores.basis)
    rule = weights._replace(parameter=None), graph.one_piece(weights.parameter)
    chunks = graph.fresh_chunks([scores.values, scores.scale, rows.weights, rows.times])
    rows_before: Any = _RowsBefore()
    earlier: list[Any] = []
    terms = []
    for size, chunk in zip(row_chunks(scores.values), chunks, strict=True):
        rows_before = graph.add(_advance, rows_before, graph.add(_summary, size, *chunk[2:]))
        run = graph.add(_run, *chunk, basis, rows_before, rows.scale)
        head = run if reach is None else graph.add(_head, reach, run)
        terms += [graph.add(_within, run, *rule), *(graph.add(_between, early, head, *rule) for early in earlier)]
        if reach is None:
            earlier.append(run)
        else:
            earlier = [graph.add(_tail, reach, *earlier, graph.add(_tail, reach, run))]
    k, one_lag = scores.shape[-1], weights._replace(parameter=numpy_like(weights.parameter))
    batch = batch_shape(*scores, one_lag.first(1, np.ones(1))[..., None])
    return graph.small(graph.fold(lambda *parts: sum(parts), terms), np.empty((*batch, k, k), scores.values.dtype))
