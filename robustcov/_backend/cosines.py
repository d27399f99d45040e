"""The lowest frequencies of a discrete cosine transform, in one pass over the rows.

Over a short piece of a long series, each of these cosines is a polynomial of low degree to rounding. So a piece
shrinks to its weights on a few Chebyshev nodes, and only those go through a Fourier transform.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from . import tiling
from .arrays import Array, constant, is_single, namespace
from .kernels import block_rows, gram, map_blocks
from .lags import fft_size
from .ops import blocks, combine_pairwise, pad_rows, split_rows
from .rows import Rows, all_rows, row_width

_SINGLE_NODES, _DOUBLE_NODES = 10, 18
"""The nodes that interpolate half a period of a cosine to rounding, in float32 and in float64."""


def cosine_sums(source: Rows, terms: int) -> Array:
    """Return Σₜ cos(πj(t + ½)/n)·rowₜ for j = 1, ..., terms: (..., terms, k)."""
    n, like = source.shape[-2], source.values
    if n * terms <= tiling.SIZES.tile_elements:
        cosines = np.cos(np.outer(np.arange(n) + 0.5, np.arange(1, terms + 1) * (math.pi / n)))
        return gram(constant(cosines, like), all_rows(source))
    piece, count = min(n // terms, tiling.SIZES.piece_rows), _SINGLE_NODES if is_single(like) else _DOUBLE_NODES
    if piece <= count:
        return _chirp_sums(all_rows(source)[..., None, :], np.zeros(1), 1, n, terms)
    nodes, weights = _interpolation(piece, count)
    weights = constant(weights, like)

    def shrunk(block: slice) -> Array:
        return weights @ split_rows(
            pad_rows(source.block(block), -(-(block.stop - block.start) // piece) * piece), piece
        )

    parts = blocks(n, max(block_rows([like], row_width(source)) // piece, 1) * piece)
    return _chirp_sums(namespace(like).concat(list(map_blocks(like, shrunk, parts)), axis=-3), nodes, piece, n, terms)


def _interpolation(piece: int, count: int) -> tuple[Any, Any]:
    """Return nodes among the rows 0 to piece − 1, and each node's weight in the polynomial's value at each row."""
    nodes = chebyshev.chebpts1(count)
    at_nodes, at_rows = (chebyshev.chebvander(x, count - 1) for x in (nodes, np.linspace(-1, 1, piece)))
    return (nodes + 1) * (piece - 1) / 2, np.linalg.solve(at_nodes.T, at_rows.T)


def _chirp_sums(values: Array, nodes: Any, piece: int, n: int, terms: int) -> Array:
    """Sum (..., pieces, nodes, k) values at the times b·piece + node. With jb = (j² + b² − (j − b)²)/2 it convolves."""
    xp, pieces, j = namespace(values), values.shape[-3], np.arange(1, terms + 1)
    kind, size = xp.complex64 if is_single(values) else xp.complex128, fft_size(pieces + terms)

    def on_device(host: Any) -> Array:
        return xp.astype(constant(host.real[:, None], values), kind) + 1j * xp.astype(
            constant(host.imag[:, None], values), kind
        )

    def chirp(steps: Any) -> Any:
        return np.exp(0.5j * math.pi / n * (steps**2 % (4 * n) * piece % (4 * n)))

    lags = np.arange(size)
    spectrum = on_device(np.fft.fft(chirp(np.where(lags <= terms, lags, lags - size)).conj()))
    before, after = on_device(chirp(np.arange(pieces))), chirp(j)

    def of_node(node: int) -> Array:
        transform = xp.fft.fft(xp.astype(values[..., node, :], kind) * before, n=size, axis=-2)
        sums = xp.fft.ifft(transform * spectrum, axis=-2)[..., 1 : terms + 1, :]
        return xp.real(sums * on_device(after * np.exp(1j * math.pi / n * j * (nodes[node] + 0.5))))

    return combine_pairwise(map_blocks(values, of_node, range(len(nodes))))
