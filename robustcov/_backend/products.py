"""Products of tall matrices, from the kernels."""

import math
import operator
from typing import Any

import numpy as np

from . import tiling
from .arrays import Array, indices, namespace, take
from .groups import Groups
from .kernels import gram, group_sums, is_on_host, map_blocks, reduce_rows, reduce_windows, sum_rows
from .ops import blocks, combine_pairwise, join, maybe_matmul, symmetric, transpose
from .rows import Rows, Scores


def long_sum(a: Array) -> Array:
    """Sum along a last axis that is as long as the data."""
    return reduce_rows([a[..., None]], sum_rows)[..., 0]


def project(x: Array, v: Array) -> Array:
    """Return x'v, (..., k, 1), for a column v. One x meets a whole batch of columns in one product."""
    if x.ndim > 2 or v.ndim == 2:
        return gram(x, v)
    xp, (*batch, n, _) = namespace(x), v.shape
    return xp.reshape(gram(transpose(xp.reshape(v, (math.prod(batch), n))), x), (*batch, x.shape[-1], 1))


def predict(x: Array, coef: Array) -> Array:
    """Return x·coef, for columns of coefficients, without repeating one x for a batch."""
    return (coef[..., 0] @ transpose(x))[..., None] if x.ndim == 2 and coef.shape[-1] == 1 else x @ coef


def _places_in_upper_triangle(k: int) -> Any:
    """Return, for each entry of a symmetric matrix, its place among those on and above the diagonal."""
    places = np.zeros((k, k), np.intp)
    places[np.triu_indices(k)] = range(k * (k + 1) // 2)
    return np.maximum(places, places.T).ravel()


def weighted_grams(a: Array, weights: Array) -> Array:
    """Return a' diag(w) a for each row w of `weights` (..., m, n), as (..., m, k, k)."""
    xp, m, (n, k) = namespace(a), weights.shape[-2], a.shape[-2:]

    def of_block(block: slice) -> Array:
        rows, w = a[..., block, :], weights[..., block]
        if m < k:
            return gram(rows[..., None, :, :] * w[..., None], rows[..., None, :, :])
        columns = xp.stack([rows[..., j] for j in range(k)], axis=-2)  # each is contiguous
        products = xp.concat([columns[..., j:, :] * columns[..., j : j + 1, :] for j in range(k)], axis=-2)
        upper = transpose(gram(transpose(products), transpose(w)))
        return xp.reshape(take(upper, indices(_places_in_upper_triangle(k), a), axis=-1), (*upper.shape[:-1], k, k))

    elements = math.prod(a.shape[:-2]) * k * min(m, k)
    step = max(tiling.items_per_tile(elements, 1 if is_on_host(a) else 8), tiling.SIZES.fewest_rows // 2)
    return combine_pairwise(map_blocks(a, of_block, blocks(n, step)))


def scaled_gram(x: Array, scale: Array, basis: Array = None) -> Array:
    """Return the Gram matrix of a block of rows (x · basis) ∘ scale."""
    x = x if basis is None else maybe_matmul(x, basis)
    if scale is not None and scale.ndim > x.ndim == 2 and math.prod(scale.shape[:-2]) > x.shape[-1]:
        return weighted_grams(x, scale[..., 0] ** 2)  # one design, many residual vectors
    return gram(x if scale is None else x * scale)


def score_gram(scores: Scores) -> Array:
    """Return Σ ψᵢψᵢ'."""
    rows = scores.before_rotation()
    return scores.rotate_sum(reduce_rows([rows.values, rows.scale], scaled_gram, [rows.basis]))


def _scaled_sum(x: Array, scale: Array, basis: Array) -> Array:
    x = maybe_matmul(x, basis)
    return sum_rows(x)[..., None, :] if scale is None else transpose(project(x, scale))


def score_sum(scores: Scores) -> Array:
    """Return Σ ψᵢ, as a row."""
    total = reduce_rows([scores.values, scores.scale], _scaled_sum, [scores.basis])
    return maybe_matmul(total, maybe_matmul(scores.rotation, scores.transform))


def _weighted_gram(x: Array, weights: Array, basis: Array) -> Array:
    x = maybe_matmul(x, basis)
    return symmetric(weighted_grams(x, transpose(weights))[..., 0, :, :])


def weighted_score_gram(scores: Scores, weights: Array) -> Array:
    """Return Σ weightᵢ·ψᵢψᵢ', for unscaled scores and a column of weights of any sign."""
    rows = scores.before_rotation()
    return scores.rotate_sum(reduce_rows([rows.values, weights], _weighted_gram, [rows.basis]))


def stacked_rows(source: Rows) -> Array:
    """Form all rows, with temporaries no larger than a block."""
    parts = reduce_windows(source, lambda block: [block], 0, operator.add)
    return parts[0] if len(parts) == 1 else join(parts, axis=-2)


def group_grams(rows: Array, groups: Groups) -> Array:
    """Return the Gram matrix of each group's rows: (..., n, k) to (..., G, k, k)."""
    columns = [group_sums(Scores(rows, rows[..., j : j + 1]), groups) for j in range(rows.shape[-1])]
    return namespace(rows).stack(columns, axis=-1)
