"""The orthonormal basis of a weighted design, which every estimator works in.

With √w·X = QR, the basis is kept as two small matrices, Q = (√w·X · coarse) · fine, and its rows are
formed block by block. `fine` is the inverse Cholesky factor of a Gram matrix, which squares the
condition number. `coarse` removes the conditioning first, and is None where there is little to remove.
Results do not depend on `coarse`, so it is a constant to automatic differentiation.
"""

import math

import numpy as np

from ._array.backend import Array, detach, namespace, read
from ._array.inputs import Inputs
from ._array.linalg import cholesky, inverse, triangular_factor
from ._array.messages import listing
from ._array.ops import (
    column,
    congruent,
    count,
    diagonal,
    each,
    gram,
    join,
    pad_rows,
    row_dot,
    scaled_gram,
    through,
    times,
    transpose,
)
from ._array.rows import Scores, map_rows, reduce_rows, whole


def basis_rows(x: Array, root: Array, coarse: Array, fine: Array) -> Array:
    """Return the rows of Q for a block of X."""
    return times(through(x, coarse) @ fine, root)


def score_gram(x: Array, scale: Array, basis: Array) -> Array:
    """Return the Gram matrix of a block of `Scores`."""
    return scaled_gram(through(x, basis), scale)


def _grams(x: Array, root: Array, scale: Array, coarse: Array) -> tuple[Array, ...]:
    z = through(x, coarse)
    return (scaled_gram(z, root),) if scale is None else (scaled_gram(z, root), scaled_gram(z, scale))


def _leverage(x: Array, root: Array, coarse: Array, fine: Array) -> Array:
    q = basis_rows(x, root, coarse, fine)
    return row_dot(q, q)[..., None]


def _householder(x: Array, root: Array) -> Array:
    return triangular_factor(pad_rows(times(x, root), max(x.shape[-2:])))


def tall_triangular_factor(x: Array, root: Array = None) -> Array:
    """Return the (k, k) Householder factor R of the scaled rows, block by block."""
    return reduce_rows(_householder, [x, root], combine=lambda a, b: triangular_factor(join([a, b], axis=-2)))


def residual_df(inputs: Inputs, n: Array, absorbed: int = 0) -> Array:
    """Return n − k − absorbed, which must be positive."""
    df = n - (inputs.k + absorbed)

    def reason() -> str:
        rows = f"n = {int(read(inputs.xp.min(n)))} rows" + ("" if inputs["weights"] is None else " of non-zero weight")
        extra = f" and {absorbed} absorbed" if absorbed else ""
        return f"{rows} are too few for k = {inputs.k} columns{extra}: there must be more rows than parameters"

    inputs.reject(df <= 0, reason)
    return df


