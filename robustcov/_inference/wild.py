"""The wild cluster bootstrap test with the null imposed (Roodman, Nielsen, MacKinnon and Webb 2019).

Let τ be the estimate's distance from the null, in CR0 standard errors. A draw's statistic is then
(a + bτ) / √(A + 2Bτ + Cτ²), so five numbers a draw give the p-value at every null, and the interval.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from .._array.backend import Array, ArrayLike, constant, detach, namespace
from .._array.draws import MULTIPLIERS, PROBABILITIES, Draws
from .._array.inputs import Inputs
from .._array.messages import choice, quiet, significance, whole_number
from .._array.ops import TILE, at_least, at_most, column, count, each, row_dot, through
from .._array.presence import on_present_rows
from .._covariance.cluster import correction
from .._covariance.resampling import cluster_sums, resampled_clusters
from .._design import Design
from .hypothesis import add_hypotheses, estimates, finish_table, unit_directions
from .results import CoefTable

_SCAN = [i / 8 for i in range(1, 33)] + [4 * 1.25**i for i in range(1, 13)] + [64 * 4.0**i for i in range(10)]
"""The distances at which the search for the interval's ends first looks."""


def _coefficients(drawn: Array, sums: Array, moves: Array, direction: Array) -> list[Array]:
    """Return a, b, A, B and C, each (..., 1, draws).

    Under the null at τ, the clusters' Q'e are `sums` + τ·`moves`.
    """
    xp = namespace(drawn)
    # A draw that treats all clusters alike gives ±T at every null: count it as the tie that it is.
    varied = xp.astype(xp.any(drawn != drawn[:, :1], axis=-1), drawn.dtype)
    tops, scores = [], []
    for part in (sums, moves):
        own = (part @ direction).mT
        tops.append(own @ drawn.mT)
        scores.append(drawn * own - (drawn @ part) @ moves.mT)
    squares = [row_dot(scores[i], scores[j]) * varied for i, j in ((0, 0), (0, 1), (1, 1))]
    return [*tops, *(square[..., None, :] for square in squares)]


def _shares(passes: Iterable[list[Array]], points: list[Array], total: int) -> list[Array]:
    """Return the share of draws with |T*| ≥ |T| at each array of distances, (..., m), in one pass."""
    xp = namespace(points[0])
    tie = 1 - max(32 * float(xp.finfo(points[0].dtype).eps), 1e-11)
    counted: list[Array] = [0] * len(points)
    for a, b, A, B, C in passes:
        for i, point in enumerate(points):
            tau = column(point)
            extreme = (a + b * tau) ** 2 >= (A + (B + C * (tau / 2)) * (2 * tau)) * (tie * tau**2)
            counted[i] = counted[i] + count(extreme, point)
    return [found / total for found in counted]


def _ends(shares: Callable[[list[Array]], list[Array]], alpha: float, like: Array, cuts: int) -> Array:
    """Return the distances, (..., 2), below and above the estimate at which the test first rejects."""
    xp, signs = namespace(like), constant([1.0, -1.0], like)
    alpha *= 1 + 4 * float(xp.finfo(like.dtype).eps)

    def narrow(low: Array, high: Array, points: list[Array]) -> tuple[Array, Array]:
        for point, share in zip(points, shares([point * signs for point in points]), strict=True):
            open_ = point < high
            low, high = (
                xp.where(open_ & (share > alpha), point, low),
                xp.where(open_ & (share <= alpha), point, high),
            )
        return low, high

    zero = xp.zeros_like(like[..., None] * signs)
    low, high = narrow(zero, zero + math.inf, [zero + point for point in _SCAN])
    bounded = xp.isfinite(high)
    high = xp.where(bounded, high, low)
    for _ in range(math.ceil((40 if xp.finfo(like.dtype).bits == 64 else 20) / math.log2(cuts))):
        low, high = narrow(low, high, [low + (high - low) * (i / cuts) for i in range(1, cuts)])
    return xp.where(bounded, low, math.inf)


def _test_contrast(draws: Draws, alpha: float, sums: Array, moves: Array, direction: Array, tau: Array) -> list[Array]:
    """Return the p-value and the two ends."""

    def fresh() -> Iterable[list[Array]]:
        return (_coefficients(drawn, sums, moves, direction) for drawn in draws)

    # Keep the draws' numbers if they fit in a tile; otherwise draw again for each of fewer, wider passes.
    kept = list(fresh()) if draws.total * math.prod(tau.shape) <= TILE else None

    def shares(points: list[Array]) -> list[Array]:
        return _shares(kept or fresh(), points, draws.total)

    xp, ends = namespace(tau), _ends(shares, alpha, tau, 2 if kept else 16)
    far = float(xp.finfo(tau.dtype).max) ** 0.2
    p_value = shares([column(at_most(at_least(tau, -far), far))])[0][..., 0]
    return [xp.where(xp.isnan(tau), math.nan, field) for field in (p_value, ends[..., 0], ends[..., 1])]


