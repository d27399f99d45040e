"""The sum Σᵢⱼ w(|i − j|) ψᵢψⱼ' with no loop over lags: banded products for short weights, FFTs for long."""

import math
from typing import Any, NamedTuple

import numpy as np

from . import tiling
from .arrays import Array, arange, is_single, namespace, take, zeros
from .ops import blocks, combine_pairwise, join, pad_rows, per_matrix, symmetric, take_rows, transpose
from .passes import Passes
from .rows import Rows, Scores, WithGaps, all_rows, row_width
from .series import LagWeights

_BATCHED_BAND_SHARE = 8
"""With weights of its own for each batch member, a band matrix must be this much shorter, or it outgrows the data."""

_WINDOW_REACHES = 12
"""The length of an FFT's window in reaches, which keeps the work on overlaps under a fifth."""

_FOLDED_BLOCKS, _MOST_FOLDS = 8, 16
"""A window of more blocks is transformed at some frequencies at a time, each in a small part of its memory."""


def close_gaps(positions: Any, widest: int) -> Any:
    """Return positions that start at zero and have no step wider than `widest`."""
    return np.cumsum(np.minimum(np.diff(positions, prepend=positions[0]), min(widest, 2**62)))


def fft_size(least: int) -> int:
    """Return an even size with small prime factors. Plain arithmetic, so that torch.compile can trace it."""
    return min([odd * 2 ** max(1, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 9, 15, 25)])


def _band_matrix(w: Array, piece: int, length: int) -> Array:
    """Return the weights between a piece of rows and the window that starts with it, with lag 0 halved."""
    xp, reach = namespace(w), w.shape[-1] - 1
    lags = arange(length, w)[None, :] - arange(piece, w)[:, None]
    lags = xp.reshape(xp.where((lags < 0) | (lags > reach), reach + 1, lags), (-1,))
    table = xp.concat([w[..., :1] / 2, w[..., 1:], xp.zeros_like(w[..., :1])], axis=-1)
    return xp.reshape(take(table, lags, axis=-1), (*w.shape[:-1], 1, piece, length))


def _periodogram_weights(w: Array, rows: int) -> Array:
    """Return the column of weights on the frequencies of a padded series that the lag weights amount to."""
    xp, reach = namespace(w), w.shape[-1] - 1
    size = fft_size(max(rows, reach + 1) + reach)
    spectrum = (2 * xp.real(xp.fft.rfft(w, n=size, axis=-1)) - w[..., :1]) / size
    return xp.concat([spectrum[..., :1], 2 * spectrum[..., 1:-1], spectrum[..., -1:]], axis=-1)[..., None]


