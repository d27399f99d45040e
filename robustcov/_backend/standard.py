"""Every kernel, in the pure standard. A library's module subclasses this, and overrides only what pays."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import array_api_compat
import numpy as np

from . import groups as partitions
from . import tiling, tolerances
from .arrays import Array, arange, constant, epsilon, eye, indices, is_numpy, is_single, namespace, ones, take
from .groups import Groups, Stack
from .lags import LagSum
from .ops import (
    all_finite,
    blocks,
    combine_pairwise,
    count,
    diagonal,
    join,
    maybe_matmul,
    maybe_multiply,
    pad_rows,
    per_matrix,
    split_rows,
)
from .passes import Passes
from .rows import Reordered, Scores, row_width, shares_one_design
from .series import Clock, LagWeights, Series

T = TypeVar("T")

_MOST_EIGH_MEMBERS = 32_000
"""CUDA's batched eigendecomposition is reported to fail above this."""

_MOST_QR_ELEMENTS = 2**26
"""Apple's MPS allocates rows x rows for the QR of each member."""


def identity_unless(ok: Array, a: Array) -> Array:
    return namespace(a).where(per_matrix(ok), a, eye(a.shape[-1], a))


def nan_unless(ok: Array, a: Array) -> Array:
    return namespace(a).where(per_matrix(ok), a, math.nan)


def in_float64(function: Callable[..., Any], like: Array) -> Callable[..., Any]:
    """Make a NumPy function compute in float64, and return the type of `like`."""
    dtype = np.float32 if is_single(like) else np.float64

    def call(*values: Any) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(function(*(np.asarray(v, dtype=np.float64) for v in values)), dtype=dtype)

    return call


