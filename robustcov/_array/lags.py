"""The sum Σᵢⱼ w(|i − j|) ψᵢψⱼ' with no loop over lags: banded products for short weights, FFTs for long."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .backend import Array, arange, constant, indices, is_dask, namespace, zeros
from .ops import TILE, blocks, each, gram, join, pad_rows, take_rows, transpose, windows
from .rows import Scores, block_rows

_DIRECT = 2**16  # the number of pairs of rows that are weighted one by one


class LagWeights(NamedTuple):
    """The weights function(lags, parameter), which are zero past `reach` unless that is None."""

    function: Callable[[Array, Array], Array]
    parameter: Array
    reach: int | None

    def first(self, count: int, like: Array) -> Array:
        """Return the weights of the lags 0 to count − 1, all within reach: (..., count)."""
        return self.function(arange(count, like, like.dtype), self.parameter)

    def at(self, lags: Any, like: Array) -> Array:
        """Return the weights of a host array of lags: (..., *lags.shape)."""
        weights = self.function(constant(lags.ravel(), like), self.parameter)
        if self.reach is not None:
            weights = weights * constant(lags.ravel() <= self.reach, like)
        return namespace(like).reshape(weights, (*weights.shape[:-1], *lags.shape))

    def within(self, lags: int) -> int:
        return lags if self.reach is None else min(self.reach, lags)


def lag_sum(scores: Scores, weights: LagWeights, positions: Any = None) -> Array:
    """Return the weighted sum over all pairs of rows, which lie at ascending host `positions` in time."""
    if is_dask(scores.values):
        from . import lazy_lags

        return lazy_lags.lag_sum(scores, weights, *positions)
    if positions is None:
        return _consecutive(scores, weights)
    if weights.reach is not None:
        positions = close_gaps(positions, weights.reach + 1)
    return _scattered(scores.rows(), positions, weights)


def close_gaps(positions: Any, widest: int) -> Any:
    """Return positions that start at zero and have no step wider than `widest`."""
    return np.cumsum(np.minimum(np.diff(positions, prepend=positions[0]), min(widest, 2**62)))


def spread(rows: Array, positions: Any) -> Array:
    """Lay rows out at their positions, with rows of zeros in the gaps."""
    n, span = len(positions), int(positions[-1] - positions[0]) + 1
    if span == n:
        return rows
    source = np.full(span, n)
    source[positions - positions[0]] = np.arange(n)
    return take_rows(pad_rows(rows, n + 1), indices(source, rows))


def _consecutive(scores: Scores, weights: LagWeights) -> Array:
    reach = weights.within(scores.values.shape[-2] - 1)
    w = weights.first(reach + 1, scores.values)
    # A band matrix for each batch member would outgrow the data.
    return _banded(scores, w) if reach <= (128 if w.ndim == 1 else 16) else _spectral(scores, w)


def _banded(scores: Scores, w: Array) -> Array:
    """Cut the series into short pieces, and multiply the window of rows that each reaches by one band matrix."""
    xp, (n, k) = namespace(w), scores.values.shape[-2:]
    reach = w.shape[-1] - 1
    piece = 8 if reach <= 16 else 16 if reach <= 48 else 32
    ahead = -(-reach // piece) * piece
    lags = arange(piece + ahead, w)[None, :] - arange(piece, w)[:, None]
    lags = xp.reshape(xp.where((lags < 0) | (lags > reach), reach + 1, lags), (-1,))
    table = xp.concat([w[..., :1] / 2, w[..., 1:], xp.zeros_like(w[..., :1])], axis=-1)
    band = xp.reshape(xp.take(table, lags, axis=w.ndim - 1), (*w.shape[:-1], 1, piece, piece + ahead))
    total = 0
    for block in blocks(n, max(block_rows(scores, scores.width) // piece, 1) * piece):
        size = -(-(block.stop - block.start) // piece) * piece
        rows = pad_rows(scores.rows(slice(block.start, min(block.stop + ahead, n))), size + ahead)
        weighted = band @ windows(rows, piece, piece + ahead)
        total = total + gram(rows[..., :size, :], xp.reshape(weighted, (*weighted.shape[:-3], size, k)))
    return total + transpose(total)


def _spectral(scores: Scores, w: Array) -> Array:
    """Add up overlapping windows, less the overlaps, which both neighbours count."""
    n, reach = scores.values.shape[-2], w.shape[-1] - 1
    step = max(12 * reach, 2 * block_rows(scores, scores.width))
    parts = blocks(max(n - reach, 1), step)
    window = _periodogram_weights(w, min(n, step + reach))
    overlap = _periodogram_weights(w, reach) if len(parts) > 1 else None
    total = 0
    for block in parts:
        rows = scores.rows(slice(block.start, min(block.stop + reach, n)))
        total = total + _weighted_periodogram(rows, window)
        if block.start:
            total = total - _weighted_periodogram(rows[..., :reach, :], overlap)
    return (total + transpose(total)) / 2


def fft_size(least: int) -> int:
    """Return an even size with small prime factors. Plain arithmetic, so that torch.compile can trace it."""
    return min(odd * 2 ** max(1, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 9, 15, 25))


def _periodogram_weights(w: Array, rows: int) -> Array:
    """Return the column of weights on the frequencies of a padded series that the lag weights amount to."""
    xp, reach = namespace(w), w.shape[-1] - 1
    size = fft_size(max(rows, reach + 1) + reach)
    spectrum = (2 * xp.real(xp.fft.rfft(w, n=size, axis=-1)) - w[..., :1]) / size
    return xp.concat([spectrum[..., :1], 2 * spectrum[..., 1:-1], spectrum[..., -1:]], axis=-1)[..., None]


def _weighted_periodogram(rows: Array, weights: Array) -> Array:
    xp = namespace(rows)
    transform = xp.fft.rfft(rows, n=2 * (weights.shape[-2] - 1), axis=-2)
    total = 0
    for block in blocks(weights.shape[-2], block_rows([rows], math.prod(rows.shape) // rows.shape[-2])):
        both = join([xp.real(transform[..., block, :]), xp.imag(transform[..., block, :])], axis=-2)
        total = total + gram(both, both * join([weights[..., block, :]] * 2, axis=-2))
    return total


def _can_spread(rows: Array, count: int, span: int) -> bool:
    """Whether filling the gaps is cheap: in memory, and beside weighting all pairs one by one."""
    width = max(math.prod(rows.shape) // rows.shape[-2], 1)
    return span <= max(4 * count, min(count**2 // 64, TILE // 4 // width))


def _halves(rows: Array, positions: Any) -> list[tuple[Array, Any]]:
    cut = int(np.searchsorted(positions, positions[0] + (positions[-1] - positions[0]) // 2, side="right"))
    return [(rows[..., :cut, :], positions[:cut]), (rows[..., cut:, :], positions[cut:])]


def _scattered(rows: Array, positions: Any, weights: LagWeights) -> Array:
    """Halve the time axis until each part is dense or short, so that memory is free of the gaps' width."""
    if _can_spread(rows, len(positions), int(positions[-1] - positions[0]) + 1):
        return _consecutive(Scores(spread(rows, positions)), weights)
    if len(positions) ** 2 <= _DIRECT:
        return gram(rows, weights.at(np.abs(positions[:, None] - positions), rows) @ rows)
    early, late = _halves(rows, positions)
    between = cross_sum(*early, *late, weights)
    return _scattered(*early, weights) + _scattered(*late, weights) + between + transpose(between)


