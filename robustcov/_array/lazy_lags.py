"""Lag sums over Dask chunks. Each chunk passes on only the rows that later ones can reach."""

from typing import Any, NamedTuple

import numpy as np

from . import lags
from .backend import Array, is_dask
from .columns import Column, to_column
from .lazy import Graph, present_rows, row_chunks, stand_in
from .ops import batch_shape, column, transpose
from .rows import Scores, cut
from .timeline import REPEATED_TIME, steps_since


class _Clock(NamedTuple):
    """What a chunk needs to know of the rows before it."""

    rows: int = 0
    first: Any = None
    last: Any = None


class _Piece(NamedTuple):
    rows: Any
    positions: Any

    def part(self, chosen: slice) -> "_Piece":
        return _Piece(self.rows[..., chosen, :].copy(), self.positions[chosen].copy())


def in_time_order(scores: Scores, weights: Array, time: Column | None, step: Any) -> tuple[Scores, Any]:
    """Order the rows by times that are on the host. Lazy times must be ascending, which the tasks check."""
    times, weights = None if time is None else time.values, column(weights)
    if times is not None and not is_dask(times) and (times[1:] < times[:-1]).any():
        order = np.argsort(times)
        values, scale, weights = (cut(a, order) for a in (scores.values, scores.scale, weights))
        scores, times = Scores(values, scale, scores.basis), times[order]
    return scores, (weights, times, step)


def _summary(rows: int, weights: Any, times: Any) -> _Clock:
    present = present_rows(weights)
    count = rows if isinstance(present, slice) else int(present.sum())
    if times is None or not count:
        return _Clock(count)
    to_column("a chunk of time", times)  # raises on a missing time
    times = times[present]
    _check_ascending(times[:-1], times[1:])
    return _Clock(count, times[0], times[-1])


def _check_ascending(earlier: Any, later: Any) -> None:
    if np.any(later == earlier):
        raise ValueError(REPEATED_TIME)
    if np.any(later < earlier):
        raise ValueError("time is a Dask array that is not ascending: sort the rows, or pass time as a NumPy array")


def _advance(clock: _Clock, chunk: _Clock) -> _Clock:
    if not clock.rows or not chunk.rows:
        return clock if clock.rows else chunk
    if chunk.first is not None:
        _check_ascending(clock.last, chunk.first)
    return _Clock(clock.rows + chunk.rows, clock.first, chunk.last)


def _piece(values: Any, scale: Any, weights: Any, times: Any, basis: Any, after: _Clock, step: Any) -> _Piece:
    present = present_rows(weights)
    rows = Scores(values, scale, basis).rows()[..., present, :]
    if step is None or not rows.shape[-2]:
        return _Piece(rows, np.arange(after.rows - rows.shape[-2], after.rows))
    return _Piece(rows, steps_since(after.first, times[present], step))


def _within(piece: _Piece, weights: lags.LagWeights, parameter: Any) -> Any:
    if not len(piece.positions):
        return _between(piece, piece, weights, parameter)
    return lags.lag_sum(Scores(piece.rows), weights._replace(parameter=parameter), piece.positions)


def _between(early: _Piece, late: _Piece, weights: lags.LagWeights, parameter: Any) -> Any:
    one_way = lags.cross_sum(*early, *late, weights._replace(parameter=parameter))
    return one_way + transpose(one_way)


def _tail(reach: int, *pieces: _Piece) -> _Piece:
    ends = [piece.part(slice(max(len(piece.positions) - reach, 0), None)) for piece in pieces]
    joined = _Piece(np.concatenate([p.rows for p in ends], axis=-2), np.concatenate([p.positions for p in ends]))
    return joined.part(slice(max(len(joined.positions) - reach, 0), None))


def lag_sum(scores: Scores, lag_weights: lags.LagWeights, weights: Array, times: Any, step: Any) -> Array:
    """With weights of unlimited reach, every pair of chunks has a task."""
    graph, reach = Graph(), lag_weights.reach
    basis, rule = (
        graph.whole(scores.basis),
        (lag_weights._replace(parameter=None), graph.whole(lag_weights.parameter)),
    )
    sizes = row_chunks(scores.values)
    clock: Any = _Clock()
    earlier: list[Any] = []
    terms = []
    for size, chunk in zip(sizes, graph.chunks([scores.values, scores.scale, weights, times]), strict=True):
        clock = graph.add(_advance, clock, graph.add(_summary, size, *chunk[2:]))
        piece = graph.add(_piece, *chunk, basis, clock, step)
        head = piece if reach is None else graph.add(_Piece.part, piece, slice(reach))
        terms += [
            graph.add(_within, piece, *rule),
            *(graph.add(_between, early, head, *rule) for early in earlier),
        ]
        if reach is None:
            earlier.append(piece)
        else:
            earlier = [graph.add(_tail, reach, *earlier, graph.add(_tail, reach, piece))]
    k, one_lag = scores.values.shape[-1], lag_weights._replace(parameter=stand_in(lag_weights.parameter))
    batch = batch_shape(*scores, one_lag.first(1, np.ones(1))[..., None])
    return graph.small(graph.fold(lambda *parts: sum(parts), terms), np.empty((*batch, k, k), scores.values.dtype))
