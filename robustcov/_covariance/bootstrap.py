"""Bootstrap covariances, from sums within clusters instead of refits."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._backend import tiling, tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, eye, indices, namespace, take
from .._backend.groups import Groups
from .._backend.kernels import entry_point, gram, group_sums, inverse, not_definite, read, sum_rows
from .._backend.ops import column, combine_pairwise, count, maybe_matmul, per_matrix
from .._backend.products import group_grams, weighted_grams
from .._backend.rows import Scores, all_rows
from .._data.call import Call
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels, checked_column, counted_groups
from .._data.options import choice, whole_number
from .._design.design import Design
from .._design.regression import Regression, regression
from .cluster import require_clusters
from .draws import COUNTS, EXPONENTIALS, MULTIPLIERS, Distribution, Draws, Seed
from .sandwich import Meat, covariance
from .trust import rows_or_clusters

Method: TypeAlias = Literal["pairs", "wild", "fractional"]


def resampled_clusters(call: Call, groups: Labels | None) -> Groups | None:
    """Return the clusters to draw, or None for single rows."""
    if groups is None:
        return None
    partition = counted_groups(call, "groups", checked_column(call, "groups", groups))
    require_clusters(call, call.scalar(partition.size))
    return partition


def cluster_sums(scores: Scores, partition: Groups | None) -> Array:
    return all_rows(scores) if partition is None else group_sums(scores, partition)


class _Estimates(NamedTuple):
    """How a method turns draws (b, G), and their weighted sums of scores (..., b, k), into shifts of the estimate."""

    shifts: Callable[[Array, Array], tuple[Array, Array]]
    """It also gives the mask of draws that have an estimate."""
    width: int
    """The elements that a draw takes."""


def _with_fixed_design(design: Design) -> _Estimates:
    def shifts(_: Array, sums: Array) -> tuple[Array, Array]:
        return sums, design.call.xp.ones_like(sums[..., 0], dtype=design.call.xp.bool)

    return _Estimates(shifts, math.prod(design.call.batch) * design.call.k)


def _reweighted_grams(design: Design, partition: Groups | None) -> tuple[Callable[[Array], Array], int]:
    """Return the function from draws (b, G) to each draw's Q'WQ, and the elements that a draw takes."""
    q = design.basis()
    xp, (n, k) = namespace(q), q.shape[-2:]
    if partition is None:
        return lambda drawn: weighted_grams(q, drawn), n
    if partition.size * k > max(n, tiling.items_per_tile(k, 8)):  # the clusters' matrices would outgrow the data
        codes = indices(partition.codes, q)
        return lambda drawn: weighted_grams(q, take(drawn, codes, axis=1)), n
    grams = xp.reshape(group_grams(q, partition), (*q.shape[:-2], partition.size, k * k))
    return lambda drawn: xp.reshape(drawn @ grams, (*q.shape[:-2], drawn.shape[0], k, k)), partition.size


def _with_reweighted_design(design: Design, partition: Groups | None) -> _Estimates:
    call, (grams_of, width) = design.call, _reweighted_grams(design, partition)
    xp, identity = call.xp, eye(call.k, call.like)

    def shifts(drawn: Array, sums: Array) -> tuple[Array, Array]:
        grams = grams_of(drawn)
        usable = ~not_definite(grams - tolerances.unit_leverage(call.eps) * identity)
        solved = (inverse(xp.where(per_matrix(usable), grams, identity)) @ column(sums))[..., 0]
        return solved * column(xp.astype(usable, call.dtype)), usable

    return _Estimates(shifts, max(width // 8, math.prod(call.batch) * call.k**2))


def _check_kept(diagnostics: Diagnostics, kept: Array, total: int) -> None:
    cause = "leave a coefficient unidentified, as when a regressor is non-zero in few clusters"
    instead = 'method="wild" or "fractional"'

    def describe(has_lost: Array) -> str:
        lost = total - read(diagnostics.with_batch_shape(kept, 0))
        most = f"{'up to ' * bool(lost.ndim)}{lost[read(has_lost)].max():.0f}"
        where = diagnostics.in_members(read(has_lost))
        return f"{most} of the {total} draws{where} {cause}, and were left out: consider {instead}"

    diagnostics.reject(kept < 2, f"nearly all of the {total} draws {cause}: choose {instead}")
    diagnostics.advise_if(diagnostics.with_batch_shape(kept, 0) < total, 0, describe)


def _sample_covariance(design: Design, partition: Groups | None, estimates: _Estimates, draws: Draws) -> Meat:
    """Return the sample covariance of the draws' estimates."""
    call = design.call

    def meat(scores: Scores) -> Array:
        sums = cluster_sums(scores._replace(transform=None), partition)

        def moments(drawn: Array) -> tuple[Array, Array, Array]:
            shifts, usable = estimates.shifts(drawn, gram(drawn.mT, sums))
            shifts = maybe_matmul(shifts, scores.transform)
            return count(usable, sums), sum_rows(shifts), gram(shifts)

        kept, first, second = combine_pairwise(moments(drawn) for drawn in draws)
        _check_kept(call.diagnostics, kept, draws.total)
        return (second - gram(first[..., None, :]) / per_matrix(kept)) / per_matrix(kept - 1)

    return meat


def _bootstrap(fit: Regression, groups: Any, method: str, distribution: str, total: int, rng: Seed) -> Array:
    design, partition = fit.design(for_leverage=method != "wild"), resampled_clusters(fit.call, groups)
    estimates = _with_fixed_design(design) if method == "wild" else _with_reweighted_design(design, partition)
    sampler = {"wild": MULTIPLIERS[distribution], "pairs": COUNTS, "fractional": EXPONENTIALS}[method]
    draws = Draws(sampler, rng, total, fit.call.n if partition is None else partition.size, estimates.width, fit.X)
    return covariance(
        design, fit.residuals, _sample_covariance(design, partition, estimates, draws), rows_or_clusters(partition)
    )


@entry_point
def vcov_bootstrap(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels | None = None,
    *,
    method: Method = "pairs",
    distribution: Distribution = "rademacher",
    draws: int = 999,
    weights: ArrayLike | None = None,
    rng: Seed = None,
) -> ArrayT:
    """Return the sample covariance of bootstrap estimates, with no refits.

    It is exact for least squares, and the one-step approximation for other models.

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    groups : labels, (n,), optional
        The clusters to resample. The default resamples single rows.
    method : {"pairs", "wild", "fractional"}
        Draw clusters with replacement, multiply their residuals by random numbers, or give them
        exponential weights. Draws that leave a coefficient unidentified are left out, with a warning.
    distribution : {"rademacher", "mammen", "webb", "normal"}
        The multipliers of the wild bootstrap.
    draws : int
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same draws on every backend, and to every batch member.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_bootstrap([1] * 6, [-3, -1, -2, 2, 4, 0], list("aabbcc"), rng=0).round(1)
    array([[0.9]])
    """
    method, distribution = choice("method", method, get_args(Method)), choice("distribution", distribution, MULTIPLIERS)
    total, fit = whole_number("draws", draws, 2), regression(X, residuals, weights)
    return fit.diagnostics.conclude(
        fit.on_present_rows(lambda part: _bootstrap(part, groups, method, distribution, total, rng))
    )
