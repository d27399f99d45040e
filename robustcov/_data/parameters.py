"""Parameters held in a dict, as torch.func and JAX's libraries hold them, as one vector."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._backend.arrays import Array, constant, is_array, namespace
from .._backend.kernels import detach
from .convert import to_array


def _leaves(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield from _leaves(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]


class Parameters:
    """The entries of a dict's arrays, in the dict's order and row by row. A dict may hold dicts, and has no batch."""

    def __init__(self, argument: str, tree: Mapping[Any, Any]) -> None:
        leaves = dict(_leaves(tree))
        if not leaves:
            raise ValueError(f"{argument} is an empty dict")
        like = next((value for value in leaves.values() if is_array(value)), np.empty(0))
        arrays = {key: to_array(f"{argument}[{key!r}]", value) for key, value in leaves.items()}
        xp, self._tree = namespace(like), tree
        self._shapes = {key: tuple(array.shape) for key, array in arrays.items()}
        flat = [xp.reshape(a if namespace(a) is xp else constant(a, like), (-1,)) for a in arrays.values()]
        self.vector = detach(xp.concat(flat))

    @property
    def names(self) -> list[str]:
        return [
            f"{key}{list(place)}".replace(" ", "") if math.prod(shape) > 1 else key
            for key, shape in self._shapes.items()
            for place in np.ndindex(shape)
        ]

    def as_given(self, vector: Array) -> dict[Any, Any]:
        xp, ends = namespace(vector), np.cumsum([math.prod(shape) for shape in self._shapes.values()]).tolist()
        parts = (
            xp.reshape(vector[end - math.prod(shape) : end], shape)
            for shape, end in zip(self._shapes.values(), ends, strict=True)
        )

        def filled(tree: Mapping[Any, Any]) -> dict[Any, Any]:
            return {key: filled(value) if isinstance(value, Mapping) else next(parts) for key, value in tree.items()}

        return filled(self._tree)

    def columns(self, by_row: Mapping[Any, Any]) -> Array:
        """Flatten a dict like this one, whose arrays each have a leading axis of rows, to (n, k)."""
        leaves = dict(_leaves(by_row))
        if leaves.keys() != self._shapes.keys():
            raise ValueError(f"psi returns the keys {list(leaves)}, and params has {list(self._shapes)}")
        xp = namespace(self.vector)
        return xp.concat([xp.reshape(leaves[key], (leaves[key].shape[0], -1)) for key in self._shapes], axis=-1)
