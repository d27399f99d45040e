"""The wild bootstrap's p-value at any null, and its interval (Roodman, Nielsen, MacKinnon and Webb 2019).

Let τ be the estimate's distance from the null, in CR0 standard errors. A draw's statistic is then
(a + bτ) / √(A + 2Bτ + Cτ²). So the draw is extreme where a quartic in τ is not negative, and its five
coefficients give the p-value at every null. With restricted residuals the sample's own statistic is
τ / √(1 + 2ρτ + κτ²), and it is a quartic still.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, constant, epsilon, is_single, namespace
from .._backend.kernels import row_dot, squared_norms
from .._backend.ops import at_least, at_most, column, combine_pairwise, count
from .._backend.tiles import elementwise_tiles, fit_in_tile
from .._covariance.draws import Draws

_SCAN = [i / 8 for i in range(1, 33)] + [4 * 1.25**i for i in range(1, 13)] + [64 * 4.0**i for i in range(10)]
"""The distances at which the search for the interval's ends first looks."""

_DEPTH_WHEN_REDRAWING = 4
"""How many bisections share a pass over the draws, if each pass must draw again."""


class SumsUnderNull(NamedTuple):
    """Under the null at τ, the clusters' Q'e are `sums` + τ·`slopes`, both (..., q, G, k)."""

    sums: Array
    slopes: Array
    direction: Array
    """The contrast in the coordinates of Q, (..., q, k, 1)."""
    is_restricted: bool
    """Whether standard errors come from the residuals under the null."""


def _quadratic(a: Array, b: Array) -> list[Array]:
    """Return the coefficients of ‖a + τb‖², lowest power first."""
    return [squared_norms(a), 2 * row_dot(a, b), squared_norms(b)]


def _quartics(drawn: Array, under_null: SumsUnderNull) -> Array:
    """Return the coefficients, (..., q, 5, draws), of the quartic, lowest power first."""
    xp, t, numerators, scores = namespace(drawn), under_null.direction, [], []
    sample_scores = [(part @ t).mT for part in (under_null.sums, under_null.slopes)]
    for part, own in zip((under_null.sums, under_null.slopes), sample_scores, strict=True):
        totals = drawn @ part
        numerators.append(totals @ t)
        fitted = totals - numerators[-1] * t.mT if under_null.is_restricted else totals
        scores.append(drawn * own - fitted @ under_null.slopes.mT)
    numerator, tie = _quadratic(*numerators), 1 - tolerances.tied_statistics(epsilon(drawn))
    terms = [0, 0, *[-tie * term for term in _quadratic(*scores)]]
    for i, sample in enumerate(_quadratic(*sample_scores) if under_null.is_restricted else [1]):
        for j in range(3):
            terms[i + j] = terms[i + j] + sample * numerator[j]
    # A draw that treats all clusters alike gives ±T at every null: count it as the tie that it is.
    varied = xp.astype(xp.any(drawn != drawn[:, :1], axis=-1), drawn.dtype)
    return xp.stack(xp.broadcast_arrays(*terms), axis=-2) * varied


def _extreme_draws(quartics: Array, points: Array) -> Array:
    """Count the draws with |T*| ≥ |T| at each distance, (..., q, m)."""
    xp, square = namespace(points), points * points
    powers = xp.stack([xp.ones_like(points), points, square, square * points, square * square], axis=-1)
    parts = elementwise_tiles(quartics.shape[-1], math.prod(points.shape))
    return combine_pairwise(count(powers @ quartics[..., part] >= 0, points) for part in parts)


def _bisections(like: Array) -> int:
    return 20 if is_single(like) else 40


def _keeps_draws(total: int, tau: Array) -> bool:
    """Keep the draws' numbers if they fit in a tile; otherwise draw again for each of fewer, wider steps."""
    return fit_in_tile(math.prod(tau.shape), total)


def passes_over_draws(total: int, tau: Array) -> int:
    """Return how often `invert_test` goes through so many draws."""
    return 1 if _keeps_draws(total, tau) else 2 + _bisections(tau) // _DEPTH_WHEN_REDRAWING


def _ends(p_value: Callable[[Array], Array], alpha: float, like: Array, depth: int) -> Array:
    """Return the distances, (..., q, 2), below and above the estimate at which the test first rejects."""
    xp, signs = namespace(like), constant([[1.0], [-1.0]], like)
    alpha *= 1 + 4 * epsilon(like)  # a p-value that equals the level rejects

    def rejects(points: Array) -> Array:
        flat = xp.reshape(points * signs, (*points.shape[:-2], 2 * points.shape[-1]))
        return xp.reshape(p_value(flat), points.shape) <= alpha

    scanned = xp.zeros_like(like[..., None, None] * signs) + constant(_SCAN, like)
    high = xp.min(xp.where(rejects(scanned), scanned, math.inf), axis=-1, keepdims=True)
    low, bounded = xp.max(xp.where(scanned < high, scanned, 0.0), axis=-1, keepdims=True), xp.isfinite(high)
    width, fractions = xp.where(bounded, high - low, 0.0), constant([i / 2**depth for i in range(1, 2**depth)], like)
    for _ in range(_bisections(like) // depth):
        points = low + width * fractions
        rejected = rejects(points)
        for _ in range(depth):  # bisect, so that a bracket with several crossings gives the same one at any depth
            middle = points.shape[-1] // 2
            is_below = rejected[..., middle : middle + 1]
            low, width = xp.where(is_below, low, points[..., middle : middle + 1]), width / 2
            if middle:
                points, rejected = (
                    xp.where(is_below, a[..., :middle], a[..., middle + 1 :]) for a in (points, rejected)
                )
    return xp.where(bounded, low, math.inf)[..., 0]


def invert_test(draws: Draws, alpha: float, under_null: SumsUnderNull, tau: Array) -> list[Array]:
    """Return the p-value at `tau`, (..., q), and the distances to the two ends of the interval."""
    xp = namespace(tau)

    def fresh() -> Iterable[Array]:
        return (_quartics(drawn, under_null) for drawn in draws)

    fits = _keeps_draws(draws.total, tau)
    kept = [xp.concat(list(fresh()), axis=-1)] if fits else None

    def p_value(points: Array) -> Array:
        return combine_pairwise(_extreme_draws(quartics, points) for quartics in kept or fresh()) / draws.total

    ends = _ends(p_value, alpha, tau, 1 if fits else _DEPTH_WHEN_REDRAWING)
    far = float(xp.finfo(tau.dtype).max) ** (1 / 5)  # the quartics stay finite
    found = p_value(column(at_most(at_least(tau, -far), far)))[..., 0], ends[..., 0], ends[..., 1]
    return [xp.where(xp.isnan(tau), math.nan, field) for field in found]
