"""The kernels that code labels and sum by group, in the pure standard."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import groups as partitions
from . import tiling
from .arrays import Array, arange, constant, indices, is_single, namespace, ones, take
from .groups import Groups, Stack
from .libraries import is_numpy
from .ops import blocks, combine_pairwise, count, maybe_matmul
from .passes import Passes
from .rows import Scores, row_width, shares_one_design
from .values import Values


class Grouping(Values, Passes):
    adds_groups_in_sequence = False
    """Whether `_sum_by_code` adds one row after another, as scatters do."""

    def code_labels(self, like: Array, labels: Array) -> Groups:
        """Code a column of labels, which is NumPy's or on the device of `like`, where it is."""
        return partitions.code_on_host(labels) if type(labels) is np.ndarray else self._code_on_device([labels])

    def cross(self, like: Array, ways: Sequence[Groups]) -> Groups:
        """Return the partition into the cells that several partitions have in common."""
        if len(ways) == 1:
            return ways[0]
        if all(way.is_on_host for way in ways):
            return partitions.cross_on_host(ways)
        return self._code_on_device([indices(way.codes, like) for way in ways])

    def code_together(self, like: Array, first: Array, second: Array) -> tuple[Groups, Groups]:
        """Code two columns that share one set of labels. Their codes can be compared."""
        n, both = first.shape[0], self.code_labels(like, namespace(first).concat([first, second]))
        return Groups(both.codes[:n], both.size, False), Groups(both.codes[n:], both.size, False)

    def _code_on_device(self, keys: Sequence[Array]) -> Groups:
        codes = partitions.rank_rows(keys)
        last = self.read(namespace(codes).max(codes))
        return Groups(codes, keys[0].shape[0], all_occur=False) if last is None else Groups(codes, int(last) + 1)

    def running_sums(self, values: Array, starts: Array) -> Array:
        """Return cumulative sums down the rows, starting afresh where the column `starts` is true."""
        return partitions.pairwise_running_sums(values, starts)

    def _sum_by_code(self, values: Array, codes: Array, size: int) -> Array:
        return partitions.sorted_sums(values, codes, size)

    def group_sizes(self, groups: Groups) -> Array:
        """Return the number of rows in each group, where the codes are."""
        if groups.is_on_host:
            return np.bincount(groups.codes, minlength=groups.size)
        return self._sum_by_code(ones((groups.codes.shape[0], 1), groups.codes), groups.codes, groups.size)[:, 0]

    def one_value_per_group(self, values: Array, groups: Groups) -> Array:
        """Return the value of some row of each group, where the codes are. It is arbitrary for a group with none."""
        if is_numpy(values):
            chosen = np.zeros(groups.size, values.dtype)
            chosen[groups.codes] = values
            return chosen
        xp, order = namespace(values), namespace(values).argsort(groups.codes)
        ends = xp.searchsorted(take(groups.codes, order), arange(groups.size, values), side="right")
        return take(values, take(order, xp.where(ends > 0, ends - 1, 0)))

    def group_sums(self, scores: Scores, groups: Groups) -> Array:
        """Sum the rows within each group: (..., n, k) to (..., G, k)."""
        rows, runs = Scores(scores.values, scores.scale, scores.basis), self._short_runs(scores.values, groups)
        if runs is None:
            sums = self._sum_scores(rows, groups)
        else:
            sums = self._sum_by_code(self._sum_scores(rows, runs[0]), indices(runs[1], rows.values), groups.size)
        return maybe_matmul(sums, maybe_matmul(scores.rotation, scores.transform))

    def _short_runs(self, like: Array, groups: Groups) -> tuple[Groups, Array] | None:
        """Split up groups that are too long for float32 to add in sequence; None if there can be none."""
        longest = tiling.SIZES.piece_rows
        if groups.codes.shape[0] <= longest or not (self.adds_groups_in_sequence and is_single(like)):
            return None
        sizes = self.group_sizes(groups)
        if is_numpy(sizes) and sizes.max() <= longest:
            return None
        # Scores nearly cancel within a group, which amplifies rounding errors, so these runs are extra short.
        return partitions.split_into_short_runs(groups.codes, sizes, max(longest // 4, 1))

    def _sum_scores(self, scores: Scores, groups: Groups) -> Array:
        codes = indices(groups.codes, scores.values)
        # Each block gives a whole (G, k) array, so it must have several rows for each group.
        step = max(self.block_rows([scores.values, scores.scale], row_width(scores)), 4 * groups.size)

        def of_block(block: slice) -> Array:
            return self._sum_by_code(scores.block(block), codes[block], groups.size)

        return combine_pairwise(self.map_blocks(scores.values, of_block, blocks(scores.shape[-2], step)))

    def grams_of_long_groups(self, rows: Scores, columns: Array, groups: Groups) -> Array:
        """Return each group's Gram matrix of the rows with further columns; None if gathering them is as fast."""
        return None

    def group_count(self, like: Array, groups: Groups, weights: Array) -> Array:
        """Count the groups that have a row whose weight is not zero; a plain number where that is known."""
        if weights is None:
            if groups.all_occur:
                return groups.size
            sizes = self.group_sizes(groups)
            return int(np.count_nonzero(sizes)) if is_numpy(sizes) else count(sizes > 0, like)
        present = namespace(like).astype(weights != 0, like.dtype)
        return count(self._sum_scores(Scores(present[..., None]), groups)[..., 0] > 0, like)

    def reduce_group_sums(
        self, scores: Scores, groups: Groups, products: Callable[[Array], Array], weights: Array, count: Array = None
    ) -> tuple[Array, Array]:
        """Return `products` of the sums by group, and `group_count`, unless the caller has that `count`.

        The function must add up a (k, k) product of each row with itself, since it may get the groups in pieces.
        Many outcomes go a few at a time, since the sums of all can be k times as large as they are.
        """
        count = self.group_count(scores.values, groups, weights) if count is None else count
        if not shares_one_design(scores):
            return self._reduce_sums(scores, groups, products), count
        xp, (*batch, n, k) = namespace(scores.values), scores.shape
        outcomes = xp.reshape(scores.scale, (-1, n, 1))
        tiles = blocks(math.prod(batch), self._outcomes_per_tile(scores.values, max(n, groups.size * k)))

        def of_tile(tile: slice) -> Array:
            return self._reduce_sums(scores._replace(scale=outcomes[tile, ...]), groups, products)

        return xp.reshape(xp.concat(list(self.map_blocks(outcomes, of_tile, tiles))), (*batch, k, k)), count

    def gram_of_joint_sums(self, first: tuple[Scores, Groups], second: tuple[Scores, Groups]) -> Array:
        """Return Σ s_g s_g', where s_g adds up the rows of both that have the code g."""
        return self.gram(self.group_sums(*first) + self.group_sums(*second))

    def joint_count(self, like: Array, first: Groups, second: Groups, weights: Array) -> Array:
        """Return `group_count` of the codes that occur in either."""
        codes = namespace(first.codes).concat([first.codes, second.codes])
        weights = None if weights is None else namespace(weights).concat([weights, weights], axis=-1)
        return self.group_count(like, Groups(codes, first.size, all_occur=False), weights)

    def reduce_strata(
        self,
        scores: Scores,
        strata: Groups,
        units: Groups | None,
        values: Array,
        function: Callable[[Scores, Groups, Groups | None, Array], tuple[Array, ...]],
    ) -> tuple[Array, ...]:
        """Return the function of these four arguments. `units` lie within the strata, and are rows if None.

        Its results must add up over strata, and depend on scores only through each unit's sum, since it may get whole
        strata in pieces. `values` has a number for each row, or is None.
        """
        return function(scores, strata, units, values)

    def _outcomes_per_tile(self, like: Array, elements: int) -> int:
        if self.is_on_host(like):
            return tiling.items_per_tile(elements, 1 / 4)
        return max(tiling.SIZES.device_elements // elements, 1)

    def _reduce_sums(self, scores: Scores, groups: Groups, products: Callable[[Array], Array]) -> Array:
        return products(self.group_sums(scores, groups))

    def stacks(self, like: Array, groups: Groups, width: int) -> list[Callable[[], Stack]] | None:
        """Lay the groups out in stacks of about a block, for rows of `width` elements. None without values."""
        codes, n = groups.codes, groups.codes.shape[0]
        if not (is_numpy(codes) or self.has_values(codes)):
            return None
        xp, sizes = namespace(codes), self.group_sizes(groups)
        by_size = xp.argsort(sizes, stable=True)
        classes, elements = self._size_classes(take(sizes, by_size), n, max(width, 1)), self.stack_elements(like)
        if classes is None:
            return None
        order, starts = self._rows_by_group(groups), xp.cumulative_sum(sizes, dtype=sizes.dtype) - sizes

        def stack(members: slice, least: int, greatest: int) -> Callable[[], Stack]:
            def lay_out() -> Stack:
                chosen = by_size[members]
                index, is_row = partitions.stack_rows(order, take(starts, chosen), take(sizes, chosen), greatest)
                mask = None if least == greatest else constant(xp.reshape(is_row, (-1, 1)), like)
                return Stack(indices(chosen, like), indices(index, like), mask)

            return lay_out

        return [
            stack(slice(first + part.start, first + part.stop), least, greatest)
            for first, end, least, greatest in classes.tolist()
            if end > first
            for part in blocks(end - first, elements // (max(width, 1) * greatest))
        ]

    def _size_classes(self, sorted_sizes: Array, rows: int, width: int) -> Any:
        """Return `size_classes` on the host; None if they cannot be read."""
        classes = partitions.size_classes(sorted_sizes, rows)
        return classes if is_numpy(classes) else self.read(classes)

    def stack_elements(self, like: Array) -> int:
        return tiling.items_per_tile(1, 4)

    def _rows_by_group(self, groups: Groups) -> Array:
        if groups.is_on_host:
            return partitions.counting_sort(groups)
        return namespace(groups.codes).argsort(groups.codes, stable=True)
