"""Reading a chunk again inside the task that needs it, so that no chunk waits in memory between two passes.

`dask.graph_manipulation.bind` would do, but it loses the dependencies of some layers, such as those of slices.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from dask.core import get, get_dependencies, istask, toposort
from dask.highlevelgraph import HighLevelGraph

Key = Any
_SHARED = -1


def _identity(value: Any) -> Any:
    return value


class Subgraph(NamedTuple):
    """The tasks that make some keys, from the values of others."""

    tasks: dict[Key, Any]
    inputs: list[Key]
    outputs: list[Key]

    def evaluate(self, values: Sequence[Any]) -> Sequence[Any]:
        if not self.tasks:
            return [values[self.inputs.index(key)] for key in self.outputs]
        given = {key: (functools.partial(_identity, value),) for key, value in zip(self.inputs, values, strict=True)}
        return get(self.tasks | given, self.outputs)


class Source:
    """The tasks behind some arrays' row chunks. One that serves several chunks, or holds data, is never repeated."""

    def __init__(self, graph: HighLevelGraph, chunks: Sequence[Iterable[Key]]) -> None:
        self._tasks = dict(graph)
        self._needs = {key: get_dependencies(self._tasks, key) for key in self._tasks}
        # A future stands for data, and an annotation may say where its task must run.
        fixed = {key for key, needs in self._needs.items() if key in needs or not needs <= self._tasks.keys()}
        fixed.update(key for layer in graph.layers.values() if layer.annotations for key in layer)
        fixed.update(key for key, task in self._tasks.items() if not (istask(task) or self._needs[key]))
        owners = {key: chunk for chunk, keys in enumerate(chunks) for key in keys}
        self._repeatable: set[Key] = set()
        inner: dict[Key, Any] = {key: set() if key in fixed else needs for key, needs in self._needs.items()}
        for key in reversed(toposort(self._tasks, inner)):
            if (owner := owners.get(key, _SHARED)) != _SHARED and key not in fixed:
                self._repeatable.add(key)
                for needed in self._needs[key]:
                    owners[needed] = owner if owners.get(needed, owner) == owner else _SHARED

    def subgraph(self, outputs: list[Key]) -> Subgraph:
        tasks, waiting = {}, list(outputs)
        inputs: dict[Key, None] = {}
        while waiting:
            key = waiting.pop()
            if key not in self._repeatable:
                inputs[key] = None
            elif key not in tasks:
                tasks[key] = self._tasks[key]
                waiting += self._needs[key]
        return Subgraph(tasks, list(inputs), outputs)