def _warn_if_too_few(inputs: Inputs, clusters: int, distribution: str, draws: int, alpha: float) -> None:
    smallest = sum(probability**clusters for probability in PROBABILITIES[distribution])
    if smallest > alpha:
        other = "normal" if distribution == "webb" else "webb"
        inputs.caution(
            f"{clusters} clusters are too few for the level {1 - alpha:.4g}: with {distribution} multipliers the "
            f'p-value stays above about {smallest:.3g}. Choose distribution="{other}", or a lower level'
        )
    elif draws * alpha < 0.99 * (1 - alpha):
        inputs.caution(f"{draws} draws are too few for the level {1 - alpha:.4g}: take many more than {1 / alpha:.0f}")


def _run(inputs: Inputs, groups: ArrayLike, distribution: str, total: int, alpha: float, rng: Any) -> Array:
    """Return the standard error, df, p-value and the two ends of each contrast, (..., q, 5)."""
    xp, design = inputs.xp, Design(inputs, tight=True)
    partition = resampled_clusters(inputs, groups)
    sums = cluster_sums(design.scores(inputs["residuals"]), partition) @ design.fine
    size = sums.shape[-2]
    sampler = None if distribution == "rademacher" and size < total.bit_length() else MULTIPLIERS[distribution]
    draws = Draws(sampler, rng, total, size, math.prod(inputs.batch) * max(size, inputs.k), sums)
    _warn_if_too_few(inputs, size, distribution, draws.total, alpha)
    inflation = xp.sqrt(correction(inputs, "CR1S", inputs.scalar(size), design.n))
    directions, lengths = unit_directions(design)
    _, distance = estimates(inputs)
    rows = []
    for j in range(directions.shape[-2]):
        direction = column(directions[..., j, :])
        own = (sums @ direction)[..., 0]
        plain = xp.sqrt(row_dot(own, own))
        fitted = (through(design.X, design.coarse) @ (design.fine @ direction))[..., 0]
        moves = cluster_sums(design.scores(fitted), partition) @ design.fine
        tau = inputs.blank(distance[..., j] / (plain * lengths[..., j]), 0, None)
        p_value, below, above = _test_contrast(draws, alpha, *map(detach, (sums / each(plain), moves, direction, tau)))
        df = design.df if partition is None else inputs.scalar(size - 1)
        fields = (plain * lengths[..., j] * inflation, df, p_value, below / inflation, above / inflation)
        rows.append(xp.stack([inputs.blank(field, 0, None) for field in fields], axis=-1))
    return xp.stack(rows, axis=-2)


@quiet
def wild_bootstrap_test(
    X: ArrayLike,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: ArrayLike | None = None,
    *,
    distribution: str = "rademacher",
    draws: int = 9999,
    weights: ArrayLike | None = None,
    contrast: ArrayLike | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
    rng: Any = None,
) -> CoefTable:
    """Test coefficients of a linear model by the restricted wild bootstrap, for few or lopsided clusters.

    The statistic has a CR1S standard error (HC1 without groups). The p-value is the share of draws with
    |T*| ≥ |T|, and the interval ends where, going out from the estimate, that share first falls to
    1 − level (Cameron, Gelbach and Miller 2008).

    Parameters
    ----------
    X, residuals, coef, weights, contrast, null, level
        As in `hc_test`.
    groups : labels, (n,), optional
        One labelling. The default makes each row a cluster.
    distribution : {"rademacher", "mammen", "webb", "normal"}
        The multipliers. With fewer than about 12 clusters choose "webb".
    draws : int
        With Rademacher multipliers and 2^G ≤ draws, all 2^G patterns of signs are used instead.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same draws on every backend, and to every contrast and batch member.

    Returns
    -------
    CoefTable
        `df` is G − 1, or n − k without groups, and plays no part in the test. An end at which the
        test never rejects is infinite.

    Examples
    --------
    >>> import robustcov as rc
    >>> fit = rc.least_squares([1] * 7, [1, 3, 2, 6, 8, 4, 5])
    >>> rc.wild_bootstrap_test([1] * 7, fit.residuals, fit.coef).p_value
    array([0.015625])
    """
    distribution, alpha = choice("distribution", distribution, MULTIPLIERS), significance(level)
    draws = whole_number("draws", draws, 1)
    inputs = Inputs(X=X, residuals=residuals, coef=coef, weights=weights)
    add_hypotheses(inputs, contrast, null)
    found = on_present_rows(inputs, lambda part: _run(part, groups, distribution, draws, alpha, rng))
    failed = inputs.verdict((estimates(inputs)[1], 1), (found[..., 0], 1))
    return finish_table(inputs, failed, *(found[..., i] for i in range(5)))
