"""Questions about labellings that may be on the host while the data are on a device. Each is answered where they are.

`present` is a mask of the rows that count, or None for all.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array, arange, indices, namespace, take
from .groups import Groups
from .kernels import cross, group_count, group_sizes, group_sums, has_values, one_value_per_group, read
from .libraries import is_numpy
from .ops import column
from .rows import Scores

_HOST_FLOAT = np.ones(1)


def _common_place(arrays: Sequence[Array]) -> Array:
    """Return the first of some arrays that is on a device, or else the first."""
    return next((a for a in arrays if a is not None and not is_numpy(a)), arrays[0])


def codes_together(ways: Sequence[Groups], present: Array = None) -> list[Array]:
    """Return the codes of several labellings in one place, for the rows of a mask without batch axes."""
    like = _common_place([*[way.codes for way in ways], present])
    codes = [indices(way.codes, like) for way in ways]
    if present is None:
        return codes
    rows = namespace(like).nonzero(indices(present, like))[0]
    return [take(values, rows) for values in codes]


def beside_labels(mask: Array, groups: Groups) -> Array:
    """Bring a mask of rows to the host if the labels are there, and it can be read."""
    return read(mask) if groups.is_on_host and has_values(mask) else mask


def as_weights(present: Array, like: Array) -> Array:
    return None if present is None else namespace(like).astype(indices(present, like), like.dtype)


def count_present_groups(groups: Groups, present: Array, like: Array) -> Array:
    """Count the groups with a row that counts: a plain number if the host knows it, and otherwise beside `like`."""
    if groups.is_on_host and (present is None or (is_numpy(present) and present.ndim == 1)):
        return int(group_count(_HOST_FLOAT, groups, as_weights(present, _HOST_FLOAT)))
    return group_count(like, groups, as_weights(present, like))


def is_alone_in_group(groups: Groups, present: Array, like: Array) -> Array:
    """Mark the rows that count, and are the only such row in their group."""
    if present is None:
        return take(group_sizes(groups) == 1, groups.codes)
    like = _HOST_FLOAT if is_numpy(present) else like
    sizes = group_sums(Scores(column(namespace(present).astype(present, like.dtype))), groups)[..., 0]
    return present & take(sizes == 1, indices(groups.codes, like), axis=-1)


def pairs_on_host(first: Array, second: Array, size: int) -> tuple[Any, Any]:
    """Return pairs of codes below `size` on the host. Repeats are dropped first where that saves time or traffic."""
    if is_numpy(first) and size**2 >= len(first):
        return first, second
    pairs = cross(first, [Groups(first, size), Groups(second, size)])
    return read(one_value_per_group(first, pairs)), read(one_value_per_group(second, pairs))


def groups_of_cells(groups: Groups, cells: Groups) -> Groups:
    """Return the group of each cell, for cells that lie within the groups."""
    codes, cell_codes = codes_together([groups, cells])
    return groups._replace(codes=one_value_per_group(codes, cells._replace(codes=cell_codes)))


def repeated(groups: Groups, times: int) -> Groups:
    """Return the groups of rows that are each repeated so many times in a row."""
    return groups._replace(codes=take(groups.codes, arange(groups.codes.shape[0] * times, groups.codes) // times))


def signed_crossings(like: Array, ways: Sequence[Groups]) -> list[tuple[int, Groups]]:
    """Return the terms of multiway clustering: every set of the ways, crossed, with + if its size is odd."""
    sets = [chosen for size in range(len(ways)) for chosen in itertools.combinations(ways, size + 1)]
    return [(1 if len(chosen) % 2 else -1, cross(like, chosen)) for chosen in sets]
