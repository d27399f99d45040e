"""A design: the weighted columns that a fit projects on, as an orthonormal basis Q with √w·X = QR."""

from .._backend import tolerances
from .._backend.arrays import Array, namespace
from .._backend.kernels import detach, gram, map_rows, may_carry_gradient, read, reduce_rows, squared_norms
from .._backend.ops import (
    column,
    count,
    divide_or_zero,
    maybe_matmul,
    maybe_multiply,
    per_matrix,
    root_or_zero,
    transpose,
)
from .._backend.products import predict, project
from .._backend.rows import Scores
from .._data.call import Call
from .factorisation import factorise


def residual_df(call: Call, n: Array, absorbed: int = 0) -> Array:
    """Return n − k − absorbed, which must be positive. An n that is an array counts rows of non-zero weight."""
    df = n - (call.k + absorbed)

    def reason() -> str:
        rows = f"n = {n} rows" if isinstance(n, int) else f"n = {int(read(call.xp.min(n)))} rows of non-zero weight"
        extra = f" and {absorbed} absorbed" if absorbed else ""
        return f"{rows} are too few for k = {call.k} columns{extra}: there must be more rows than parameters"

    call.diagnostics.reject(df <= 0, reason)
    return df


def root_of_weights(weights: Array) -> Array:
    """Return √w, or None. The slope of the root is infinite at zero, where an absent row has no gradient."""
    if weights is None:
        return None
    return root_or_zero(weights) if may_carry_gradient(weights) else namespace(weights).sqrt(weights)


def _basis_rows(x: Array, root: Array, preconditioner: Array, rotation: Array) -> Array:
    return maybe_multiply(maybe_matmul(x, preconditioner) @ rotation, root)


def _hat_values(x: Array, root: Array, preconditioner: Array, rotation: Array) -> Array:
    return squared_norms(_basis_rows(x, root, preconditioner, rotation))[..., None]


def _fitted_values(x: Array, preconditioner: Array, solution: Array) -> Array:
    return predict(maybe_matmul(x, preconditioner), solution)


def _moments(x: Array, v: Array, preconditioner: Array) -> Array:
    return project(maybe_matmul(x, preconditioner), v)


class Design:
    """The columns of a tall matrix, which `name` stands for in messages. Estimators see only what is public here.

    `for_leverage` asks for a Q that is orthonormal to rounding, as 1 − h and residuals need. A `response`,
    y or the residuals, is projected in the same pass.
    """

    def __init__(
        self,
        call: Call,
        X: Array,
        weights: Array = None,
        response: Array = None,
        *,
        name: str = "X",
        for_leverage: bool = False,
    ) -> None:
        self.call, self.diagnostics, self.weights = call, call.diagnostics, weights
        self.root_weights = root_of_weights(column(weights))
        """A column, or None."""
        self.n = call.n if weights is None else count(weights != 0, X)
        """The rows that count: a plain number, or one for each batch member."""
        self.df = residual_df(call, self.n)
        tolerable = tolerances.tolerable_inflation(call.working_eps, for_leverage=for_leverage)
        self._X, self._factors = X, factorise(call, name, X, self.root_weights, column(response), tolerable)
        self.to_coef = maybe_matmul(self._factors.preconditioner, self._factors.rotation)
        """R⁻¹, which takes coordinates in Q to coefficients."""

    @property
    def parameters(self) -> int:
        """The rank of the hat matrix."""
        return self.call.k

    @property
    def projection(self) -> Array:
        """Q'√w times the response, (..., k, 1)."""
        return self._factors.projection

    @property
    def response_squares(self) -> Array:
        """The weighted sum of the response's squares."""
        return self._factors.total_squares

    @property
    def column_squares(self) -> Array:
        """The diagonal of X'WX."""
        return self._factors.column_squares

    def directions(self, contrasts: Array) -> tuple[Array, Array]:
        """Return unit vectors t, (..., q, k), and lengths, (..., q), with X(X'X)⁻¹c = length · Qt for each contrast."""
        xp, directions = self.call.xp, contrasts @ self.to_coef
        largest = xp.max(xp.abs(detach(directions)), axis=-1, keepdims=True)  # the squares could overflow
        lengths = xp.sqrt(squared_norms(directions / largest)) * largest[..., 0]
        return directions / column(lengths), lengths

    def condition(self, contrasts: Array) -> Array:
        """Return the factor, (..., q), by which each contrast's X(X'X)⁻¹c amplifies the rounding errors of X."""
        xp = self.call.xp
        sizes = column(xp.sqrt(self.column_squares)) * self.to_coef
        return detach(xp.sum(xp.abs(self.directions(contrasts)[0] @ sizes.mT), axis=-1))

    def df_beside(self, absorbed: int) -> Array:
        """Return the residual degrees of freedom if more parameters were projected out beforehand."""
        return residual_df(self.call, self.n, absorbed) if absorbed else self.df

    def estfun(self, residuals: Array) -> Scores:
        """Return wᵢ·eᵢ·xᵢ."""
        return Scores(self._X, column(maybe_multiply(residuals, self.weights)))

    def scores(self, residuals: Array) -> Scores:
        """Return the estimating functions in the coordinates of Q."""
        return self.estfun(residuals)._replace(basis=self._factors.preconditioner, rotation=self._factors.rotation)

    def influence(self, residuals: Array) -> Scores:
        """Return each row's influence on the coefficients, (X'WX)⁻¹·wᵢ·eᵢ·xᵢ."""
        return self.scores(residuals)._replace(transform=transpose(self.to_coef))

    def fitted(self, coordinates: Array) -> Array:
        """Return the unweighted fitted values, (..., n), for a column of coordinates in Q."""
        small = [self._factors.preconditioner, self._factors.rotation @ coordinates]
        return map_rows([self._X], _fitted_values, small)[..., 0]

    def predicted(self, coef: Array) -> Array:
        """Return X·coef."""
        return map_rows([self._X], predict, [column(coef)])[..., 0]

    def project(self, v: Array) -> Array:
        """Return Q'√w·v, (..., k, 1)."""
        rows = [self._X, column(maybe_multiply(v, self.weights))]
        return transpose(self._factors.rotation) @ reduce_rows(rows, _moments, [self._factors.preconditioner])

    def basis_rows(self) -> Scores:
        """Return Q, to be formed block by block."""
        return Scores(self._X, self.root_weights, self._factors.preconditioner, self._factors.rotation)

    def basis(self) -> Array:
        """Return all of Q."""
        return map_rows([self._X, self.root_weights], _basis_rows, self._factors[:2])

    def hat(self) -> Array:
        return map_rows([self._X, self.root_weights], _hat_values, self._factors[:2])[..., 0]

    def whiten(self, residuals: Array) -> Array:
        """Return √w·e."""
        return residuals if self.root_weights is None else residuals * self.root_weights[..., 0]

    def whitened_residuals_of(self, scores: Scores) -> Array:
        """Return the √w·e from which this design made scores."""
        return (scores.scale if self.root_weights is None else divide_or_zero(scores.scale, self.root_weights))[..., 0]

    def unscaled_covariance(self) -> Array:
        """Return (X'WX)⁻¹."""
        return gram(transpose(self.to_coef))

    def bread(self) -> Array:
        return per_matrix(self.n) * self.unscaled_covariance()
