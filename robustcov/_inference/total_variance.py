"""The summed variances of the entries of a joint covariance estimate, which give the HTZ test its η."""

import math

from .._backend import tolerances
from .._backend.arrays import Array, eye, namespace
from .._backend.kernels import gram, row_dot
from .._backend.ops import combine_pairwise, diagonal, per_matrix, take_rows
from .._backend.products import long_sum
from .._backend.tiles import elementwise_tiles, tiles_for_pairs
from .._covariance.quadratic_form import low_leverage_units


def _size(pairs: Array) -> Array:
    """Return tr(B²) + tr(B)² for each (q, q) matrix B."""
    xp = namespace(pairs)
    return xp.sum(pairs * pairs.mT, axis=(-2, -1)) + xp.sum(diagonal(pairs), axis=-1) ** 2


def _tiles_of_restrictions(loadings: Array) -> list[tuple[slice, slice]]:
    """The Gram matrix of the flattened loadings has (qk)² entries, so it comes in tiles."""
    q, k = loadings.shape[-2:]
    tiles = tiles_for_pairs(q, math.prod(loadings.shape[:-3]) * k * k)
    return [(a, b) for a in tiles for b in tiles]


def _crossed(first: Array, second: Array, a: slice, b: slice) -> Array:
    """Return Σ first[s, i]·second[t, j] over the units, for the restrictions s and t of two tiles."""
    xp, k = namespace(first), first.shape[-1]
    flat = [xp.reshape(u[..., t, :], (*u.shape[:-2], (t.stop - t.start) * k)) for u, t in ((first, a), (second, b))]
    products = gram(*flat)
    return xp.reshape(products, (*products.shape[:-2], a.stop - a.start, k, b.stop - b.start, k))


def _paired(own: Array, alike: Array, swapped: Array) -> Array:
    xp = namespace(own)
    return xp.sum(own * (alike + xp.moveaxis(swapped, (-3, -1), (-1, -3))), axis=(-4, -3, -2, -1))


def _all_pairs(loadings: Array, others: Array) -> Array:
    """Return the sum of tr(B²) + tr(B)² over all pairs of some units, and of one of them with one of any others."""

    def of_tile(a: slice, b: slice) -> Array:
        own = _crossed(loadings, loadings, a, b)
        both = own if others is None else own + 2 * _crossed(others, others, a, b)
        return _paired(own, both, both)

    return combine_pairwise(of_tile(*tiles) for tiles in _tiles_of_restrictions(loadings))


def _distinct_pairs(loadings: Array) -> Array:
    """Return the same sum over the pairs of different units, formed one by one."""
    xp, (*batch, m, q, k) = namespace(loadings), loadings.shape
    rows, differ = xp.reshape(loadings, (*batch, m * q, k)), 1 - eye(m, loadings)

    def of_tile(tile: slice) -> Array:
        pairs = xp.reshape(
            rows[..., tile.start * q : tile.stop * q, :] @ rows.mT, (*batch, tile.stop - tile.start, q, m, q)
        )
        return xp.sum(_size(xp.moveaxis(pairs, -3, -2)) * differ[tile, :], axis=(-2, -1))

    return combine_pairwise(map(of_tile, elementwise_tiles(m, math.prod(batch) * m * q * q)))


def total_variance(norms: Array, loadings: Array) -> Array:
    """Return the summed variances of the entries of a (q, q) covariance estimate; for q = 1, 2Σλ².

    That is the sum of tr(B²) + tr(B)² over all pairs of units, where B is their `norms` (..., m, q, q) if
    they are the same, less the product of their `loadings` (..., m, q, k). Gram matrices give the sum over
    all pairs, from which a unit's pair with itself must be taken out again. For the few units of high
    leverage that would cancel, so their pairs are formed one by one.
    """
    xp, (q, k) = namespace(norms), loadings.shape[-2:]
    own = loadings @ loadings.mT
    total = long_sum(_size(norms - own))

    fitted = xp.sum(diagonal(own), axis=-1)
    is_high = fitted > tolerances.CANCELLING_LEVERAGE * xp.sum(diagonal(norms), axis=-1)
    # Rounding errors can make a unit of no size look high, so rank the high ones by their size.
    low = low_leverage_units(xp.where(is_high, 1 + fitted, 0.0), k)
    if low is None:
        return total + _all_pairs(loadings, None) - long_sum(_size(own))

    chosen = take_rows(xp.reshape(loadings, (*loadings.shape[:-2], q * k)), low.others)
    chosen = xp.reshape(chosen, (*chosen.shape[:-1], q, k))
    with_low = _all_pairs(loadings * per_matrix(low.mask), chosen)
    return total + with_low - row_dot(_size(own), low.mask) + _distinct_pairs(chosen)


def added_variance(norms: Array, loadings: Array, additions: Array) -> Array:
    """Return what `total_variance` gains where each B also has the product of two units' `additions`."""
    xp, own = namespace(norms), additions @ additions.mT
    with_norms = xp.sum(norms * own, axis=(-2, -1)) + xp.sum(diagonal(norms), axis=-1) * xp.sum(diagonal(own), axis=-1)

    def with_loadings(a: slice, b: slice) -> Array:
        mixed = _crossed(loadings, additions, a, b)
        return _paired(mixed, mixed, _crossed(additions, loadings, a, b))

    mixed = combine_pairwise(with_loadings(*tiles) for tiles in _tiles_of_restrictions(loadings))
    return _all_pairs(additions, None) + 2 * (long_sum(with_norms) - mixed)
