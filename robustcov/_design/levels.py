"""Which rows and levels of fixed effects count: singletons, connected components and nesting."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.sparse.csgraph at the first use

from .._backend.arrays import Array, indices, is_numpy, namespace, take
from .._backend.groups import Groups
from .._backend.kernels import (
    cross,
    group_count,
    group_sizes,
    group_sums,
    has_values,
    known_to_hold,
    one_value_per_group,
    read,
    read_any,
    require_all_rows,
)
from .._backend.ops import at_most, column
from .._backend.rows import Scores
from .._data.call import Call
from .._data.columns import split
from .._data.labels import checked_column, counted_groups
from .projection import schur_rank

_TRACED_ROUNDS = 4
"""How often singletons are removed where it cannot be seen whether any are left."""


class Levels(NamedTuple):
    """The factors of a call, the largest first."""

    call: Call
    factors: Sequence[Groups]
    present: Array
    """The rows that count, (..., n): on the host if the factors are and it could be found there. None for all."""

    def of_part(self, part: Call) -> "Levels":
        """Return the levels of a part of the call that has only rows which count."""
        if part is self.call:
            return self
        return Levels(part, [Groups(part.select_rows(f.codes, 0), f.size, all_occur=False) for f in self.factors], None)

    def rank(self, factors: Sequence[Groups]) -> Array:
        """Count the parameters of some factors: the largest's levels, and each other's less its components."""
        total = self._count(factors[0])
        for i, factor in enumerate(factors[1:], start=1):
            total = total + functools.reduce(self._least, [self._rank_beside(larger, factor) for larger in factors[:i]])
        return total

    def is_nested(self, factor: Groups, clusters: Groups) -> Array:
        """Whether each level lies within one cluster: a plain bool where it is one for all members, and known."""
        if not self._is_one_pattern(factor, clusters):
            if self.present is not None and self._replace(present=None).is_nested(factor, clusters) is True:
                return True
            return self._count(cross(self.call.like, [factor, clusters])) == self._count(factor)
        levels, codes = self._counting_rows(factor, clusters)
        return known_to_hold(take(one_value_per_group(codes, levels), levels.codes) == codes)

    def _least(self, a: Array, b: Array) -> Array:
        return min(a, b) if isinstance(a, int) and isinstance(b, int) else at_most(self.call.scalar(a), b)

    def _weights(self, like: Array) -> Array:
        return None if self.present is None else namespace(like).astype(indices(self.present, like), like.dtype)

    def _count(self, groups: Groups) -> Array:
        if is_numpy(groups.codes) and (self.present is None or (is_numpy(self.present) and self.present.ndim == 1)):
            return int(group_count(np.ones(1), groups, self._weights(np.ones(1))))
        return group_count(self.call.like, groups, self._weights(self.call.like))

    def _is_one_pattern(self, *partitions: Groups) -> bool:
        arrays = [groups.codes for groups in partitions] + ([] if self.present is None else [self.present])
        return all(array.ndim == 1 and has_values(array) for array in arrays)

    def _counting_rows(self, groups: Groups, other: Groups) -> tuple[Groups, Array]:
        """Return the groups, and the other's codes, in one place and for the rows that count."""
        like = next(
            (a for a in (groups.codes, other.codes, self.present) if a is not None and not is_numpy(a)), groups.codes
        )
        first, second = indices(groups.codes, like), indices(other.codes, like)
        if self.present is not None:
            rows = namespace(like).nonzero(indices(self.present, like))[0]
            first, second = take(first, rows), take(second, rows)
        return Groups(first, groups.size, all_occur=False), second

    def _rank_beside(self, larger: Groups, factor: Groups) -> Array:
        """Return a factor's levels less the connected components that it forms with a larger one."""
        if not self._is_one_pattern(larger, factor):
            return schur_rank(self.call, larger, factor, self._weights(self.call.like))
        # Two levels are linked if they share a group. Only the distinct links visit the host.
        groups, codes = self._counting_rows(larger, factor)
        linked = take(one_value_per_group(codes, groups), groups.codes)
        if not is_numpy(codes) or factor.size**2 < len(codes):
            links = cross(codes, [Groups(codes, factor.size), Groups(linked, factor.size)])
            codes, linked = read(one_value_per_group(codes, links)), read(one_value_per_group(linked, links))
        differ = codes != linked
        graph = scipy.sparse.coo_array(
            (np.ones(differ.sum(), bool), (codes[differ], linked[differ])), (factor.size,) * 2
        )
        return factor.size - int(scipy.sparse.csgraph.connected_components(graph, directed=False)[0])


def to_levels(call: Call, fixed_effects: Any, weights: Array, frequencies: Array) -> Levels:
    """Code the factors, and find the rows that count: those with a weight, and not alone in a level."""
    require_all_rows(call.like, "fixed_effects")
    ways = split(fixed_effects, call.given_rows)
    if not ways:
        raise ValueError("fixed_effects has no labelling")
    names = ["fixed_effects"] if len(ways) == 1 else [f"fixed_effects[{i}]" for i in range(len(ways))]
    factors = [
        counted_groups(call, name, checked_column(call, name, way)) for name, way in zip(names, ways, strict=True)
    ]
    factors = [factors[i] for _, i in sorted([(-factor.size, i) for i, factor in enumerate(factors)])]
    if not all(is_numpy(factor.codes) for factor in factors):
        factors = [factor._replace(codes=indices(factor.codes, call.like)) for factor in factors]
    if not all(has_values(factor.codes) for factor in factors):  # a Factor may have levels that do not occur
        factors = [factor._replace(all_occur=False) for factor in factors]
    present = _weighted_rows(weights, factors[0].codes)
    return Levels(call, factors, _without_singletons(call, factors, present, frequencies))


def _weighted_rows(weights: Array, codes: Array) -> Array:
    """Return the mask of rows with a weight, without batch axes if it can; None if all have one."""
    if weights is None or known_to_hold(weights != 0):
        return None
    xp, present = namespace(weights), weights != 0
    first = xp.reshape(present, (-1, present.shape[-1]))[0, :]
    if not known_to_hold(present == first):
        return present
    return read(first) if is_numpy(codes) else first


def _is_alone(call: Call, factor: Groups, present: Array) -> Array:
    if present is None:
        return take(group_sizes(factor) == 1, factor.codes)
    like = np.ones(1) if is_numpy(present) else call.like
    sizes = group_sums(Scores(column(namespace(present).astype(present, like.dtype))), factor)[..., 0]
    return present & take(sizes == 1, indices(factor.codes, like), axis=-1)


def _without_singletons(call: Call, factors: Sequence[Groups], present: Array, frequencies: Array) -> Array:
    if present is None and all(known_to_hold(group_sizes(factor) != 1) for factor in factors):
        return None
    rounds, is_single = 0, None if frequencies is None else frequencies == 1
    if is_single is not None and is_numpy(factors[0].codes if present is None else present):
        is_single = read(is_single) if has_values(is_single) else is_single
    if is_single is not None and present is None:
        present = namespace(is_single).ones_like(is_single)
    while True:
        alone = functools.reduce(operator.or_, [_is_alone(call, factor, present) for factor in factors])
        alone = alone if is_single is None else alone & is_single
        found, rounds = read_any([alone]), rounds + 1
        if found is False:
            return present
        if found is None and rounds > _TRACED_ROUNDS:
            call.diagnostics.reject(call.xp.any(alone, axis=-1), "fixed_effects has a long chain of singletons")
            return present
        present = ~alone if present is None else present & ~alone
