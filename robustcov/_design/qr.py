"""Weighted columns as an orthonormal basis Q, with √w·X = QR. Q is formed only block by block."""

import copy

from .._backend import tolerances
from .._backend.arrays import Array
from .._backend.kernels import detach, gram, map_rows, reduce_rows, row_dot, squared_norms
from .._backend.ops import column, maybe_matmul, maybe_multiply, transpose
from .._backend.products import predict, project
from .._backend.rows import Scores
from .._data.call import Call
from .factorisation import NO_EXTRA_COLUMNS, ExtraColumns, factorise
from .weighting import Weighting, checked_df


def rows_of_q(x: Array, root: Array, preconditioner: Array, rotation: Array) -> Array:
    """Return a block of Q, from the fields of `QR.rows`."""
    return maybe_multiply(maybe_matmul(maybe_matmul(x, preconditioner), rotation), root)


def _hat_values(*fields: Array) -> Array:
    return squared_norms(rows_of_q(*fields))[..., None]


def _fitted_values(x: Array, preconditioner: Array, solution: Array) -> Array:
    return predict(maybe_matmul(x, preconditioner), solution)


def _moments(x: Array, v: Array, weights: Array, preconditioner: Array) -> Array:
    x, v = maybe_matmul(x, preconditioner), maybe_multiply(v, weights)
    return project(x, v) if v.shape[-1] == 1 else gram(x, v)


class QR:
    """The factorisation of X, which messages call `name`, and from which `absorbed` parameters were projected out.

    `for_leverage` asks for a Q that is orthonormal to rounding, as 1 − h and residuals need. The products of X with
    the `extra` columns are computed in the same pass as X'X, and are found in `factors`. Columns that were computed
    have a `noise`: the norm of the rounding errors in each.
    """

    def __init__(
        self,
        call: Call,
        X: Array,
        weighting: Weighting | None = None,
        *,
        name: str = "X",
        absorbed: Array = 0,
        extra: ExtraColumns = NO_EXTRA_COLUMNS,
        for_leverage: bool = False,
        noise: Array = None,
    ) -> None:
        self.call, self.X, self.weighting = call, X, weighting or Weighting(call)
        self.df = checked_df(call, self.weighting.n, absorbed)
        self.factors = factorise(call, name, X, self.weighting.root, extra, for_leverage=for_leverage)
        self._noise = noise
        self._to_q = self.factors[:2]
        self.to_coef = maybe_matmul(*self._to_q)
        """R⁻¹, which takes coordinates in Q to coefficients."""

    def with_columns(self, X: Array) -> "QR":
        """Return the same R with other columns, so that √w·X·R⁻¹ stands in for Q."""
        other = copy.copy(self)
        other.X = X
        return other

    def unscaled_covariance(self) -> Array:
        """Return (X'WX)⁻¹."""
        return gram(transpose(self.to_coef))

    def directions(self, contrasts: Array) -> tuple[Array, Array]:
        """Return unit vectors t, (..., q, k), and lengths, (..., q), with X(X'X)⁻¹c = length · Qt for each contrast."""
        xp, directions = self.call.xp, contrasts @ self.to_coef
        largest = xp.max(xp.abs(detach(directions)), axis=-1, keepdims=True)  # the squares could overflow
        lengths = xp.sqrt(squared_norms(directions / largest)) * largest[..., 0]
        return directions / column(lengths), lengths

    def condition(self, contrasts: Array) -> Array:
        """Return the factor, (..., q), by which each contrast's X(X'X)⁻¹c amplifies the rounding errors of X."""
        xp = self.call.xp
        sizes = column(self.factors.column_norms) * self.to_coef
        return detach(xp.sum(xp.abs(self.directions(contrasts)[0] @ sizes.mT), axis=-1))

    def basis_error(self) -> Array:
        """Return a bound on the distance of a unit vector in the span of Q from the span that it stands for."""
        xp = self.call.xp
        noise = tolerances.rounded_effects(self.call.eps) * self.factors.column_norms
        noise = noise if self._noise is None else noise + self._noise
        return detach(row_dot(noise, xp.sqrt(squared_norms(self.to_coef))))

    def rows(self) -> Scores:
        """Return Q, to be formed block by block."""
        return Scores(self.X, self.weighting.root, *self._to_q)

    def q(self) -> Array:
        """Return all of Q."""
        return map_rows([self.X, self.weighting.root], rows_of_q, self._to_q)

    def hat_without_effects(self) -> Array:
        """Return the diagonal of QQ'."""
        return map_rows([self.X, self.weighting.root], _hat_values, self._to_q)[..., 0]

    def scores(self, residuals: Array) -> Scores:
        """Return the estimating functions wᵢ·eᵢ·xᵢ, in the coordinates of Q."""
        weights = self.weighting.weights
        return Scores(self.X, (residuals if weights is None else residuals * weights)[..., None], *self._to_q)

    def estfun(self, residuals: Array) -> Array:
        """Return them in the coordinates of X."""
        return self.X * self.scores(residuals).scale

    def project(self, columns: Array) -> Array:
        """Return Q'√w times some columns, (..., k, m)."""
        preconditioner, rotation = self._to_q
        moments = reduce_rows([self.X, columns, column(self.weighting.weights)], _moments, [preconditioner])
        return transpose(maybe_matmul(transpose(moments), rotation))

    def fitted(self, coordinates: Array) -> Array:
        """Return X times the coefficients, (..., n, m), that have these coordinates in Q, (..., k, m)."""
        preconditioner, rotation = self._to_q
        return map_rows([self.X], _fitted_values, [preconditioner, maybe_matmul(rotation, coordinates)])
