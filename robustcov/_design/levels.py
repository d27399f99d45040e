"""Which rows and levels of fixed effects count: singletons, connected components and nesting."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.sparse.csgraph at the first use

from .._backend.arrays import Array, indices, namespace, take
from .._backend.groups import Groups
from .._backend.kernels import (
    cross,
    effect_levels,
    group_sizes,
    has_values,
    known_to_hold,
    one_value_per_group,
    read_any,
)
from .._backend.labellings import (
    as_weights,
    beside_labels,
    codes_together,
    count_present_groups,
    is_alone_in_group,
    pairs_on_host,
)
from .._backend.ops import at_most
from .._data.call import Call
from .._data.columns import Column, split
from .._data.labels import checked_column, counted_groups
from .projection import Projection, schur_rank

_SAMPLED_ROWS_PER_LEVEL = 20
"""Among so many rows at random, every level of up to a million is likely to occur."""

_TRACED_ROUNDS = 4
"""How often singletons are removed where it cannot be seen whether any are left."""


class Levels(NamedTuple):
    """The factors of a call, the largest first."""

    call: Call
    factors: Sequence[Groups]
    present: Array
    """The rows that count, (..., n): on the host if the factors are and it could be found there. None for all."""

    def subset(self, call: Call) -> "Levels":
        """Return the levels of a subset of the call. All its rows must count."""
        return Levels(call, [Groups(call.select_rows(f.codes, 0), f.size, all_occur=False) for f in self.factors], None)

    def projection(self, weights: Array) -> Projection:
        """`weights` must be zero in the rows that do not count."""
        return Projection(self.call, self.factors, weights)

    def total_rank(self) -> Array:
        return self._rank(self.factors)

    def _rank(self, factors: Sequence[Groups]) -> Array:
        """Count the parameters of some factors.

        The largest has one for each level. Each other has its levels minus the connected components that it forms
        with a larger one.
        """
        total = self._count(factors[0])
        for i, factor in enumerate(factors[1:], start=1):
            total = total + functools.reduce(self._least, [self._added_rank(larger, factor) for larger in factors[:i]])
        return total

    def rank_outside(self, clusters: Sequence[Groups], rank: Array) -> Array:
        """Count the parameters of the factors that are nested in none of some partitions. `rank` is that of all."""
        nested = [[self.is_nested(factor, way) for way in clusters] for factor in self.factors]
        if all(isinstance(flag, bool) for flags in nested for flag in flags):
            return self._rank_of([not any(flags) for flags in nested], rank)
        # It cannot be read which factors are nested, so add up all cases, each times the indicator that it holds.
        xp, dtype = self.call.xp, self.call.dtype
        remains = [math.prod([1 - xp.astype(self.call.scalar(flag), dtype) for flag in flags]) for flags in nested]
        total = 0
        for case in itertools.product([False, True], repeat=len(remains)):
            holds = math.prod([flag if is_in else 1 - flag for is_in, flag in zip(case, remains, strict=True)])
            total = total + holds * self._rank_of(case, rank)
        return total

    def _rank_of(self, is_counted: Sequence[bool], rank_of_all: Array) -> Array:
        """Return the rank of some of the factors. If none is counted, the constant still is."""
        factors = [factor for factor, flag in zip(self.factors, is_counted, strict=True) if flag]
        return rank_of_all if all(is_counted) else self._rank(factors) if factors else 1

    def is_nested(self, factor: Groups, clusters: Groups) -> Array:
        """Whether each level lies within one cluster: a plain bool where it is the same for all members, and known."""
        if not self._can_list_rows(factor, clusters):
            if self.present is not None and self._replace(present=None).is_nested(factor, clusters) is True:
                return True
            return self._count(cross(self.call.like, [factor, clusters])) == self._count(factor)
        codes, of_level = self._codes_and_one_per_group(clusters, factor)
        return known_to_hold(codes == of_level)

    def _least(self, a: Array, b: Array) -> Array:
        return min(a, b) if isinstance(a, int) and isinstance(b, int) else at_most(self.call.scalar(a), b)

    def _count(self, groups: Groups) -> Array:
        return count_present_groups(groups, self.present, self.call.like)

    def _can_list_rows(self, *partitions: Groups) -> bool:
        """Whether the labels can be read, and the same rows count in all batch members."""
        arrays = [groups.codes for groups in partitions] + ([] if self.present is None else [self.present])
        return all(array.ndim == 1 and has_values(array) for array in arrays)

    def _codes_and_one_per_group(self, labelling: Groups, groups: Groups) -> tuple[Array, Array]:
        """Return, for each row that counts, its code in a labelling and that of one fixed row of its group."""
        codes, group = codes_together([labelling, groups], self.present)
        return codes, take(one_value_per_group(codes, Groups(group, groups.size, all_occur=False)), group)

    def _added_rank(self, larger: Groups, factor: Groups) -> Array:
        """Return a factor's levels less the connected components that it forms with a larger one."""
        if not self._can_list_rows(larger, factor):
            return schur_rank(self.call, larger, factor, as_weights(self.present, self.call.like))
        # The first rows mostly link all levels already.
        rows = max(_SAMPLED_ROWS_PER_LEVEL * factor.size, self.call.n // 50)
        if larger.is_on_host and factor.is_on_host and self.present is None and 4 * rows < self.call.n:
            first_rows = [Groups(each.codes[:rows], each.size) for each in (larger, factor)]
            if self._components(*first_rows) == 1:
                return factor.size - 1
        return factor.size - self._components(larger, factor)

    def _components(self, larger: Groups, factor: Groups) -> int:
        """Count the connected sets of a factor's levels. Two are linked if they share a level of the larger factor."""
        codes, linked = pairs_on_host(*self._codes_and_one_per_group(factor, larger), factor.size)
        differ = codes != linked
        graph = scipy.sparse.coo_array(
            (np.ones(differ.sum(), bool), (codes[differ], linked[differ])), (factor.size,) * 2
        )
        return int(scipy.sparse.csgraph.connected_components(graph, directed=False)[0])


def to_levels(call: Call, X: Array, fixed_effects: Any, weights: Array, frequencies: Array) -> Levels:
    """Code the factors, and find the rows that count: those with a weight, and not alone in a level."""
    ways = split(fixed_effects, call.given_rows)
    if not ways:
        raise ValueError("fixed_effects has no labelling")
    names = ["fixed_effects"] if len(ways) == 1 else [f"fixed_effects[{i}]" for i in range(len(ways))]
    columns = {name: checked_column(call, name, way) for name, way in zip(names, ways, strict=True)}
    of_rows = functools.partial(_levels_of_rows, call, columns, weights, frequencies)
    return effect_levels(X, [own.values for own in columns.values()], weights, frequencies, call.eps, of_rows)


def _levels_of_rows(call: Call, columns: dict[str, Column], weights: Array, frequencies: Array) -> Levels:
    factors = [counted_groups(call, name, own) for name, own in columns.items()]
    factors = [factors[i] for _, i in sorted([(-factor.size, i) for i, factor in enumerate(factors)])]
    if not all(factor.is_on_host for factor in factors):
        factors = [factor._replace(codes=indices(factor.codes, call.like)) for factor in factors]
    if not all(has_values(factor.codes) for factor in factors):  # a Factor may have levels that do not occur
        factors = [factor._replace(all_occur=False) for factor in factors]
    present = _weighted_rows(weights, factors[0])
    return Levels(call, factors, _without_singletons(call, factors, present, frequencies))


def _weighted_rows(weights: Array, factor: Groups) -> Array:
    """Return the mask of rows with a weight, without batch axes if it can; None if all have one."""
    if weights is None or known_to_hold(weights != 0):
        return None
    xp, present = namespace(weights), weights != 0
    first = xp.reshape(present, (-1, present.shape[-1]))[0, :]
    return beside_labels(first, factor) if known_to_hold(present == first) else present


def _without_singletons(call: Call, factors: Sequence[Groups], present: Array, frequencies: Array) -> Array:
    if present is None and all(known_to_hold(group_sizes(factor) != 1) for factor in factors):
        return None
    rounds, is_single = 0, None if frequencies is None else frequencies == 1
    if is_single is not None and (present is None or (present.ndim == 1 and has_values(present))):
        is_single = beside_labels(is_single, factors[0])
    if is_single is not None and present is None:
        present = namespace(is_single).ones_like(is_single)
    while True:
        alone = functools.reduce(operator.or_, [is_alone_in_group(factor, present, call.like) for factor in factors])
        alone = alone if is_single is None else alone & is_single
        found, rounds = read_any([alone]), rounds + 1
        if found is False:
            return present
        if found is None and rounds > _TRACED_ROUNDS:
            call.diagnostics.reject(call.xp.any(alone, axis=-1), "fixed_effects has a long chain of singletons")
            return present
        present = ~alone if present is None else present & ~alone