def cross_sum(a: Array, at_a: Any, b: Array, at_b: Any, weights: LagWeights) -> Array:
    """Return Σ w(lag) aᵢbⱼ' for rows `b` that all come after the rows `a`."""
    xp = namespace(a)
    if weights.reach is not None and len(at_a) and len(at_b):
        start = int(np.searchsorted(at_a, int(at_b[0]) - weights.reach))
        stop = int(np.searchsorted(at_b, int(at_a[-1]) + weights.reach, side="right"))
        if start == len(at_a):
            at_a = at_a[:0]
        else:
            a, at_a, b, at_b = a[..., start:, :], at_a[start:], b[..., :stop, :], at_b[:stop]
    if not len(at_a) or not len(at_b):
        return zeros((a.shape[-1], a.shape[-1]), a) * each(weights.first(1, a)[..., 0])
    if len(at_a) * len(at_b) <= _DIRECT:
        return gram(a, weights.at(at_b - at_a[:, None], a) @ b)
    span_a, span_b = int(at_a[-1] - at_a[0]) + 1, int(at_b[-1] - at_b[0]) + 1
    if _can_spread(a, len(at_a) + len(at_b), span_a + span_b):
        w = weights.at(at_b[0] - at_a[-1] + np.arange(span_a + span_b - 1), a)[..., None]
        size = fft_size(span_a + span_b - 1)
        product = xp.fft.rfft(spread(a, at_a), n=size, axis=-2) * xp.fft.rfft(w, n=size, axis=-2)
        return gram(xp.fft.irfft(product, n=size, axis=-2)[..., span_a - 1 : span_a + span_b - 1, :], spread(b, at_b))
    if span_a > span_b:
        return sum(cross_sum(*half, b, at_b, weights) for half in _halves(a, at_a))
    return sum(cross_sum(a, at_a, *half, weights) for half in _halves(b, at_b))
