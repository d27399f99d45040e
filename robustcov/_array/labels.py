"""Labels as groups: dense integer codes, and their crossings."""

import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .arguments import refuse_dask
from .backend import Array, ArrayLike, constant, indices, is_array, is_dask, is_numpy, namespace
from .columns import Column, Factor, split, to_column
from .inputs import Inputs


class Groups(NamedTuple):
    """A partition of the rows.

    Labels that can be read give NumPy codes in which every value below `size` occurs. Traced labels
    give codes on the device, and `size` is only a bound. With Dask data `codes` is a tuple of label
    arrays, to be crossed and coded chunk by chunk.
    """

    codes: Any
    size: int
    on_host: bool = True


def factorize(labels: ArrayLike) -> Factor:
    """Code labels once, for use in many calls or under `jax.jit` and `torch.compile`.

    Parameters
    ----------
    labels : array, series or list, (n,)
        Integers, floats, text, dates or a categorical. Unused categories get no code.

    Returns
    -------
    Factor
        It is accepted wherever `groups` or `time` is. The codes follow the sorted order of the labels,
        and are on the labels' backend and device.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.factorize(["b", "a", "b"])
    Factor(codes=array([1, 0, 1]), n_levels=2)
    """
    ways = split(labels)
    if len(ways) != 1:
        raise ValueError(f"labels has {len(ways)} labellings: factorize each, and pass the tuple as groups")
    column = to_column("labels", ways[0])
    if is_dask(column.values):
        raise refuse_dask("factorize")
    if not column.on_host:
        raise TypeError("labels cannot be read: call factorize before tracing, and pass its Factor in")
    if "jax" in sys.modules:
        _keep_n_levels_static()
    groups = encode(column.values)
    source = ways[0].codes if isinstance(ways[0], Factor) else ways[0]
    codes = np.array(groups.codes)
    return Factor(indices(codes, source) if is_array(source) else codes, groups.size)


@functools.cache
def _keep_n_levels_static() -> None:
    """Tell JAX that a Factor's size is a shape, so that a Factor can be an argument of a jitted function."""
    sys.modules["jax"].tree_util.register_pytree_node(
        Factor, lambda factor: ((factor.codes,), factor.n_levels), lambda size, codes: Factor(codes[0], size)
    )


def encode(values: Any) -> Groups:
    """Code a NumPy column in sorted order. Integers of a small range need no sort."""
    if values.dtype.kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values) + 1024 and high < 2**63:
            codes = values.astype(np.intp, copy=False)
            codes = codes - low if low else codes
            used = np.zeros(high - low + 1, dtype=bool)
            used[codes] = True
            size = int(np.count_nonzero(used))
            return Groups(codes if size == len(used) else (np.cumsum(used) - 1)[codes], size)
    levels, codes = np.unique(values, return_inverse=True)
    return Groups(codes, len(levels))


def _encode_on_device(keys: Sequence[Array]) -> Groups:
    """Code the distinct rows of several columns without reading them."""
    xp = namespace(keys[0])
    order = xp.argsort(keys[-1], stable=True)
    for key in keys[-2::-1]:
        order = xp.take(order, xp.argsort(xp.take(key, order), stable=True))
    ordered = [xp.take(key, order) for key in keys]
    changes = ordered[0][1:] != ordered[0][:-1]
    for key in ordered[1:]:
        changes = changes | (key[1:] != key[:-1])
    steps = xp.concat([xp.zeros_like(order[:1]), xp.astype(changes, order.dtype)])
    return Groups(xp.take(xp.cumulative_sum(steps), xp.argsort(order)), keys[0].shape[0], on_host=False)


def checked_column(inputs: Inputs, name: str, labels: ArrayLike, *, wall_clock: bool = False) -> Column:
    """Convert a single labelling, check it against the data, and keep the rows that are present."""
    ways = split(labels, inputs.sizes["n"][0])
    if len(ways) != 1:
        raise ValueError(f"{name} has {len(ways)} labellings, and this function takes one")
    column = to_column(name, ways[0], wall_clock=wall_clock)
    inputs.match(name, ways[0], tuple(column.values.shape), "n")
    values = column.values
    if column.on_host:
        return column if inputs.kept is None else column._replace(values=values[inputs.kept])
    if namespace(values) is not inputs.xp:
        raise TypeError(f"{name} is lazy or traced, and the data are not of its library: pass it as a NumPy array")
    if is_dask(values):
        return column
    xp, values = inputs.xp, constant(values, inputs.like, values.dtype)
    valid = xp.isfinite(values) if column.n_levels is None else (values >= 0) & (values < column.n_levels)
    inputs.reject(~xp.all(valid), f"{name} has a missing label")
    return column._replace(values=values if inputs.kept is None else xp.take(values, indices(inputs.kept, values)))


def to_groups(inputs: Inputs, column: Column) -> Groups:
    if is_dask(inputs.like):
        return Groups((column.values,), inputs.n, on_host=False)
    if column.on_host:
        return encode(column.values)
    if column.n_levels is None:
        return _encode_on_device([column.values])
    return Groups(indices(column.values, inputs.like), column.n_levels, on_host=False)


def one_way(inputs: Inputs, labels: ArrayLike, name: str = "groups") -> Groups:
    return to_groups(inputs, checked_column(inputs, name, labels))


def all_ways(inputs: Inputs, labels: ArrayLike) -> list[Groups]:
    ways = split(labels, inputs.sizes["n"][0])
    if not ways:
        raise ValueError("groups has no labelling")
    return [one_way(inputs, way, "groups" if len(ways) == 1 else f"groups[{i}]") for i, way in enumerate(ways)]


def cross(ways: Sequence[Groups]) -> Groups:
    """Return the partition into the cells that several partitions have in common."""
    if len(ways) == 1:
        return ways[0]
    if isinstance(ways[0].codes, tuple):
        return ways[0]._replace(codes=tuple(key for way in ways for key in way.codes))
    if all(way.on_host for way in ways):
        return functools.reduce(lambda a, b: encode(a.codes.astype(np.int64) * b.size + b.codes), ways)
    like = next(way.codes for way in ways if not is_numpy(way.codes))
    return _encode_on_device([indices(way.codes, like) for way in ways])
