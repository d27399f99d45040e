"""The summed variances of the entries of a joint covariance estimate, which give the HTZ test its η."""

import math

from .._backend import tolerances
from .._backend.arrays import Array, eye, namespace
from .._backend.blocked import Blocked
from .._backend.kernels import gram, row_dot
from .._backend.ops import combine_pairwise, diagonal, swap_axes
from .._backend.products import long_sum
from .._backend.tiles import elementwise_tiles, tiles_for_pairs
from .._covariance.quadratic_form import low_leverage_units


def _size(pairs: Array) -> Array:
    """Return tr(B²) + tr(B)² for each (q, q) matrix B."""
    xp = namespace(pairs)
    return xp.sum(pairs * pairs.mT, axis=(-2, -1)) + xp.sum(diagonal(pairs), axis=-1) ** 2


def own_products(loadings: Blocked, columns: slice) -> Array:
    """Return the inner products, (..., m, q, q), among each unit's loadings (..., q, m, k) in some columns."""

    def of_block(block: Array) -> Array:
        rows = swap_axes(block[..., columns], -3, -2)
        return rows @ rows.mT

    return loadings.by_row(of_block, -3)


def _tiles_of_restrictions(norms: Array, k: int) -> list[tuple[slice, slice]]:
    """The Gram matrix of the flattened loadings has (qk)² entries, so it comes in tiles."""
    tiles = tiles_for_pairs(norms.shape[-1], math.prod(norms.shape[:-3]) * k * k)
    return [(a, b) for a in tiles for b in tiles]


def _crossed(first: Array, second: Array, a: slice, b: slice) -> Array:
    """Return Σ first[s, i]·second[t, j] over the units of (..., q, m, k), for the restrictions s and t of two tiles."""
    xp, (m, k) = namespace(first), first.shape[-2:]
    parts = [swap_axes(u[..., tile, :, :], -3, -2) for u, tile in ((first, a), (second, b))]
    products = gram(*[xp.reshape(u, (*u.shape[:-3], m, u.shape[-2] * k)) for u in parts])
    return xp.reshape(products, (*products.shape[:-2], a.stop - a.start, k, b.stop - b.start, k))


def _paired(own: Array, alike: Array, swapped: Array) -> Array:
    return namespace(own).sum(own * (alike + swap_axes(swapped, -3, -1)), axis=(-4, -3, -2, -1))


def _all_pairs(loadings: Blocked, others: Array, tiles: list[tuple[slice, slice]]) -> Array:
    """Return the sum of tr(B²) + tr(B)² over all pairs of some units, and of one of them with one of any others."""

    def of_tile(a: slice, b: slice) -> Array:
        own = loadings.sum(lambda _, block: _crossed(block, block, a, b))
        both = own if others is None else own + 2 * _crossed(others, others, a, b)
        return _paired(own, both, both)

    return combine_pairwise(of_tile(*pair) for pair in tiles)


def _distinct_pairs(loadings: Array) -> Array:
    """Return the same sum over the pairs of different units, formed one by one."""
    xp, (*batch, m, q, k) = namespace(loadings), loadings.shape
    rows, differ = xp.reshape(loadings, (*batch, m * q, k)), 1 - eye(m, loadings)

    def of_tile(tile: slice) -> Array:
        pairs = xp.reshape(
            rows[..., tile.start * q : tile.stop * q, :] @ rows.mT, (*batch, tile.stop - tile.start, q, m, q)
        )
        return xp.sum(_size(swap_axes(pairs, -3, -2)) * differ[tile, :], axis=(-2, -1))

    return combine_pairwise(map(of_tile, elementwise_tiles(m, math.prod(batch) * m * q * q)))


def total_variance(norms: Array, loadings: Blocked, k: int) -> Array:
    """Return the summed variances of the entries of a (q, q) covariance estimate; for q = 1, 2Σλ².

    That is the sum of tr(B²) + tr(B)² over all pairs of units, where B is their `norms` (..., m, q, q) if
    they are the same, less the product of their first k `loadings`. Gram matrices give the sum over
    all pairs, from which a unit's pair with itself must be taken out again. For the few units of high
    leverage that would cancel, so their pairs are formed one by one.
    """
    xp, tiles, own = namespace(norms), _tiles_of_restrictions(norms, k), own_products(loadings, slice(0, k))
    loadings = loadings.map(lambda _, block: block[..., :k])
    total = long_sum(_size(norms - own))

    fitted = xp.sum(diagonal(own), axis=-1)
    is_high = fitted > tolerances.CANCELLING_LEVERAGE * xp.sum(diagonal(norms), axis=-1)
    # Rounding errors can make a unit of no size look high, so rank the high ones by their size.
    low = low_leverage_units(xp.where(is_high, 1 + fitted, 0.0), k)
    if low is None:
        return total + _all_pairs(loadings, None, tiles) - long_sum(_size(own))
    chosen = loadings.take(low.others[..., None, :])
    with_low = _all_pairs(loadings.map(lambda rows, block: block * low.mask[..., None, rows, None]), chosen, tiles)
    return total + with_low - row_dot(_size(own), low.mask) + _distinct_pairs(swap_axes(chosen, -3, -2))


def added_variance(norms: Array, loadings: Blocked, k: int) -> Array:
    """Return what `total_variance` gains where each B also has the product of two units' loadings beyond k."""
    xp, tiles, own = namespace(norms), _tiles_of_restrictions(norms, k), own_products(loadings, slice(k, 2 * k))
    with_norms = xp.sum(norms * own, axis=(-2, -1)) + xp.sum(diagonal(norms), axis=-1) * xp.sum(diagonal(own), axis=-1)

    def with_loadings(a: slice, b: slice) -> Array:
        mixed, swapped = loadings.sum(
            lambda _, u: (_crossed(u[..., :k], u[..., k:], a, b), _crossed(u[..., k:], u[..., :k], a, b))
        )
        return _paired(mixed, mixed, swapped)

    mixed = combine_pairwise(with_loadings(*pair) for pair in tiles)
    return _all_pairs(loadings.map(lambda _, u: u[..., k:]), None, tiles) + 2 * (long_sum(with_norms) - mixed)
