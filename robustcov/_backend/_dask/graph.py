"""Passes over the rows as Dask graphs. Every task gets NumPy chunks, and runs the estimators' own code."""

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from ..arrays import Array
from ..libraries import is_dask
from ..ops import blocks
from ..threads import as_worker
from .source import Key, Source, Subgraph

_FAN_IN = 8
"""The results that one task merges."""

_FEWEST_RUNS, _LONGEST_RUN = 32, 8
"""Runs of chunks are merged before they are split into shards, which saves tasks. Each is a small part of the data."""


def _run(function: Callable[..., Any], arguments: list[Any], slots: list[int], subgraph: Subgraph, *inputs: Any) -> Any:
    filled = list(arguments)
    for slot, value in zip(slots, subgraph.evaluate(inputs), strict=True):
        filled[slot] = value
    with np.errstate(all="ignore"), as_worker():
        return function(*filled)


def row_chunks(array: Array) -> tuple[int, ...]:
    """Return the numbers of rows in the chunks that have any."""
    return tuple(size for size in array.chunks[-2] if size)


class Task:
    """The result of a task, as an argument of another."""

    def __init__(self, key: Key) -> None:
        self.key = key


def runs_of(tasks: list[Task]) -> list[list[Task]]:
    return [tasks[run] for run in blocks(len(tasks), min(max(len(tasks) // _FEWEST_RUNS, 2), _LONGEST_RUN))]


class Graph:
    """One layer of tasks over some Dask arrays, and over the tasks of an earlier layer.

    Layers with the same job, the same inputs and the same earlier layer get the same keys, so that several calls in one
    computation share their tasks. A layer without a job shares none.
    """

    def __init__(self, job: str | None = None, *inputs: Any, after: "Graph | None" = None) -> None:
        token = uuid.uuid4().hex if job is None else tokenize(after and after._name, *inputs)
        self._name: str = f"robustcov-{job or 'pass'}-{token}"
        self._earlier: list[HighLevelGraph] = [] if after is None else [after._with_own_layer()]
        self._tasks: dict[Key, Any] = {}
        self._arrays: list[Array] = []
        self._source: Source | None = None
        self._needed: set[Key] = set()

    def add(self, function: Callable[..., Any], *arguments: Any) -> Task:
        slots = [i for i, argument in enumerate(arguments) if isinstance(argument, Task)]
        fixed = [None if isinstance(argument, Task) else argument for argument in arguments]
        key, wanted = (self._name, len(self._tasks)), [arguments[i].key for i in slots]
        subgraph = Subgraph({}, wanted, wanted) if self._source is None else self._source.subgraph(wanted)
        self._tasks[key] = (functools.partial(_run, function, fixed, slots, subgraph), *subgraph.inputs)
        self._needed.update(subgraph.inputs)
        return Task(key)

    def one_piece(self, value: Any) -> Any:
        """Return a small array as one task, and anything else as it is."""
        if not is_dask(value):
            return value
        value = value.rechunk(value.shape) if value.npartitions > 1 else value
        self._arrays.append(value)
        return Task((value.name, *[0] * value.ndim))

    def fresh_chunks(self, tall: Sequence[Array]) -> list[tuple[Task | None, ...]]:
        """Like `chunks`, but each task that takes one computes it from its source."""
        chunks = self.chunks(tall)
        if len(chunks) > 1:
            self._source = Source(self._merged(), [[task.key for task in chunk if task] for chunk in chunks])
        return chunks

    def chunks(self, tall: Sequence[Array]) -> list[tuple[Task | None, ...]]:
        """Return, for each row chunk of the first array, the same rows of all. 1-D arrays are labels."""
        sizes = row_chunks(tall[0])
        columns: list[list[Task | None]] = []
        for array in tall:
            if array is None:
                columns.append([None] * len(sizes))
                continue
            axis = max(array.ndim - 2, 0)
            layout = tuple(sizes if i == axis else (length,) for i, length in enumerate(array.shape))
            array = array.rechunk(layout) if is_dask(array) else da.from_array(array, chunks=layout, name=False)
            self._arrays.append(array)
            keys = [(array.name, *(j if i == axis else 0 for i in range(array.ndim))) for j in range(len(sizes))]
            columns.append([Task(key) for key in keys])
        return list(zip(*columns, strict=True))

    def fold(self, merge: Callable[..., Any], tasks: list[Task]) -> Task:
        """Merge neighbouring results, several at a time, until one is left."""
        while len(tasks) > 1:
            tasks = [self.add(merge, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        return tasks[0]

    def small(self, task: Task, template: Any) -> Any:
        """Return a task's result as Dask arrays that are shaped like the template: an array, or a tuple of them."""
        if isinstance(template, tuple):
            # Add every task before the first array is made, so that all arrays hold the same layer.
            parts = [self.add(operator.getitem, task, i) for i in range(len(template))]
            return tuple(map(self.small, parts, template))
        return self._array([task], [(size,) for size in template.shape], template.dtype)

    def tall(self, tasks: list[Task], sizes: tuple[int, ...], template: Any) -> Array:
        chunks = [(size,) for size in template.shape]
        return self._array(tasks, [*chunks[:-2], sizes, chunks[-1]], template.dtype)

    def _merged(self) -> HighLevelGraph:
        return HighLevelGraph.merge(*self._earlier, *[array.dask for array in self._arrays])

    def _with_own_layer(self) -> HighLevelGraph:
        graph = self._merged()
        used = {layer for layer, tasks in graph.layers.items() if not self._needed.isdisjoint(tasks.get_output_keys())}
        return HighLevelGraph(
            {**graph.layers, self._name: self._tasks}, {**graph.dependencies, self._name: used - {self._name}}
        )

    def _array(self, tasks: list[Task], chunks: list[tuple[int, ...]], dtype: Any) -> Array:
        name, graph = f"robustcov-result-{tokenize(tasks[0].key)}", self._with_own_layer()
        places = np.ndindex(*map(len, chunks))
        result = {(name, *place): (np.asarray, task.key) for place, task in zip(places, tasks, strict=True)}
        graph = HighLevelGraph({**graph.layers, name: result}, {**graph.dependencies, name: {self._name}})
        return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def numpy_like(value: Any) -> Any:
    """Return a NumPy array with a Dask array's type and shape."""
    return np.ones(value.shape, value.dtype) if is_dask(value) else value


def _one_row_like(value: Any) -> Any:
    return np.ones((*value.shape[:-2], 1, value.shape[-1]), value.dtype) if is_dask(value) else value


def _template(function: Callable[..., Any], tall: Sequence[Array], small: Sequence[Any]) -> Any:
    with np.errstate(all="ignore"):
        return function([_one_row_like(a) for a in tall], [numpy_like(a) for a in small])


def apply(function: Callable[..., Any], small: Sequence[Any], template: Any = None) -> Any:
    """Run a function of small arrays as one task."""
    if template is None:
        template = _template(lambda _, values: function(*values), [], small)
    graph = Graph()
    return graph.small(graph.add(function, *map(graph.one_piece, small)), template)


def _task_per_chunk(
    graph: Graph, function: Callable[..., Any], chunks: list[tuple[Task | None, ...]], small: Sequence[Any]
) -> list[Task]:
    def call(count: int, *values: Any) -> Any:
        return function(values[:count], values[count:])

    constants = [graph.one_piece(a) for a in small]
    return [graph.add(call, len(chunk), *chunk, *constants) for chunk in chunks]


def reduce(
    function: Callable[..., Any],
    tall: Sequence[Array],
    small: Sequence[Any],
    merge: Callable[[Any, Any], Any],
    job: str | None = None,
) -> Any:
    """`job` names a function and a merge that are the same in every call, so that calls can share the pass."""
    graph = Graph(job, *tall, *small)
    parts = _task_per_chunk(graph, function, graph.fresh_chunks(tall), small)
    return graph.small(graph.fold(lambda *some: functools.reduce(merge, some), parts), _template(function, tall, small))


def map_chunks(function: Callable[..., Any], tall: Sequence[Array], small: Sequence[Any]) -> Array:
    """The tasks stay apart from their source, so that a later pass over both reads it once."""
    graph = Graph()
    parts = _task_per_chunk(graph, function, graph.chunks(tall), small)
    return graph.tall(parts, row_chunks(tall[0]), _template(function, tall, small))


def present_rows(weights: Any) -> Any:
    """Return the index of a chunk's rows whose weight, a column or None, is not zero."""
    if weights is None or (weights != 0).all():
        return slice(None)
    present = (weights != 0).reshape(-1, weights.shape[-2])
    if (present != present[0]).any():
        raise ValueError("weights is zero in different rows of different batch members: with Dask, call once for each")
    return present[0]