class Run(NamedTuple):
    """Rows with their ascending host positions."""

    rows: Array
    positions: Any

    @property
    def span(self) -> int:
        return int(self.positions[-1] - self.positions[0]) + 1

    def part(self, chosen: slice) -> "Run":
        return Run(self.rows[..., chosen, :], self.positions[chosen])

    def halves(self) -> list["Run"]:
        cut = int(np.searchsorted(self.positions, self.positions[0] + (self.span - 1) // 2, side="right"))
        return [self.part(slice(0, cut)), self.part(slice(cut, None))]

    def spread(self) -> WithGaps:
        return WithGaps(Scores(self.rows), self.positions - self.positions[0])


def _is_dense(count: int, span: int, width: int) -> bool:
    """Whether filling the gaps is cheap: in memory, and beside weighting all pairs one by one."""
    return span <= max(4 * count, min(count**2 // 64, tiling.items_per_tile(width, 1 / 4)))


class LagSum(NamedTuple):
    """Sums under one set of weights, by one library's products."""

    passes: Passes
    weights: LagWeights

    def over(self, source: Rows, positions: Any = None) -> Array:
        """Return the sum over all pairs of rows, which lie at ascending host `positions` in time."""
        if positions is None:
            return self._consecutive(source)
        positions = close_gaps(positions, 2**62 if self.weights.reach is None else self.weights.reach + 1)
        if _is_dense(len(positions), int(positions[-1]) + 1, row_width(source)):
            return self._consecutive(WithGaps(source, positions))
        return self._scattered(Run(all_rows(source), positions))

    def _consecutive(self, source: Rows) -> Array:
        reach = self.weights.reach_within(source.shape[-2] - 1)
        w = self.weights.first(reach + 1, source.values)
        is_short = reach * (1 if w.ndim == 1 else _BATCHED_BAND_SHARE) <= tiling.SIZES.banded_lags
        return self._banded(source, w) if is_short else self._spectral(source, w)

    def _banded(self, source: Rows, w: Array) -> Array:
        """Cut the series into short pieces, and multiply the window of rows that each reaches by one band matrix."""
        n, reach = source.shape[-2], w.shape[-1] - 1
        piece = self.passes.band_piece(w, reach)
        ahead = -(-reach // piece) * piece
        band = _band_matrix(w, piece, piece + ahead)

        def one_way(block: slice) -> Array:
            size = -(-(block.stop - block.start) // piece) * piece
            rows = pad_rows(source.block(slice(block.start, min(block.stop + ahead, n))), size + ahead)
            return self.passes.gram(rows[..., :size, :], self.passes.band_product(rows, band))

        step = max(self.passes.block_rows([source.values], row_width(source)) // piece, 1) * piece
        total = combine_pairwise(self.passes.map_blocks(source.values, one_way, blocks(n, step)))
        return total + transpose(total)

    def _spectral(self, source: Rows, w: Array) -> Array:
        """Add up overlapping windows, less the overlaps, which both neighbours count."""
        n, reach = source.shape[-2], w.shape[-1] - 1
        step = max(_WINDOW_REACHES * reach, self.passes.block_rows([source.values], row_width(source)))
        parts = blocks(max(n - reach, 1), step)
        window = _periodogram_weights(w, min(n, step + reach))
        overlap = _periodogram_weights(w, reach) if len(parts) > 1 else None

        def new_pairs(block: slice) -> Array:
            total = self._periodogram(source, slice(block.start, min(block.stop + reach, n)), window)
            if block.start:
                total = total - self._periodogram(source, slice(block.start, block.start + reach), overlap)
            return total

        return symmetric(combine_pairwise(self.passes.map_blocks(source.values, new_pairs, parts)))

    def _periodogram(self, source: Rows, rows: slice, weights: Array) -> Array:
        """Return the weighted sum, over the frequencies, of the periodogram of a run of rows padded with zeros."""
        xp, size = namespace(weights), 2 * (weights.shape[-2] - 1)
        if rows.stop - rows.start <= _FOLDED_BLOCKS * self.passes.block_rows([source.values], row_width(source)):
            return self._weighted_products(xp.fft.rfft(pad_rows(source.block(rows), size), axis=-2), weights)
        folds = math.gcd(size, _MOST_FOLDS)

        def of_residue(residue: int) -> Array:
            transform = xp.fft.fft(self._folded(source, rows, size, folds, residue), axis=-2)
            # The other residues mirror these, but for two that mirror themselves.
            count = size // folds if 2 * residue % folds else (size // 2 - residue) // folds + 1
            frequencies = arange(count, weights) * folds + residue
            own = take_rows(weights, xp.minimum(frequencies, size - frequencies))
            return self._weighted_products(transform[..., :count, :], own)

        return combine_pairwise(map(of_residue, range(folds // 2 + 1)))

    def _folded(self, source: Rows, rows: slice, size: int, folds: int, residue: int) -> Array:
        """Return the short series whose Fourier transform is the padded rows' at every `folds`-th frequency."""
        xp, length = namespace(source.values), size // folds
        kind = xp.complex64 if is_single(source.values) else xp.complex128

        def of_block(block: slice) -> Array:
            count, real, imaginary = block.stop - block.start, 0.0, 0.0
            for fold, start in enumerate(range(rows.start + block.start, rows.stop, length)):
                values = pad_rows(source.block(slice(start, min(start + count, rows.stop))), count)
                real += math.cos(2 * math.pi * residue * fold / folds) * values
                imaginary -= math.sin(2 * math.pi * residue * fold / folds) * values
            times = xp.astype(arange(count, values, values.dtype)[:, None] + block.start, kind)
            return (xp.astype(imaginary, kind) * 1j + xp.astype(real, kind)) * xp.exp(
                times * (-2j * math.pi * residue / size)
            )

        parts = blocks(
            min(length, rows.stop - rows.start), self.passes.block_rows([source.values], 2 * row_width(source))
        )
        return pad_rows(join(list(self.passes.map_blocks(source.values, of_block, parts)), axis=-2), length)

    def _weighted_products(self, transform: Array, weights: Array) -> Array:
        xp = namespace(weights)

        def of_frequencies(block: slice) -> Array:
            both = join([xp.real(transform[..., block, :]), xp.imag(transform[..., block, :])], axis=-2)
            return self.passes.gram(both, both * join([weights[..., block, :]] * 2, axis=-2))

        step = self.passes.block_rows([transform], 2 * row_width(Scores(transform)))
        return combine_pairwise([of_frequencies(block) for block in blocks(weights.shape[-2], step)])

    def _scattered(self, run: Run) -> Array:
        """Halve the time axis until each part is dense or short, so that memory is free of the gaps' width."""
        if _is_dense(len(run.positions), run.span, row_width(Scores(run.rows))):
            return self._consecutive(run.spread())
        if len(run.positions) ** 2 <= tiling.SIZES.direct_pairs:
            return self._direct(run, run)
        early, late = run.halves()
        one_way = self.between(early, late)
        return self._scattered(early) + self._scattered(late) + one_way + transpose(one_way)

    def _direct(self, a: Run, b: Run) -> Array:
        return self.passes.gram(a.rows, self.weights.at(np.abs(b.positions - a.positions[:, None]), a.rows) @ b.rows)

    def between(self, a: Run, b: Run) -> Array:
        """Return Σ w(lag) aᵢbⱼ' for rows `b` that all come after the rows `a`."""
        reach, k = self.weights.reach, a.rows.shape[-1]
        if reach is not None and len(a.positions) and len(b.positions):
            start = int(np.searchsorted(a.positions, int(b.positions[0]) - reach))
            stop = int(np.searchsorted(b.positions, int(a.positions[-1]) + reach, side="right"))
            if not stop:
                return self._nothing(a.rows, k)
            a, b = a.part(slice(start, None)), b.part(slice(0, stop))
        if not len(a.positions) or not len(b.positions):
            return self._nothing(a.rows, k)
        if len(a.positions) * len(b.positions) <= tiling.SIZES.direct_pairs:
            return self._direct(a, b)
        if _is_dense(len(a.positions) + len(b.positions), a.span + b.span, row_width(Scores(a.rows))):
            return self._convolved(a, b)
        pairs = [(half, b) for half in a.halves()] if a.span > b.span else [(a, half) for half in b.halves()]
        return self.between(*pairs[0]) + self.between(*pairs[1])

    def _nothing(self, like: Array, k: int) -> Array:
        return zeros((*like.shape[:-2], k, k), like) * per_matrix(self.weights.first(1, like)[..., 0])

    def _convolved(self, a: Run, b: Run) -> Array:
        xp, lags = namespace(a.rows), a.span + b.span - 1
        w, size = self.weights.at(b.positions[0] - a.positions[-1] + np.arange(lags), a.rows), fft_size(lags)
        product = xp.fft.rfft(all_rows(a.spread()), n=size, axis=-2) * xp.fft.rfft(w[..., None], n=size, axis=-2)
        reached = xp.fft.irfft(product, n=size, axis=-2)[..., a.span - 1 : lags, :]
        return self.passes.gram(reached, all_rows(b.spread()))
