"""The jackknife covariance, from leverage instead of refits."""

import math
from typing import Literal, TypeAlias, get_args

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.groups import Groups
from .._backend.kernels import entry_point, gram, group_count, read, sum_rows
from .._backend.ops import column, count, maybe_matmul, per_matrix
from .._backend.rows import Scores, all_rows
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels, one_way
from .._data.options import choice
from .._design.design import Design
from .._design.leverage import Request, adjust
from .._design.regression import regression
from .cluster import POWERS, require_clusters
from .sandwich import covariance

Center: TypeAlias = Literal["estimate", "mean"]


def advise_of_count(diagnostics: Diagnostics, counted: Array, template: str) -> None:
    """Warn where a count is positive. The template has the fields `count` and `where`."""

    def describe(positive: Array) -> str:
        found, positive = read(counted), read(positive)
        most = f"{(found * positive).max():.0f}"
        return template.format(count=f"up to {most}" if found.ndim else most, where=diagnostics.in_members(positive))

    diagnostics.advise_if(counted > 0, 0, describe)


def _shifts(design: Design, scores: Scores, groups: Groups | None) -> Array:
    """Return how far leaving out each row or cluster moves the estimate, in the coordinates of the scores."""
    xp, tolerance = design.call.xp, tolerances.unit_leverage(design.call.eps)
    if groups is None:
        gaps = 1 - design.hat()
        shifts = all_rows(scores.scaled(column(1 / xp.where(gaps <= tolerance, math.inf, gaps))))
    else:
        adjusted = adjust(design, design.whitened_residuals_of(scores), groups, Request(POWERS["CR3"]))
        gaps, shifts = adjusted.gaps[..., 0], maybe_matmul(adjusted.scores, scores.transform)
    advise_of_count(
        design.diagnostics,
        count(gaps <= tolerance, gaps),
        f"{{count}} of the {'rows' if groups is None else 'clusters'}{{where}} cannot be removed without leaving a "
        "coefficient unidentified, as with fixed effects: the variances of such coefficients mean nothing, "
        "and those of the others are right",
    )
    return shifts


@entry_point
def vcov_jackknife(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels | None = None,
    *,
    center: Center = "estimate",
    weights: ArrayLike | None = None,
) -> ArrayT:
    """Return the leave-one-out covariance (G−1)/G · Σ (β₋g − centre)(β₋g − centre)', with no refits.

    Choose it for few or lopsided clusters (MacKinnon, Nielsen and Webb 2023). It is exact for least
    squares, and the one-step approximation for other models.

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    groups : labels, (n,), optional
        The clusters to leave out. The default leaves out single rows.
    center : {"estimate", "mean"}
        The estimate from all rows, or the mean of the leave-one-out estimates.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_jackknife([1] * 6, [-3, -1, -2, 2, 4, 0], list("aabbcc")).round(3)
    array([[1.333]])
    """
    center = choice("center", center, get_args(Center))
    fit = regression(X, residuals, weights)
    partition, design = None if groups is None else one_way(fit.call, groups), fit.design(for_leverage=True)
    units = design.n if partition is None else require_clusters(fit.call, group_count(fit.X, partition, design.weights))

    def meat(scores: Scores) -> Array:
        shifts = _shifts(design, scores, partition)
        total = gram(shifts)
        if center == "mean":
            total = total - gram(sum_rows(shifts)[..., None, :]) / per_matrix(units)
        return total * per_matrix((units - 1) / units)

    return fit.diagnostics.conclude(covariance(design, fit.residuals, meat))
