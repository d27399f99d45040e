"""√w·X = QR, kept as two small matrices: Q = (√w·X · preconditioner) · rotation.

`rotation` is the inverse Cholesky factor of a Gram matrix, which squares the condition number. The
preconditioner removes the conditioning first, and is None where there is little to remove. Results do not
depend on it, so it is a constant to automatic differentiation.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend import tolerances
from .._backend.arrays import Array, epsilon, namespace
from .._backend.kernels import as_one_step, detach, inverse, inverse_root, read, reduce_rows, squared_norms
from .._backend.ops import all_finite, diagonal, maybe_matmul, maybe_multiply, per_matrix, transpose
from .._backend.products import project, scaled_gram, tall_triangular_factor
from .._data.call import Call
from .._data.messages import listing


class Factorisation(NamedTuple):
    preconditioner: Array
    rotation: Array
    column_squares: Array
    """The diagonal of X'WX."""
    projection: Array
    """Q'√w·v, (..., k, 1), for a column v that rode along; otherwise None."""
    total_squares: Array
    """v'Wv."""


def _products(x: Array, root: Array, v: Array, preconditioner: Array) -> tuple[Array, ...]:
    z = maybe_matmul(x, preconditioner)
    if v is None:
        return (scaled_gram(z, root),)
    whitened = maybe_multiply(v, root)
    return scaled_gram(z, root), project(z, maybe_multiply(whitened, root)), squared_norms(whitened[..., 0])


def _one_pass(X: Array, root: Array, v: Array, preconditioner: Array) -> Factorisation:
    crossed, *of_v = reduce_rows([X, root, v], _products, [preconditioner])
    rotation = inverse_root(crossed)
    projection, total = (transpose(rotation) @ of_v[0], of_v[1]) if of_v else (None, None)
    return Factorisation(preconditioner, rotation, diagonal(crossed), projection, total)


def factorise(call: Call, name: str, X: Array, root: Array, v: Array, tolerable_inflation: float) -> Factorisation:
    """Factorise in one pass over the rows if the conditioning allows, and reject members with collinear columns."""
    first = _one_pass(X, root, v, None)
    inflation = _read_inflation(first)
    if inflation <= tolerable_inflation:
        return first
    is_repairable = inflation < tolerances.repairable_inflation(call.eps)
    preconditioner = detach(first.rotation) if is_repairable else _householder_inverse(call, name, X, root)
    return _one_pass(X, root, v, preconditioner)._replace(column_squares=first.column_squares)


def _read_inflation(first: Factorisation) -> float:
    """Return the largest uncentred variance inflation factor in the batch; NaN where it is unknown.

    Columns so large or small that products of scores could leave the floating range count as inflated.
    """
    xp, size = namespace(first.rotation), first.column_squares
    if math.prod(size.shape) == 0:
        return 1.0
    edge = tolerances.safe_magnitude(float(xp.finfo(size.dtype).max))
    worst = read(xp.max(xp.where((size < edge) & (size > 1 / edge), size * squared_norms(first.rotation), math.inf)))
    return math.nan if worst is None else float(worst)


def _householder_inverse(call: Call, name: str, X: Array, root: Array) -> Array:
    """Return R⁻¹ by Householder reflections, or NaN for a member with collinear columns."""
    factor = tall_triangular_factor(X, root)
    result, collinear = _invert_factor(factor)
    call.diagnostics.reject(collinear, lambda: _name_dependent(call, name, read(factor)[read(collinear)][0]))
    return result


@as_one_step
def _invert_factor(factor: Array) -> tuple[Array, Array]:
    xp = namespace(factor)
    size = xp.max(xp.abs(factor), axis=-2, keepdims=True)
    scaled = inverse(factor / size)
    regular = xp.max(xp.abs(scaled), axis=(-2, -1)) < tolerances.collinear_condition(epsilon(factor))
    return xp.where(per_matrix(regular), scaled / transpose(size), math.nan), all_finite(factor) & ~regular


def _name_dependent(call: Call, name: str, factor: Array) -> str:
    """Name the columns that make a triangular factor on the host singular."""
    limit, bits = tolerances.collinear_condition(epsilon(factor)), 8 * factor.dtype.itemsize
    factor = factor.astype(np.float64)
    _, values, right = np.linalg.svd(factor / np.maximum(np.abs(factor).max(axis=0), np.finfo(float).tiny))
    null = right[values <= max(values[-1], values[0] / limit)]
    involved = np.flatnonzero(np.linalg.norm(null, axis=0) > tolerances.NULL_VECTOR_ENTRY)
    columns = listing(map(call.column_name, involved.tolist()), most=30)
    if len(involved) == 1:
        return f"{name} has collinear columns: column {columns} is zero in every row that counts: drop it"
    return (
        f"{name} has collinear columns: columns {columns} are linearly dependent in float{bits}; "
        f"drop {len(null)} of them, or centre them if they only nearly are"
    )
