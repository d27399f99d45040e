"""Bootstrap covariances, from sums within clusters instead of refits."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, get_args

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.groups import Groups
from .._backend.kernels import entry_point, gram, read, sum_rows
from .._backend.ops import combine_pairwise, count, maybe_matmul, per_matrix
from .._backend.rows import Scores
from .._data.call import Call
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels, checked_column, counted_groups
from .._data.options import choice, whole_number
from .._design.design import Basis, Design
from .._design.refits import Reweighted, refuse_two_stages, sums_by_unit
from .._design.regression import Regression, Specification, regression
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


class _Estimates(NamedTuple):
    """How a method turns draws (b, G), and the weighted sums of a basis times the residuals, into shifts."""

    basis: Basis
    shifts: Callable[[Array, Array], tuple[Array, Array]]
    """It also gives the mask of draws that have an estimate."""
    elements: int
    """The memory that a draw takes."""


def _wild(design: Design, _: Groups | None) -> _Estimates:
    refuse_two_stages(design, "the wild bootstrap")

    def shifts(_: Array, sums: Array) -> tuple[Array, Array]:
        return sums, design.call.xp.ones_like(sums[..., 0], dtype=design.call.xp.bool)

    return _Estimates(design.basis_rows(), shifts, math.prod(design.call.batch) * design.call.k)


def _fractional(design: Design, partition: Groups | None) -> _Estimates:
    fit = Reweighted(design, partition)
    return _Estimates(fit.basis, fit.shifts, fit.elements)


def _pairs(design: Design, partition: Groups | None) -> _Estimates:
    if not design.can_drop_groups(partition):
        raise ValueError(
            "the pairs bootstrap needs every factor of fixed_effects to be nested in the clusters, since a draw can "
            'lose levels of any other: choose method="fractional" or "wild", or call vcov_jackknife'
        )
    return _fractional(design, partition)


_METHODS = {"pairs": _pairs, "wild": _wild, "fractional": _fractional}


def _check_kept(diagnostics: Diagnostics, kept: Array, total: int) -> None:
    cause = "leave a coefficient unidentified, as when a regressor is non-zero in few clusters"
    instead = 'method="wild" or "fractional"'

    def describe(has_lost: Array) -> str:
        lost = total - read(diagnostics.with_batch_shape(kept, 0))
        most = f"{'up to ' * bool(lost.ndim)}{lost[read(has_lost)].max():.0f}"
        where = diagnostics.in_members(read(has_lost))
        return f"{most} of the {total} draws{where} {cause}, and were left out: consider {instead}"

    diagnostics.reject(kept < 2, f"nearly all of the {total} draws {cause}: choose {instead}")
    diagnostics.warn_if(diagnostics.with_batch_shape(kept, 0) < total, 0, describe)


def _sample_covariance(design: Design, partition: Groups | None, estimates: _Estimates, draws: Draws) -> Meat:
    """Return the sample covariance of the draws' estimates."""
    call = design.call

    def meat(scores: Scores) -> Array:
        sums = sums_by_unit(estimates.basis, design.whitened_residuals_of(scores), partition)

        def moments(drawn: Array) -> tuple[Array, Array, Array]:
            shifts, usable = estimates.shifts(drawn, gram(drawn.mT, sums))
            shifts = maybe_matmul(shifts, scores.transform)
            return count(usable, sums), sum_rows(shifts), gram(shifts)

        kept, first, second = combine_pairwise(moments(drawn) for drawn in draws)
        _check_kept(call.diagnostics, kept, draws.total)
        return (second - gram(first[..., None, :]) / per_matrix(kept)) / per_matrix(kept - 1)

    return meat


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
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    progress: bool = False,
) -> ArrayT:
    """Return the sample covariance of bootstrap estimates, with no refits.

    It is exact for least squares, and the one-step approximation for other models.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    groups : labels, (n,), optional
        The clusters to resample. The default resamples single rows.
    method : {"pairs", "wild", "fractional"}
        Draw clusters with replacement, multiply their residuals by random numbers, or give them
        exponential weights. Draws that leave a coefficient unidentified are left out, with a warning.
    distribution : {"rademacher", "mammen", "webb", "normal"}
        The multipliers of the wild bootstrap.
    draws : int
        The number of bootstrap samples.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same draws on every backend, and to every batch member.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    progress : bool
        Show on standard error how many of the draws are done.

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_bootstrap([1] * 6, [-3, -1, -2, 2, 4, 0], list("aabbcc"), rng=0).round(1)
    array([[0.9]])
    """
    method, distribution = choice("method", method, get_args(Method)), choice("distribution", distribution, MULTIPLIERS)
    total, fit = (
        whole_number("draws", draws, 2),
        regression(X, residuals, Specification(weights, fixed_effects, instruments)),
    )
    sampler = {"wild": MULTIPLIERS[distribution], "pairs": COUNTS, "fractional": EXPONENTIALS}[method]

    def estimate(part: Regression) -> Array:
        design, partition = part.design(for_leverage=method != "wild"), resampled_clusters(part.call, groups)
        estimates, size = _METHODS[method](design, partition), part.call.n if partition is None else partition.size
        drawn = Draws(sampler, rng, total, size, estimates.elements, part.X)
        if progress:
            drawn.show_progress(1)
        meat = _sample_covariance(design, partition, estimates, drawn)
        return covariance(design, part.residuals, meat, rows_or_clusters(partition))

    return fit.diagnostics.conclude(fit.on_present_rows(estimate))
