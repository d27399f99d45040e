"""Jackknife and bootstrap covariances, from sums within clusters instead of refits."""

import math
from collections.abc import Callable
from typing import Any

from .._array.backend import Array, ArrayLike, eye, indices, read
from .._array.draws import MULTIPLIERS, Draws, counts, exponentials
from .._array.groups import group_count, group_grams, group_sums
from .._array.inputs import Inputs
from .._array.labels import Groups, checked_column, one_way
from .._array.linalg import eigh, inverse
from .._array.messages import choice, quiet, whole_number
from .._array.ops import TILE, column, congruent, count, each, gram, weighted_grams
from .._array.presence import on_present_rows
from .._array.rows import Scores
from .._array.timeline import static_groups
from .._design import Design
from .cluster import require_clusters
from .hc import unit_tolerance
from .leverage import POWERS, adjust


def _warn_of_count(inputs: Inputs, counted: Array, message: Callable[[str, str], str]) -> None:
    found = read(counted)
    if found is not None and (found > 0).any():
        most = f"{found[found > 0].max():.0f}"
        inputs.caution(message(f"up to {most}" if found.ndim else most, inputs.members(found > 0)))


@quiet
def vcov_jackknife(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike | None = None,
    *,
    center: str = "estimate",
    weights: ArrayLike | None = None,
) -> Array:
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
    center = choice("center", center, ("estimate", "mean"))
    inputs = Inputs(X=X, residuals=residuals, weights=weights)
    xp, e, design = inputs.xp, inputs["residuals"], Design(inputs, tight=True)
    if groups is None:
        gap = 1 - design.hat()
        singular, clusters = gap <= unit_tolerance(e), design.n
        shifts = design.scores(e / xp.where(singular, math.inf, gap)).rows() @ design.influence
    else:
        partition = one_way(inputs, groups)
        adjusted = adjust(design, e, partition, POWERS["CR3"])
        singular, shifts = adjusted.singular[..., 0] > 0, adjusted.scores @ design.to_coef.mT
        clusters = require_clusters(inputs, group_count(partition, design.weights, e))
    total = gram(shifts)
    if center == "mean":
        total = total - gram(xp.sum(shifts, axis=-2, keepdims=True)) / each(clusters)
    _warn_of_count(
        inputs,
        count(singular, e),
        lambda found, where: (
            f"{found} of the {'rows' if groups is None else 'clusters'}{where} cannot be removed without leaving a "
            "coefficient unidentified, as with fixed effects: the variances of such coefficients mean nothing, "
            "and those of the others are right"
        ),
    )
    return inputs.finish(total * each((clusters - 1) / clusters))


def resampled_clusters(inputs: Inputs, groups: ArrayLike) -> Groups | None:
    """Return the clusters to draw, or None for single rows."""
    if groups is None:
        return None
    partition = static_groups(inputs, checked_column(inputs, "groups", groups), "groups")
    require_clusters(inputs, inputs.scalar(partition.size))
    return partition


def cluster_sums(scores: Scores, partition: Groups | None) -> Array:
    return scores.rows() if partition is None else group_sums(scores, partition)


def _reweighted_grams(design: Design, partition: Groups | None) -> tuple[Callable[[Array], Array], int]:
    """Return the function from draws (b, G) to each draw's Q'WQ, and the elements that a draw takes."""
    xp, n, k, q = design.inputs.xp, design.inputs.n, design.inputs.k, design.basis()
    if partition is None:
        return lambda drawn: weighted_grams(q, drawn), n
    if partition.size * k * k > max(n * k, 8 * TILE):  # the clusters' matrices would outgrow the data
        codes = indices(partition.codes, q)
        return lambda drawn: weighted_grams(q, xp.take(drawn, codes, axis=1)), n
    grams = xp.reshape(group_grams(q, partition), (*q.shape[:-2], partition.size, k * k))
    return lambda drawn: xp.reshape(drawn @ grams, (*q.shape[:-2], drawn.shape[0], k, k)), partition.size


def _bootstrap(inputs: Inputs, groups: ArrayLike, method: str, distribution: str, draws: int, rng: Any) -> Array:
    xp, k, design = inputs.xp, inputs.k, Design(inputs, tight=method != "wild")
    partition = resampled_clusters(inputs, groups)
    sums = cluster_sums(design.scores(inputs["residuals"]), partition) @ design.fine
    grams_of, width = (None, 0) if method == "wild" else _reweighted_grams(design, partition)
    sampler = {"wild": MULTIPLIERS[distribution], "pairs": counts, "fractional": exponentials}[method]
    width = max(width // 8, math.prod(inputs.batch) * k * (k if grams_of else 1))
    kept = first = second = inputs.scalar(0)
    for drawn in Draws(sampler, rng, draws, sums.shape[-2], width, sums):
        shifts = drawn @ sums
        usable = xp.ones_like(shifts[..., 0], dtype=xp.bool)
        if grams_of is not None:
            grams = grams_of(drawn)
            usable = ~(eigh(grams)[0][..., 0] <= unit_tolerance(sums))
            shifts = (inverse(xp.where(each(usable), grams, eye(k, sums))) @ column(shifts))[..., 0]
            shifts = shifts * column(xp.astype(usable, sums.dtype))
        kept, first, second = (
            kept + count(usable, sums),
            first + xp.sum(shifts, axis=-2),
            second + gram(shifts),
        )
    cause = "leave a coefficient unidentified, as when a regressor is non-zero in few clusters"
    inputs.reject(kept < 2, f'nearly all of the {draws} draws {cause}: choose method="wild" or "fractional"')
    _warn_of_count(
        inputs,
        xp.where(kept < 2, 0.0, draws - kept),
        lambda found, where: (
            f'{found} of the {draws} draws{where} {cause}, and were left out: consider method="wild" or "fractional"'
        ),
    )
    return congruent(design.to_coef, (second - gram(first[..., None, :]) / each(kept)) / each(kept - 1))


@quiet
def vcov_bootstrap(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike | None = None,
    *,
    method: str = "pairs",
    distribution: str = "rademacher",
    draws: int = 999,
    weights: ArrayLike | None = None,
    rng: Any = None,
) -> Array:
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
    method = choice("method", method, ("pairs", "wild", "fractional"))
    distribution, draws = choice("distribution", distribution, MULTIPLIERS), whole_number("draws", draws, 2)
    inputs = Inputs(X=X, residuals=residuals, weights=weights)
    return inputs.finish(
        on_present_rows(inputs, lambda part: _bootstrap(part, groups, method, distribution, draws, rng))
    )
