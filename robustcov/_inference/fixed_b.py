"""The distribution of a kernel variance estimate when the bandwidth is not small beside the sample, on the host.

The estimate is Σ λχ²₁, with λ the eigenvalues of CKC/n: K has the kernel's weights, and C centres.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.linalg at the first use
import scipy.special as special

from .._backend.tiles import elementwise_tiles, tiles
from .._covariance.lag_weights import KERNELS
from . import approximations
from .spectrum import tabulate_function

_EXACT_ROWS = 2000
"""The longest series whose eigenvalues are computed as they are."""

_NARROW = 0.01
"""The bandwidth, over n, below which cosines are eigenvectors of K to four digits of the critical value."""

_SHRUNK_ROWS, _SHRUNK_BANDWIDTH = 1000, 50
"""A long series has nearly the λ of a shorter one with the same bandwidth over n, if that has one of these."""

_BIN_WIDTH, _MOST_UNBINNED = 0.01, 2000
"""Past so many values, those whose logarithms are that close are merged."""

_LEADING = 32
"""So many λ are simulated one by one, beyond twice the restrictions. The rest are one Wishart matrix."""


def _lag_weights(kernel: str, bandwidth: float, n: int) -> Any:
    return KERNELS[kernel](np.arange(n) / bandwidth)


def _exact_eigenvalues(kernel: str, bandwidth: float, n: int) -> Any:
    matrix = scipy.linalg.toeplitz(_lag_weights(kernel, bandwidth, n))
    matrix -= matrix.mean(axis=0)
    matrix -= matrix.mean(axis=1, keepdims=True)
    # It is symmetric about its centre too, so even and odd vectors are two problems of half the size.
    half, mirrored = -(-n // 2), matrix[:, ::-1]
    even, odd = (matrix + mirrored)[:half, :half], (matrix - mirrored)[: n // 2, : n // 2]
    if n % 2:
        even[-1] /= math.sqrt(2)
        even[:, -1] /= math.sqrt(2)
    return np.concatenate([np.linalg.eigvalsh(even), np.linalg.eigvalsh(odd)]) / n


def _cosine_diagonal(kernel: str, bandwidth: float, n: int) -> Any:
    """Return the diagonal of K/n in the basis of the n − 1 cosines that have the mean zero."""
    weights = _lag_weights(kernel, bandwidth, n)
    tapered, plain = (np.fft.rfft(w, 2 * n)[1:n] for w in (weights * (1 - np.arange(n) / n), weights))
    return (2 * tapered.real - 1 + 2 * plain.imag / (n * np.sin(np.pi * np.arange(1, n) / n))) / n


def _binned(values: Any) -> Any:
    """Return a bin for each positive value."""
    if len(values) <= _MOST_UNBINNED:
        return np.arange(len(values))
    return np.unique((np.log(values) // _BIN_WIDTH).astype(int), return_inverse=True)[1]


class FixedBDistribution(NamedTuple):
    """Descending eigenvalues, each with a multiplicity that need not be whole."""

    values: Any
    counts: Any

    @classmethod
    def of(cls, kernel: str, bandwidth: float, n: int) -> "FixedBDistribution":
        share = bandwidth / n
        if n > _EXACT_ROWS and share <= _NARROW:
            n = min(n, math.ceil(_SHRUNK_BANDWIDTH / share))
            values = _cosine_diagonal(kernel, share * n, n)
        else:
            n = n if n <= _EXACT_ROWS else _SHRUNK_ROWS
            values = _exact_eigenvalues(kernel, share * n, n)
        values = values[values > 1e-14 * values.max()]
        bins = _binned(values)
        first, second = np.bincount(bins, values), np.bincount(bins, values**2)
        order = np.argsort(-second / first)
        return cls((second / first)[order], (first**2 / second)[order])

    @property
    def df(self) -> float:
        return float((self.counts @ self.values) ** 2 / (self.counts @ self.values**2))

    def two_sided(self, t: Any, alpha: float) -> Any:
        """Return the p-values of |T| and the critical values, stacked."""
        mean = self.counts @ self.values
        table = tabulate_function(lambda x: np.log1p(np.outer(x, self.values / mean)) @ self.counts)
        return np.stack(np.broadcast_arrays(*approximations.exact(t, alpha, table, mean)))

    def simulated_tail(self, statistic: Any, q: int, draws: int, streams: list[np.random.Generator]) -> Any:
        """Return the p-values of Wald statistics Z'S⁻¹Z, with S = Σ λzz'.

        S is invariant under rotation, so the statistic is χ²(q) over 1/(S⁻¹)ⱼⱼ for any j. Only those are drawn.
        """
        if self.counts.sum() < q:
            return np.full_like(statistic, np.nan)
        parts = elementwise_tiles(draws, q * (_LEADING + 3 * q))
        streams = copy.deepcopy(streams)  # a traced function calls this again
        scales = np.concatenate([self._scales(q, part.stop - part.start, streams) for part in parts], axis=None)
        bins = _binned(scales)
        shares, scales = np.bincount(bins) / len(scales), np.bincount(bins, scales) / np.bincount(bins)
        flat = statistic.reshape(-1, 1)
        tails = [special.chdtrc(q, flat[part] * scales) @ shares for part in tiles(len(flat), len(scales))]
        return np.concatenate(tails).reshape(statistic.shape)

    def _scales(self, q: int, draws: int, streams: list[np.random.Generator]) -> Any:
        alone = min(_LEADING + 2 * q, int(np.cumprod(self.counts < 1 + 1e-9).sum()))
        rest = FixedBDistribution(self.values[alone:], self.counts[alone:])
        if len(rest.values) and rest.df < q:  # too few for a Wishart matrix
            alone, rest = len(self.values), FixedBDistribution(self.values[:0], self.counts[:0])
        z = streams[0].standard_normal((draws, alone, q))
        total = z.mT * (self.values * self.counts)[:alone] @ z
        if len(rest.values):
            # Bartlett's decomposition, with the mean and the variance of the remaining terms.
            root = np.tril(streams[1].standard_normal((draws, q, q)), -1)
            root[:, range(q), range(q)] = np.sqrt(streams[2].chisquare(rest.df - np.arange(q), (draws, q)))
            total += root @ root.mT * (rest.counts @ rest.values / rest.df)
        return 1 / np.abs(np.linalg.diagonal(np.linalg.inv(total)))
