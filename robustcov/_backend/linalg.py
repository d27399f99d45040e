"""Functions of small matrices, from the kernels. A batch member without an answer is NaN."""

from collections.abc import Callable

from . import tolerances
from .arrays import Array, epsilon, eye, namespace
from .factorisations import nan_unless
from .kernels import as_one_step, detach, eigh, inverse, may_carry_gradient
from .ops import at_least, diagonal, divide_or_zero, per_matrix, symmetric, transpose


@as_one_step
def regular_inverse(a: Array, precision: float = 0) -> Array:
    """Invert a general matrix in any units; NaN where it is singular to rounding, or to its entries' `precision`."""
    xp = namespace(a)
    size = xp.sqrt(xp.abs(diagonal(detach(a))))
    size = xp.where(size > 0, size, 1.0)
    rows, columns = size[..., :, None], size[..., None, :]
    columns = columns * xp.max(xp.abs(detach(a)) / rows / columns, axis=-2, keepdims=True)
    rows = rows * xp.max(xp.abs(detach(a)) / rows / columns, axis=-1, keepdims=True)
    result = inverse(a / rows / columns) / transpose(rows) / transpose(columns)
    # The terms of each diagonal entry of a⁻¹a sum to one. How far they cancel is free of all units.
    cancellation = xp.max(xp.sum(xp.abs(result * transpose(a)), axis=-1), axis=-1)
    return nan_unless(cancellation * max(epsilon(a), precision) < tolerances.SINGULAR_CANCELLATION, result)


def matrix_function(a: Array, function: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Apply a function, which returns its values and slopes, to the eigenvalues of a symmetric matrix.

    Return the matrix and the eigenvalues. The gradient of an eigendecomposition is infinite at repeated
    eigenvalues, so the first derivative is attached by hand, as divided differences.
    """
    xp = namespace(a)
    values, vectors = eigh(a)
    mapped, slopes = function(values)
    result = (vectors * mapped[..., None, :]) @ vectors.mT
    if may_carry_gradient(a):
        gap = values[..., :, None] - values[..., None, :]
        size = at_least(xp.abs(values[..., :, None]), xp.abs(values[..., None, :]))
        apart = xp.abs(gap) > tolerances.equal_eigenvalues(epsilon(a)) * size
        chords = divide_or_zero(mapped[..., :, None] - mapped[..., None, :], gap)
        chords = xp.where(apart, chords, (slopes[..., :, None] + slopes[..., None, :]) / 2)
        result = result + vectors @ (chords * (vectors.mT @ (a - detach(a)) @ vectors)) @ vectors.mT
    return result, values


@as_one_step
def without_negative_eigenvalues(a: Array) -> Array:
    """Set the negative eigenvalues of a symmetric matrix to zero."""
    xp = namespace(a)
    negative, _ = matrix_function(a, lambda v: (xp.where(v < 0, v, 0.0), xp.astype(v < 0, a.dtype)))
    # Rounding in the largest eigenvalue can swamp small variances, so decide on the correlation scale.
    size = xp.sqrt(xp.abs(diagonal(detach(a))))
    lowest = eigh(divide_or_zero(a, size[..., :, None] * size[..., None, :]))[0][..., 0]
    # Subtracting the negative part keeps the digits of small variances, but cancels beside a negative one.
    positive, _ = matrix_function(a, lambda v: (xp.where(v > 0, v, 0.0), xp.astype(v >= 0, a.dtype)))
    cancels = (diagonal(a) < 0)[..., None]
    repaired = symmetric(xp.where(cancels | transpose(cancels), positive, a - negative))
    fixed = xp.where(per_matrix(lowest >= -tolerances.eigenvalue_error(epsilon(a), a.shape[-1])), a, repaired)
    return xp.where((eye(a.shape[-1], a) > 0) & (fixed < 0), 0.0, fixed)


def equivalent_rows(crossed: Array) -> Array:
    """Return a square matrix R whose Gram matrix R'R is a given one. It carries no gradient."""
    xp = namespace(crossed)
    size = xp.sqrt(diagonal(detach(crossed)))[..., None, :]
    values, vectors = eigh(divide_or_zero(crossed, size * size.mT))
    return xp.sqrt(at_least(values, 0.0))[..., None] * vectors.mT * size