class Kernels(Passes):
    """No kernel raises on NaN or on a singular matrix: such a batch member is NaN, and the others are right."""

    adds_groups_in_sequence = False
    """Whether `_sum_by_code` adds one row after another, as scatters do."""

    def run(self, like: Array, function: Callable[..., T], args: Any, kwargs: Any) -> T:
        """Run a public function, and let NaN travel through it without NumPy's warnings."""
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    def check_input(self, x: Array, name: str) -> None:
        """Refuse an array of this library that the kernels cannot work on."""

    def require_all_rows(self, like: Array, what: str) -> None:
        """Refuse a job that needs any row at any time, if the rows are not all in one place."""

    def reduced_precision(self, like: Array) -> str | None:
        """Return the way to undo a setting under which float32 products keep fewer bits, if one is in force."""
        return None

    # Reading values

    def has_values(self, x: Array) -> bool:
        """Whether `read` will find any. It will not under tracing, on Dask or on the meta device."""
        return not array_api_compat.is_lazy_array(x) or self.read(namespace(x).any(x != x)) is not None

    def is_on_host(self, x: Array) -> bool:
        """Whether NumPy can see the memory of `x`, so that reading it costs nothing."""
        return False

    def read(self, x: Array) -> Any:
        """Copy `x` to the host as a NumPy array; None where it has no values."""
        try:
            return np.from_dlpack(x, device="cpu")
        except (AttributeError, BufferError, NotImplementedError, TypeError, ValueError):
            return None if array_api_compat.is_lazy_array(x) else np.asarray(x)

    def read_any(self, masks: Sequence[Array]) -> bool | None:
        """Whether any entry of any mask is true, in one read; None if that cannot be known."""
        xp = namespace(masks[0])
        found = self.read(xp.any(xp.concat([xp.reshape(mask, (-1,)) for mask in masks]) if masks[1:] else masks[0]))
        return None if found is None else bool(found)

    def on_host(self, arrays: Sequence[Array], function: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        """Apply a NumPy function, in float64, to small arrays. The result has that shape, and no gradient."""
        values = [self.read(a) for a in arrays]
        if any(value is None for value in values):
            raise TypeError(
                "this function needs SciPy on the host, and these arrays cannot be read: "
                "call it outside the transform, and pass a batch along the leading axes"
            )
        return constant(in_float64(function, arrays[0])(*values), arrays[0])

    # Gradients

    def detach(self, x: Array) -> Array:
        """Return `x` as a constant for automatic differentiation."""
        return x

    def may_carry_gradient(self, x: Array) -> bool:
        return False

    def autodiff(self, like: Array) -> Any:
        """Return the module with the library's `grad` and `jacfwd`, if it has one."""
        return None

    def guarding_parameters(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        """Refuse, inside, the writes to a model's own parameters that `autodiff` would not survive."""
        return contextlib.nullcontext()

    def erfcx(self, like: Array) -> Callable[[Array], Array] | None:
        """Return the library's own scaled complementary error function, if it has one."""
        return None

    # Small factorisations

    def cholesky(self, a: Array) -> Array:
        """Return the upper triangular R with R'R = a."""
        xp = namespace(a)
        try:
            lower = xp.linalg.cholesky(a)
        except (ValueError, RuntimeError):
            return self._cholesky_by_rows(a)
        # CuPy, for one, neither raises nor gives NaN: it returns what it had when it stopped.
        size = xp.sqrt(diagonal(a))
        slack = tolerances.cholesky_misfit(epsilon(a)) * size[..., :, None] * size[..., None, :]
        fits = xp.all(xp.abs(lower @ lower.mT - a) <= slack, axis=(-2, -1))
        return nan_unless(fits & xp.all(diagonal(lower) > 0, axis=-1), lower.mT)

    def _cholesky_by_rows(self, a: Array) -> Array:
        xp, rows = namespace(a), []
        position = arange(a.shape[-1], a)
        for j in range(a.shape[-1]):
            row = xp.where(position >= j, a[..., j, :] / xp.sqrt(a[..., j, j : j + 1]), 0.0)
            a = a - row[..., :, None] * row[..., None, :]
            rows.append(row)
        upper = xp.stack(rows, axis=-2)
        return nan_unless(all_finite(upper), upper)

    def not_definite(self, a: Array) -> Array:
        """Mark the symmetric matrices that are not positive definite, or not finite."""
        return ~namespace(a).isfinite(self.cholesky(self.detach(a))[..., -1, -1])

    def inverse(self, a: Array) -> Array:
        """Invert; an exactly singular member is not finite."""
        ok = namespace(a).isfinite(self.log_abs_det(a))
        return nan_unless(ok, namespace(a).linalg.inv(identity_unless(ok, a)))

    def inverse_root(self, a: Array) -> Array:
        """Return R⁻¹ for the Cholesky factor R of `a`."""
        return self.inverse(self.cholesky(a))

    def log_abs_det(self, a: Array) -> Array:
        xp, ok = namespace(a), all_finite(a)
        return xp.where(ok, xp.linalg.slogdet(identity_unless(ok, a))[1], math.nan)

    def eigh(self, a: Array) -> tuple[Array, Array]:
        """Return the eigenvalues, ascending, and eigenvectors of a symmetric matrix. They carry no gradient."""
        ok = all_finite(a)
        values, vectors = self._eigh(identity_unless(ok, self.detach(a)))
        return namespace(a).where(ok[..., None], values, math.nan), vectors

    def _eigh(self, a: Array) -> tuple[Array, ...]:
        return self._in_chunks(namespace(a).linalg.eigh, np.linalg.eigh, a, _MOST_EIGH_MEMBERS)

    def _in_chunks(
        self, factorise: Callable[[Array], Any], on_host: Callable[[Any], Any], a: Array, most: int
    ) -> tuple[Array, ...]:
        """Factorise at most so many matrices at once, or on the host if the device has no kernel for it."""
        xp, members = namespace(a), math.prod(a.shape[:-2])
        try:
            if members <= most:
                return tuple(factorise(a))
            flat = xp.reshape(a, (members, *a.shape[-2:]))
            parts = zip(*[factorise(flat[chunk, ...]) for chunk in blocks(members, most)], strict=True)
            return tuple([xp.reshape(xp.concat(part), (*a.shape[:-2], *part[0].shape[1:])) for part in parts])
        except NotImplementedError:
            if (values := self.read(a)) is None:
                raise
            return tuple([constant(factor, a) for factor in on_host(values)])

    def svd(self, a: Array) -> tuple[Array, Array]:
        """Return the singular values, descending, and right singular vectors (as columns) of a square matrix."""
        xp, ok = namespace(a), all_finite(a)
        _, values, right = self._in_chunks(
            lambda chunk: xp.linalg.svd(chunk, full_matrices=False),
            np.linalg.svd,
            identity_unless(ok, self.detach(a)),
            _MOST_EIGH_MEMBERS,
        )
        return xp.where(ok[..., None], values, math.nan), right.mT

    def triangular_factor(self, a: Array) -> Array:
        """Return the (k, k) R of a Householder QR factorisation, from short pieces of rows. It carries no gradient."""
        xp, a, k = namespace(a), self.detach(a), a.shape[-1]
        piece = self.householder_rows(a)
        while a.shape[-2] > piece:
            cut = a.shape[-2] - a.shape[-2] % piece
            factors = self._householder(split_rows(a[..., :cut, :], piece))
            stacked = xp.reshape(factors, (*a.shape[:-2], cut // piece * k, k))
            a = stacked if cut == a.shape[-2] else join([stacked, a[..., cut:, :]], axis=-2)
        return self._householder(pad_rows(a, max(a.shape[-2], k)))

    def merge_factors(self, a: Array, b: Array) -> Array:
        """Return the triangular factor of two matrices' rows together, from the factor of each."""
        return self.triangular_factor(join([a, b], axis=-2))

    def tall_triangular_factor(self, x: Array, scale: Array = None) -> Array:
        """Return the triangular factor of the scaled rows, block by block."""
        return self.reduce_rows(
            [x, scale], lambda *block: self.triangular_factor(maybe_multiply(*block)), combine=self.merge_factors
        )

    def householder_rows(self, a: Array) -> int:
        """Return the rows of one QR. Devices factorise a batch of short matrices at once, and tall ones badly."""
        return max(tiling.SIZES.piece_rows, 2 * a.shape[-1])

    def _householder(self, a: Array) -> Array:
        most = max(_MOST_QR_ELEMENTS // a.shape[-2] ** 2, 1)
        return self._in_chunks(lambda chunk: [self._qr(chunk)], lambda host: [np.linalg.qr(host, "r")], a, most)[0]

    def _qr(self, a: Array) -> Array:
        return namespace(a).linalg.qr(a)[1]

    # Groups

    def code_labels(self, like: Array, labels: Array) -> Groups:
        """Code a column of labels, which is NumPy's or on the device of `like`, where it is."""
        return partitions.code_on_host(labels) if is_numpy(labels) else self._code_on_device([labels])

    def cross(self, like: Array, ways: Sequence[Groups]) -> Groups:
        """Return the partition into the cells that several partitions have in common."""
        if len(ways) == 1:
            return ways[0]
        if all(is_numpy(way.codes) for way in ways):
            return partitions.cross_on_host(ways)
        return self._code_on_device([indices(way.codes, like) for way in ways])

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
        if is_numpy(groups.codes):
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
        if not (self.adds_groups_in_sequence and is_single(like)) or groups.codes.shape[0] <= longest:
            return None
        sizes = self.group_sizes(groups)
        if is_numpy(sizes) and sizes.max() <= longest:
            return None
        # A group's sum is much smaller than its terms' sum of sizes, so the runs are shorter than other pieces.
        return partitions.in_short_runs(groups.codes, sizes, max(longest // 4, 1))

    def _sum_scores(self, scores: Scores, groups: Groups) -> Array:
        codes = indices(groups.codes, scores.values)
        # Each block gives a whole (G, k) array, so it must have several rows for each group.
        step = max(self.block_rows([scores.values, scores.scale], row_width(scores)), 4 * groups.size)

        def of_block(block: slice) -> Array:
            return self._sum_by_code(scores.block(block), codes[block], groups.size)

        return combine_pairwise(self.map_blocks(scores.values, of_block, blocks(scores.shape[-2], step)))

    def group_count(self, like: Array, groups: Groups, weights: Array) -> Array:
        """Count the groups that have a row whose weight is not zero; a plain number where that is known."""
        if weights is None:
            if groups.all_occur:
                return groups.size
            sizes = self.group_sizes(groups)
            return int(np.count_nonzero(sizes)) if is_numpy(sizes) else count(sizes > 0, like)
        present = namespace(like).astype(weights != 0, like.dtype)
        return count(self._sum_scores(Scores(present[..., None]), groups)[..., 0] > 0, like)

    def group_gram(self, scores: Scores, groups: Groups, weights: Array) -> tuple[Array, Array]:
        """Return the Gram matrix of the sums by group, and `group_count`."""
        return self._gram_in_tiles(scores, groups), self.group_count(scores.values, groups, weights)

    def _gram_in_tiles(self, scores: Scores, groups: Groups) -> Array:
        """Take many outcomes a few at a time, since the sums of all can be k times as large as they are."""
        xp, (*batch, n, k) = namespace(scores.values), scores.shape
        step = self._outcomes_per_tile(scores.values, max(n, groups.size * k))
        if not shares_one_design(scores) or math.prod(batch) <= step:
            return self._gram_of_sums(scores, groups)
        outcomes = xp.reshape(scores.scale, (-1, n, 1))

        def of_tile(tile: slice) -> Array:
            return self._gram_of_sums(scores._replace(scale=outcomes[tile, ...]), groups)

        parts = self.map_blocks(outcomes, of_tile, blocks(math.prod(batch), step))
        return xp.reshape(xp.concat(list(parts)), (*batch, k, k))

    def _outcomes_per_tile(self, like: Array, elements: int) -> int:
        if self.is_on_host(like):
            return tiling.items_per_tile(elements, 1 / 4)
        return max(tiling.SIZES.device_elements // elements, 1)

    def _gram_of_sums(self, scores: Scores, groups: Groups) -> Array:
        return self.gram(self.group_sums(scores, groups))

    def stacks(self, like: Array, groups: Groups, width: int) -> list[Callable[[], Stack]] | None:
        """Lay the groups out in stacks of about a block, for rows of `width` elements. None without values."""
        codes, n = groups.codes, groups.codes.shape[0]
        if not (is_numpy(codes) or self.has_values(codes)):
            return None
        xp, sizes = namespace(codes), self.group_sizes(groups)
        by_size = xp.argsort(sizes, stable=True)
        classes = partitions.size_classes(take(sizes, by_size), n)
        classes = classes if is_numpy(classes) else self.read(classes)
        if classes is None:
            return None
        order, starts = self._rows_by_group(groups), xp.cumulative_sum(sizes, dtype=sizes.dtype) - sizes

        def stack(members: slice, least: int, greatest: int) -> Callable[[], Stack]:
            def lay_out() -> Stack:
                chosen = by_size[members]
                index, real = partitions.stack_rows(order, take(starts, chosen), take(sizes, chosen), greatest)
                mask = None if least == greatest else constant(xp.reshape(real, (-1, 1)), like)
                return Stack(indices(chosen, like), indices(index, like), mask)

            return lay_out

        elements = self.stack_elements(like)
        return [
            stack(slice(first + part.start, first + part.stop), least, greatest)
            for first, end, least, greatest in classes.tolist()
            if end > first
            for part in blocks(end - first, elements // (max(width, 1) * greatest))
        ]

    def stack_elements(self, like: Array) -> int:
        return tiling.items_per_tile(1, 4)

    def _rows_by_group(self, groups: Groups) -> Array:
        if is_numpy(groups.codes):
            return partitions.counting_sort(groups)
        return namespace(groups.codes).argsort(groups.codes, stable=True)

    # Time

    def screens_own_rows(self, like: Array) -> bool:
        """Whether the kernels drop rows of weight zero and refuse missing labels themselves, as they meet them."""
        return False

    def series(self, scores: Scores, weights: Array, clock: Clock | None) -> Series:
        """Put the rows of a single series in order."""
        order, positions = (None, None) if clock is None else clock.ordering()
        return Series(scores if order is None else Reordered(scores, indices(order, scores.values)), positions)

    def over_periods(self, scores: Scores, weights: Array, clock: Clock, reduce: Callable[[Series], Array]) -> Array:
        """Sum the scores within periods, and reduce that series to a (..., k, k) matrix."""
        periods, positions = clock.periods()
        return reduce(Series(Scores(self.group_sums(scores, periods)), positions))

    def lag_sum(self, series: Series, weights: LagWeights) -> Array:
        """Return Σᵢⱼ w(|tᵢ − tⱼ|) ψᵢψⱼ'."""
        return LagSum(self, weights).over(series.rows, series.positions)
