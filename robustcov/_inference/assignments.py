"""Which clusters were treated, and the other ways in which they could have been. It is all on the host."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from .._backend import tolerances
from .._backend.arrays import Array, indices, take
from .._backend.groups import Groups
from .._backend.kernels import detach, read, read_any
from .._backend.labellings import codes_together, groups_of_cells
from .._covariance.draws import Enumeration, Sampler
from .._data.call import Call
from .._data.labels import Labels, checked_column, counted_groups
from .._data.messages import first_true
from .._design.clustered_rows import sums_within

NOT_EXPOSED, UNTREATED, TREATED = range(3)
"""A cluster with no exposure does not show its assignment, and is not reassigned."""


def states_of_clusters(call: Call, d: Array, exposure: Array, clusters: Groups | None, name: str) -> Any:
    """Return the state of each cluster, (..., G), for a column d and an exposure that are zero in absent rows."""
    xp = call.xp
    exposed, treated = (sums_within(detach(values) * detach(exposure), clusters) for values in (exposure, d))
    is_treated = xp.astype(treated > exposed / 2, d.dtype)
    expected = exposure * (is_treated if clusters is None else take(is_treated, indices(clusters.codes, d), axis=-1))
    is_off = xp.abs(d - expected) > tolerances.rounded_effects(call.eps) * xp.abs(exposure)
    call.diagnostics.reject(
        xp.any(is_off, axis=-1),
        lambda: (
            f"the treatment, column {name} of X, must be a cluster's assignment, 0 or 1, times each row's exposure, "
            f"and row {call.given_row(first_true(is_off))} is not. For a treatment that starts at some time, pass as "
            "exposure 1 for the rows after that time in all clusters, and 0 for the others"
        ),
    )
    states = read(xp.where(exposed > 0, UNTREATED + is_treated, 0.0))
    if states is None:
        raise TypeError("randomization_test must read the assignment, so it cannot be traced")
    return np.nan_to_num(states).astype(np.int8)


def blocks_of_clusters(call: Call, blocks: Labels | None, clusters: Groups | None) -> Any:
    """Return the code of each cluster's block."""
    if blocks is None:
        return np.zeros(call.n if clusters is None else clusters.size, np.intp)
    given = counted_groups(call, "blocks", checked_column(call, "blocks", blocks))
    if clusters is None:
        return read(given.codes)
    of_clusters = groups_of_cells(given, clusters).codes
    codes, cluster_codes = codes_together([given, clusters])
    if read_any([differs := take(of_clusters, cluster_codes) != codes]):
        raise ValueError(
            f"blocks varies within the cluster of row {call.given_row(first_true(differs))}, and a cluster is assigned "
            "as a whole: give all its rows one block"
        )
    return read(of_clusters)


class Reassignment:
    """The assignments that treat as many of the exposed clusters in each block as were treated."""

    def __init__(self, states: Any, blocks: Any) -> None:
        self._size, self._exposed = len(states), np.flatnonzero(states != NOT_EXPOSED)
        self._blocks = blocks[self._exposed]
        self._sizes = np.bincount(self._blocks, minlength=blocks.max() + 1)
        self._counts = np.bincount(blocks[states == TREATED], minlength=len(self._sizes))

    def block_without_choice(self) -> int | None:
        found = np.flatnonzero((self._sizes > 0) & ((self._counts == 0) | (self._counts == self._sizes)))
        return int(found[0]) if len(found) else None

    def source(self, draws: int) -> Sampler | Enumeration:
        """Return all assignments if they are at most so many, and otherwise random ones."""
        sizes, counts = self._sizes, self._counts
        logs = special.gammaln(sizes + 1) - special.gammaln(counts + 1) - special.gammaln(sizes - counts + 1)
        if logs.sum() > math.log(draws) + 1 or math.prod(map(math.comb, sizes.tolist(), counts.tolist())) > draws:
            return Sampler(self._draw)
        tables = [
            np.array(list(itertools.combinations(self._exposed[self._blocks == block].tolist(), counts[block])))
            for block in np.flatnonzero(counts)
        ]
        shape = [len(table) for table in tables]

        def at(numbers: Any) -> Any:
            places = np.unravel_index(numbers, shape)
            return self._marked(np.hstack([table[place] for table, place in zip(tables, places, strict=True)]))

        return Enumeration(math.prod(shape), at)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Any:
        """Treat, in each block, the clusters with the smallest random numbers."""
        order = np.argsort(rng.random(shape)[:, self._exposed] + self._blocks, axis=1)
        block = np.sort(self._blocks)
        is_among_smallest = np.arange(len(block)) - (np.cumsum(self._sizes) - self._sizes)[block] < self._counts[block]
        return self._marked(self._exposed[order[:, is_among_smallest]])

    def _marked(self, treated: Any) -> Any:
        assignments = np.zeros((len(treated), self._size), np.int8)
        np.put_along_axis(assignments, treated, 1, axis=1)
        return assignments


def distinct_reassignments(states: Any, blocks: Any) -> tuple[Any, Any]:
    """Return one row of states for each set of batch members with the same reassignments, and each member's set."""
    flat = states.reshape(-1, states.shape[-1])
    members, treated = np.nonzero(flat == TREATED)
    counts = np.zeros((len(flat), blocks.max() + 1), np.intp)
    np.add.at(counts, (members, blocks[treated]), 1)
    keys = np.hstack([counts, flat == NOT_EXPOSED])
    if len(flat) == 1:
        return flat, np.zeros(states.shape[:-1], np.intp)
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return flat[first], kind.reshape(states.shape[:-1])
