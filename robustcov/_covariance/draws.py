"""Random weights for resampling. They are drawn on the host, so that every backend sees the same ones.

A draw takes a fixed run of the generator's stream, so the answer does not depend on the size of the blocks.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np

from .._backend import tiling
from .._backend.arrays import Array, constant
from .._backend.ops import blocks

Distribution: TypeAlias = Literal["rademacher", "mammen", "webb", "normal"]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

Sampler = Callable[[np.random.Generator, int, int], Any]
"""From a generator, a number of draws and a number of clusters to an array of that shape."""

_ROOT5 = 5**0.5
_MAMMEN = (_ROOT5 + 1) / (2 * _ROOT5)
_WEBB = np.array([-(1.5**0.5), -1, -(0.5**0.5), 0.5**0.5, 1, 1.5**0.5])

MULTIPLIERS: dict[str, Sampler] = {
    "rademacher": lambda rng, b, size: 1.0 - 2.0 * (rng.random((b, size)) < 0.5),
    "mammen": lambda rng, b, size: (1 + _ROOT5) / 2 - _ROOT5 * (rng.random((b, size)) < _MAMMEN),
    "webb": lambda rng, b, size: _WEBB[(6 * rng.random((b, size))).astype(np.intp)],
    "normal": lambda rng, b, size: rng.standard_normal((b, size)),
}

PROBABILITIES = {
    "rademacher": [1 / 2] * 2,
    "mammen": [_MAMMEN, 1 - _MAMMEN],
    "webb": [1 / 6] * 6,
    "normal": [],
}
"""The probabilities of each distribution's atoms."""


def counts(rng: np.random.Generator, b: int, size: int) -> Any:
    """Return how often each cluster occurs in samples drawn with replacement."""
    picks = rng.integers(size, size=(b, size)) + size * np.arange(b)[:, None]
    return np.bincount(picks.ravel(), minlength=b * size).reshape(b, size)


def exponentials(rng: np.random.Generator, b: int, size: int) -> Any:
    return rng.standard_exponential((b, size))


def generator(rng: Any) -> np.random.Generator:
    try:
        if isinstance(rng, np.random.RandomState):
            raise TypeError  # it may be NumPy's global state
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(f"rng must be a non-negative integer seed or a NumPy Generator; got {rng!r}") from None


class Draws:
    """Weights for `size` clusters, in blocks on a device. Every pass over them gives the same ones.

    With no sampler they are all 2^size patterns of signs. `width` is the memory that a draw needs later.
    """

    def __init__(self, sampler: Sampler | None, rng: Any, total: int, size: int, width: int, like: Array) -> None:
        self.total = 2**size if sampler is None else total
        self._sampler, self._size, self._like = sampler, size, like
        self._blocks = blocks(self.total, tiling.items_per_tile(max(width, size), 1 / 4))
        self._rng = generator(rng)
        self._start = copy.deepcopy(self._rng)

    def __iter__(self) -> Iterator[Array]:
        rng, self._rng = self._rng, copy.deepcopy(self._start)
        for block in self._blocks:
            if self._sampler is None:
                weights = 1 - 2 * (np.arange(block.start, block.stop)[:, None] >> np.arange(self._size) & 1)
            else:
                weights = self._sampler(rng, block.stop - block.start, self._size)
            yield constant(weights, self._like)
