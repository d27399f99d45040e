"""The kernels that factorise small matrices, in the pure standard and within every device's limits."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import tiling, tolerances
from .arrays import Array, arange, constant, epsilon, eye, namespace
from .ops import all_finite, blocks, diagonal, join, maybe_multiply, pad_rows, per_matrix, split_rows
from .passes import Passes
from .values import Values

_MOST_EIGH_MEMBERS = 32_000
"""CUDA's batched eigendecomposition is reported to fail above this."""

_MOST_QR_ELEMENTS = 2**26
"""Apple's MPS allocates rows x rows for the QR of each member."""


def identity_unless(ok: Array, a: Array) -> Array:
    return namespace(a).where(per_matrix(ok), a, eye(a.shape[-1], a))


def nan_unless(ok: Array, a: Array) -> Array:
    return namespace(a).where(per_matrix(ok), a, math.nan)


class Factorisations(Values, Passes):
    """None raises on NaN or on a singular matrix: such a batch member is NaN, and the others are right."""

    def cholesky(self, a: Array) -> Array:
        """Return the upper triangular R with R'R = a."""
        xp = namespace(a)
        try:
            lower = xp.linalg.cholesky(a)
        except (ValueError, RuntimeError):
            return self._cholesky_by_rows(a)
        # CuPy, for one, neither raises nor gives NaN: it returns what it had when it stopped.
        size = xp.sqrt(diagonal(a))
        slack = tolerances.cholesky_misfit(epsilon(a)) * size[..., :, None] * size[..., None, :]
        fits = xp.all(xp.abs(lower @ lower.mT - a) <= slack, axis=(-2, -1))
        return nan_unless(fits & xp.all(diagonal(lower) > 0, axis=-1), lower.mT)

    def _cholesky_by_rows(self, a: Array) -> Array:
        xp, rows = namespace(a), []
        position = arange(a.shape[-1], a)
        for j in range(a.shape[-1]):
            row = xp.where(position >= j, a[..., j, :] / xp.sqrt(a[..., j, j : j + 1]), 0.0)
            a = a - row[..., :, None] * row[..., None, :]
            rows.append(row)
        upper = xp.stack(rows, axis=-2)
        return nan_unless(all_finite(upper), upper)

    def not_definite(self, a: Array) -> Array:
        """Mark the symmetric matrices that are not positive definite, or not finite."""
        return ~namespace(a).isfinite(self.cholesky(self.detach(a))[..., -1, -1])

    def inverse(self, a: Array) -> Array:
        """Invert; an exactly singular member is not finite."""
        ok = namespace(a).isfinite(self.log_abs_det(a))
        return nan_unless(ok, namespace(a).linalg.inv(identity_unless(ok, a)))

    def inverse_root(self, a: Array) -> Array:
        """Return R⁻¹ for the Cholesky factor R of `a`."""
        return self.inverse(self.cholesky(a))

    def log_abs_det(self, a: Array) -> Array:
        xp, ok = namespace(a), all_finite(a)
        return xp.where(ok, xp.linalg.slogdet(identity_unless(ok, a))[1], math.nan)

    def eigh(self, a: Array) -> tuple[Array, Array]:
        """Return the eigenvalues, ascending, and eigenvectors of a symmetric matrix. They carry no gradient."""
        ok = all_finite(a)
        values, vectors = self._eigh(identity_unless(ok, self.detach(a)))
        return namespace(a).where(ok[..., None], values, math.nan), vectors

    def _eigh(self, a: Array) -> tuple[Array, ...]:
        return self._in_chunks(namespace(a).linalg.eigh, np.linalg.eigh, a, _MOST_EIGH_MEMBERS)

    def _in_chunks(
        self, factorise: Callable[[Array], Any], on_host: Callable[[Any], Any], a: Array, most: int
    ) -> tuple[Array, ...]:
        """Factorise at most so many matrices at once, or on the host if the device has no kernel for it."""
        xp, members = namespace(a), math.prod(a.shape[:-2])
        try:
            if members <= most:
                return tuple(factorise(a))
            flat = xp.reshape(a, (members, *a.shape[-2:]))
            parts = zip(*[factorise(flat[chunk, ...]) for chunk in blocks(members, most)], strict=True)
            return tuple([xp.reshape(xp.concat(part), (*a.shape[:-2], *part[0].shape[1:])) for part in parts])
        except NotImplementedError:
            if (values := self.read(a)) is None:
                raise
            return tuple([constant(factor, a) for factor in on_host(values)])

    def svd(self, a: Array) -> tuple[Array, Array]:
        """Return the singular values, descending, and right singular vectors (as columns) of a square matrix."""
        xp, ok = namespace(a), all_finite(a)
        _, values, right = self._in_chunks(
            lambda chunk: xp.linalg.svd(chunk, full_matrices=False),
            np.linalg.svd,
            identity_unless(ok, self.detach(a)),
            _MOST_EIGH_MEMBERS,
        )
        return xp.where(ok[..., None], values, math.nan), right.mT

    def triangular_factor(self, a: Array) -> Array:
        """Return the (k, k) R of a Householder QR factorisation, from short pieces of rows. It carries no gradient."""
        xp, a, k = namespace(a), self.detach(a), a.shape[-1]
        piece = self.householder_rows(a)
        while a.shape[-2] > piece:
            cut = a.shape[-2] - a.shape[-2] % piece
            factors = self._householder(split_rows(a[..., :cut, :], piece))
            stacked = xp.reshape(factors, (*a.shape[:-2], cut // piece * k, k))
            a = stacked if cut == a.shape[-2] else join([stacked, a[..., cut:, :]], axis=-2)
        return self._householder(pad_rows(a, max(a.shape[-2], k)))

    def merge_factors(self, a: Array, b: Array) -> Array:
        """Return the triangular factor of two matrices' rows together, from the factor of each."""
        return self.triangular_factor(join([a, b], axis=-2))

    def tall_triangular_factor(self, x: Array, scale: Array = None) -> Array:
        """Return the triangular factor of the scaled rows, block by block."""
        return self.reduce_rows(
            [x, scale], lambda *block: self.triangular_factor(maybe_multiply(*block)), combine=self.merge_factors
        )

    def householder_rows(self, a: Array) -> int:
        """Return the rows of one QR. Devices factorise a batch of short matrices at once, and tall ones badly."""
        return max(tiling.SIZES.piece_rows, 2 * a.shape[-1])

    def _householder(self, a: Array) -> Array:
        most = max(_MOST_QR_ELEMENTS // a.shape[-2] ** 2, 1)
        return self._in_chunks(lambda chunk: [self._qr(chunk)], lambda host: [np.linalg.qr(host, "r")], a, most)[0]

    def _qr(self, a: Array) -> Array:
        return namespace(a).linalg.qr(a)[1]