class Design:
    """The factorised X of a call, or another tall matrix `X` that `name` stands for in messages.

    `tight` asks for a Q that is orthonormal to rounding, as 1 − h and residuals need. Without it, up to
    four digits of float64 are traded for one pass over the rows. Given `residuals`, the last pass also
    leaves the Gram matrix of their `scores` in `score_products`, which saves reading X again.
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        tight: bool = False,
        name: str = "X",
        X: Array = None,
        weights: Array = None,
        residuals: Array = None,
    ) -> None:
        xp = inputs.xp
        self.inputs = inputs
        self.X = inputs[name] if X is None else X
        self.weights = inputs["weights"] if weights is None else weights
        self.root = None if self.weights is None else xp.sqrt(column(self.weights))
        self.n = inputs.scalar(inputs.n) if self.weights is None else count(self.weights != 0, self.X)
        self.df = residual_df(inputs, self.n)

        self.coarse: Array = None
        inflation = _read_inflation(self._factorise(residuals), self.fine)
        if not inflation <= (1e4 if not tight and inputs.eps < 1e-10 else 32):
            self.coarse = detach(self.fine) if inflation * inputs.eps < 1e-3 else self._safe_start(name)
            self._factorise(residuals)
        self.to_coef = self.fine if self.coarse is None else self.coarse @ self.fine
        """R⁻¹, which takes coordinates in Q to coefficients."""

    def _factorise(self, residuals: Array) -> Array:
        """Set `fine` from the Gram matrix of √w·X · coarse, and return that matrix."""
        scale = None if residuals is None else self.scores(residuals).scale
        crossed, *products = reduce_rows(_grams, [self.X, self.root, scale], [self.coarse])
        self.score_products = products[0] if products else None
        self.fine: Array = inverse(cholesky(crossed))
        return crossed

    def _safe_start(self, name: str) -> Array:
        """Return R⁻¹ by Householder reflections, or NaN for a member with collinear columns."""
        # Rounding leaves exactly dependent columns about eps apart; near that, no digit is right.
        limit = min(self.inputs.eps**-0.8, 0.01 / self.inputs.eps)
        factor = tall_triangular_factor(self.X, self.root)
        start, collinear = _invert_factor(factor, limit)
        self.inputs.reject(collinear, lambda: self._name_dependent(name, factor, collinear, limit))
        return start

    def _name_dependent(self, name: str, factor: Array, collinear: Array, limit: float) -> str:
        first = read(factor)[read(collinear)][0].astype(np.float64)
        first = first / np.maximum(np.abs(first).max(axis=0), np.finfo(float).tiny)
        _, values, right = np.linalg.svd(first)
        null = right[values <= max(values[-1], values[0] / limit)]
        involved = np.flatnonzero(np.linalg.norm(null, axis=0) > 1e-4)
        columns = listing(map(self.inputs.column_name, involved.tolist()), most=30)
        bits = self.inputs.xp.finfo(factor.dtype).bits
        if len(involved) == 1:
            return f"{name} has collinear columns: column {columns} is zero in every row that counts: drop it"
        return (
            f"{name} has collinear columns: columns {columns} are linearly dependent in float{bits}; "
            f"drop {len(null)} of them, or centre them if they only nearly are"
        )

    def scores(self, residuals: Array) -> Scores:
        """Return the estimating functions in the basis X · coarse."""
        return Scores(self.X, column(times(residuals, self.weights)), self.coarse)

    @property
    def influence(self) -> Array:
        """The matrix that takes a row of `scores` to its influence on the coefficients."""
        return self.fine @ transpose(self.to_coef)

    def to_own_coordinates(self, rows: Array) -> Array:
        """Take rows of `scores` to the coordinates of X."""
        return rows if self.coarse is None else rows @ inverse(self.coarse)

    def covariance(self, total: Array) -> Array:
        """Complete the sandwich around a sum of products of `scores`."""
        return congruent(transpose(self.influence), total)

    def unscaled_covariance(self) -> Array:
        """Return (X'WX)⁻¹."""
        return gram(transpose(self.to_coef))

    def bread(self) -> Array:
        return each(self.n) * self.unscaled_covariance()

    def basis(self) -> Array:
        """Return all of Q."""
        return map_rows(basis_rows, [self.X, self.root], [self.coarse, self.fine])

    def hat(self) -> Array:
        return map_rows(_leverage, [self.X, self.root], [self.coarse, self.fine])[..., 0]

    def whiten(self, residuals: Array) -> Array:
        """Return √w·e."""
        return residuals if self.root is None else residuals * self.root[..., 0]


def _read_inflation(crossed: Array, fine: Array) -> float:
    """Return the largest uncentred variance inflation factor in the batch; NaN where it is unknown.

    Columns so large or small that products of scores could leave the floating range count as inflated.
    """
    xp, size = namespace(crossed), diagonal(crossed)
    if math.prod(size.shape) == 0:
        return 1.0
    edge = float(xp.finfo(size.dtype).max) ** (1 / 3)
    inflation = xp.where((size < edge) & (size > 1 / edge), size * row_dot(fine, fine), math.inf)
    worst = read(xp.max(inflation))
    return math.nan if worst is None else float(worst)


@whole
def _invert_factor(factor: Array, limit: float) -> tuple[Array, Array]:
    xp = namespace(factor)
    size = xp.max(xp.abs(factor), axis=-2, keepdims=True)
    scaled = inverse(factor / size)
    regular = xp.max(xp.abs(scaled), axis=(-2, -1)) < limit
    collinear = xp.all(xp.isfinite(factor), axis=(-2, -1)) & ~regular
    return xp.where(each(regular), scaled / transpose(size), math.nan), collinear
