"""Powers of I − H_gg for every cluster, without a matrix of a large cluster's size.

With P_g = Q_g'Q_g, Q_g'(I − H_gg)^p = (I − P_g)^p Q_g', so the problem is k x k, or on the cluster's own
side if that is smaller. The traces of all P_g sum to k, so few clusters have a large one. Those get an
eigendecomposition, and the rest a short power series.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from .._backend import tolerances
from .._backend.arrays import Array, arange, epsilon, eye, namespace, take, zeros
from .._backend.groups import Groups, Stack
from .._backend.kernels import (
    detach,
    eigh,
    gram,
    group_sums,
    known_to_hold,
    map_blocks,
    read,
    row_dot,
    squared_norms,
    stacks,
)
from .._backend.linalg import matrix_function
from .._backend.ops import at_least, column, diagonal, maybe_multiply, pad_columns, per_matrix, take_rows
from .._backend.products import group_grams
from .._backend.rows import Scores, all_rows
from .design import Basis, Design

_FEW_CLUSTERS = 256
"""So many eigendecompositions cost less than finding the clusters that need none."""


class Adjusted(NamedTuple):
    """A result for each cluster, in no fixed order. a_g is (I − H_gg)^p Q_g t for each direction t."""

    scores: Array
    """Q_g'(I − H_gg)^p e_g, (..., G, k)."""
    gaps: Array
    """The least eigenvalue of I − H_gg, (..., G, 1); 1 where it is far from zero, or the power is."""
    clusters: Array
    """Their codes, (G,)."""
    loadings: Array = None
    """Q_g'a_g, (..., G, q, k)."""
    norms: Array = None
    """The inner products of the a_g that the request asks for."""
    additions: Array = None
    """Like the loadings, for columns that add to the residuals' covariance, where a working model has any."""


def rowwise_dot(a: Array, b: Array) -> Array:
    """Return the inner products of matching rows, (..., q, 1)."""
    return row_dot(a, b)[..., None]


def pairwise_dot(a: Array, b: Array) -> Array:
    """Return the inner products of all rows, (..., q, q)."""
    return a @ b.mT


class Request(NamedTuple):
    power: float
    directions: Array = None
    """(..., q, k), in the coordinates of Q."""
    inner: Callable[[Array, Array], Array] = rowwise_dot
    signs: Array = None
    """J, one for each column of the basis, where H is QJQ'."""


class _Clusters(NamedTuple):
    """A stack of clusters, on the side where their problem is smaller."""

    leverage: Array
    """P_g or H_gg."""
    residuals: Array
    """e_g'Q_g or e_g', as a row."""
    codes: Array
    """Shaped as matrices, (m, 1, 1)."""
    size: Array
    """The trace of P_g, which bounds the eigenvalues, (..., m, 1, 1)."""
    basis: Array = None
    """Q_g, on the side of H_gg only."""

    @classmethod
    def of_products(cls, leverage: Array, residuals: Array, codes: Array) -> "_Clusters":
        return cls(leverage, residuals, codes, per_matrix(namespace(leverage).sum(diagonal(leverage), axis=-1)))

    def select(self, index: Array) -> "_Clusters":
        return _Clusters(*[None if a is None else take(a, index, axis=-3) for a in self])


def adjust(design: Design, whitened: Array, groups: Groups, request: Request) -> Adjusted:
    """Apply the Moore-Penrose power in each cluster, to the residuals √w·e and to the directions.

    Loadings have a coordinate for each column of the design's `basis_within` the groups, and scores only Q's.
    """
    basis = design.basis_within(groups)
    if request.directions is not None:
        request = request._replace(directions=pad_columns(request.directions, basis.shape[-1]))
    result = adjust_basis(design, basis, whitened, groups, request)
    return result._replace(scores=result.scores[..., : design.call.k])


def adjust_basis(design: Design, basis: Basis, whitened: Array, groups: Groups, request: Request) -> Adjusted:
    xp, k = namespace(whitened), basis.shape[-1]
    columns = k if request.directions is None else max(k, request.directions.shape[-2])
    layout = stacks(whitened, groups, math.prod(design.call.batch) * columns)
    tolerance = tolerances.unit_leverage(design.call.eps)
    if layout is None:
        q, codes = all_rows(basis), per_matrix(arange(groups.size, whitened))
        clusters = _Clusters.of_products(
            group_grams(q, groups), group_sums(Scores(q, column(whitened)), groups)[..., None, :], codes
        )
        return _adjust_stack(clusters, request, None if request.power else 0, tolerance)

    def of_stack(lay_out: Callable[[], Stack]) -> list[Adjusted]:
        plan = _plan(_gather(basis, whitened, lay_out(), request.signs), request.power, groups.size)
        return [_adjust_stack(clusters, request, terms, tolerance) for clusters, terms in plan]

    parts = [part for found in map_blocks(basis.values, of_stack, layout) for part in found]
    fields = zip(zip(*parts, strict=True), (-2, -2, -1, -3, -3, -3), strict=True)
    result = (
        parts[0]
        if len(parts) == 1
        else Adjusted(*[None if pieces[0] is None else xp.concat(pieces, axis=axis) for pieces, axis in fields])
    )
    if request.power:
        check_gaps(design, result.gaps[..., 0], "a cluster")
    return result


def leverage_gaps(hat: Array, eps: float) -> Array:
    """Return 1 − h, but infinity where h = 1, so that such a row contributes nothing."""
    gaps = 1 - hat
    return namespace(hat).where(gaps <= tolerances.unit_leverage(eps), math.inf, gaps)


def checked_gaps(design: Design, hat: Array) -> Array:
    gaps = leverage_gaps(hat, design.call.eps)
    check_gaps(design, gaps, "a row")
    return gaps


def check_gaps(design: Design, gaps: Array, unit: str) -> None:
    """Warn where 1 − h is not zero, but too near it to divide by."""
    eps, diagnostics = design.call.working_eps, design.diagnostics

    def describe(is_small: Array) -> str:
        xp = namespace(gaps)
        found = read(xp.any(is_small & (gaps > tolerances.unit_leverage(design.call.eps)), axis=-1))
        if not found.any():
            return ""
        return (
            f"the leverage of {unit}{diagnostics.in_members(found)} is so near 1 that the result has lost "
            f"digits in float{xp.finfo(gaps.dtype).bits}: look for an outlier in X, or pass float64"
        )

    if diagnostics.can_read:
        diagnostics.warn_if(gaps < tolerances.imprecise_leverage(eps), 1, describe)


def blind_shares(design: Design, groups: Groups, directions: Array) -> Array:
    """Return the part of ‖Qt‖², (..., q), that lies where some I − H_gg is singular, for unit directions t."""
    xp, tolerance = namespace(directions), tolerances.unit_leverage(design.call.eps)
    shares = xp.zeros_like(directions[..., 0])
    basis = design.basis_within(groups)
    if isinstance(basis, Scores) and known_to_hold(
        ~(group_sums(Scores(column(design.own_hat())), groups) > 1 - tolerance)
    ):
        return shares
    directions = pad_columns(directions, basis.shape[-1])
    for lay_out in stacks(directions, groups, math.prod(design.call.batch) * max(directions.shape[-2:])) or []:
        for (leverage, *_, q), terms in _by_weight(_gather(basis, zeros((design.call.n,), directions), lay_out())):
            if terms is None:
                values, vectors = eigh(leverage)
                along = directions[..., None, :, :] @ (vectors if q is None else q.mT @ vectors)
                is_blind = xp.astype(1 - values <= tolerance, values.dtype)[..., None, :]
                shares = shares + xp.sum(along**2 * is_blind, axis=(-3, -1))
    return shares


def _gather(basis: Basis, whitened: Array, stack: Stack, signs: Array = None) -> _Clusters:
    xp, (count, size) = namespace(whitened), stack.index.shape
    rows = xp.reshape(stack.index, (-1,))
    q = basis.take(rows, stack.mask)
    q = xp.reshape(q, (*q.shape[:-2], count, size, q.shape[-1]))
    # Padding repeats a row of the cluster, which meets only zeros in q.
    e = xp.reshape(take_rows(column(whitened), rows), (*whitened.shape[:-1], count, 1, size))
    codes = per_matrix(stack.groups)
    if size >= q.shape[-1]:
        return _Clusters.of_products(gram(q, q), gram(e.mT, q), codes)
    return _Clusters(maybe_multiply(q, signs) @ q.mT, e, codes, per_matrix(xp.sum(squared_norms(q), axis=-1)), q)


def _plan(clusters: _Clusters, power: float, total: int) -> Iterable[tuple[_Clusters, int | None]]:
    """Return the clusters of a stack, with the number of series terms that they need; None for eigenvalues."""
    if power == 0:
        return [(clusters, 0)]
    return [(clusters, None)] if total <= _FEW_CLUSTERS else _by_weight(clusters)


def _by_weight(clusters: _Clusters) -> Iterator[tuple[_Clusters, int | None]]:
    """Split a stack into its light clusters, with their number of series terms, and its heavy ones."""
    xp, count = namespace(clusters.leverage), clusters.leverage.shape[-3]
    traces = clusters.size[..., 0, 0]
    traces = xp.max(xp.reshape(xp.where(xp.isfinite(traces), traces, 0.0), (-1, count)), axis=0)
    is_heavy = xp.astype(traces > tolerances.SERIES_LEVERAGE, traces.dtype)
    found = read(xp.stack([xp.sum(is_heavy), xp.max(traces * (1 - is_heavy))]))
    if found is None or found[0] == count:
        yield clusters, None
        return
    terms = max(math.ceil(math.log(epsilon(traces)) / math.log(max(float(found[1]), epsilon(traces)))) - 1, 1)
    if not found[0]:
        yield clusters, terms
        return
    order, light = xp.argsort(is_heavy), count - int(found[0])
    yield clusters.select(order[:light]), terms
    yield clusters.select(order[light:]), None


def _power(leverage: Array, power: float, tolerance: Array) -> tuple[Array, Array]:
    """Return (I − leverage)^power, and the least eigenvalue of I − leverage."""
    xp = namespace(leverage)

    def function(values: Array) -> tuple[Array, Array]:
        gap = xp.where(1 - values <= tolerance, math.inf, 1 - values)
        powered = gap**power
        return powered, -power * powered / gap

    matrix, values = matrix_function(leverage, function)
    return matrix, xp.where(1 - values[..., -1:] <= tolerance, 0.0, 1 - values[..., -1:])


def _signed_inverse_root(products: Array, signs: Array, tolerance: Array) -> tuple[Array, Array]:
    """Return (I − JP)^−½ and its least gap. With T² = P, it is I + JT·g(TJT)·T for g(x) = ((1 − x)^−½ − 1)/x."""
    xp = namespace(products)

    def square_root(values: Array) -> tuple[Array, Array]:
        root = xp.sqrt(xp.abs(values) + epsilon(values) * (values[..., -1:] + epsilon(values)))  # of finite slope
        return root, 0.5 / root

    def quotient(values: Array) -> tuple[Array, Array]:
        is_singular = 1 - values <= tolerance
        s = xp.sqrt(xp.where(is_singular, 1.0, 1 - values))
        slope = (1 + 2 * s) / (2 * s**3 * (1 + s) ** 2)
        return xp.where(is_singular, -1.0, 1 / (s * (1 + s))), xp.where(is_singular, 0.0, slope)

    root = matrix_function(products, square_root)[0]
    inner, values = matrix_function(root * signs @ root, quotient)
    gaps = xp.where(1 - values[..., -1:] <= tolerance, 0.0, 1 - values[..., -1:])
    return eye(products.shape[-1], products) + column(signs) * root @ inner @ root, gaps


def _by_series(v: Array, leverage: Array, power: float, terms: int) -> Array:
    total = v
    for j in range(terms, 0, -1):  # the binomial series, by Horner's rule
        total = total @ leverage
        total *= (j - 1 - power) / j
        total += v
    return total


def _adjust_stack(clusters: _Clusters, request: Request, terms: int | None, tolerance: Array) -> Adjusted:
    """Multiply by (I − leverage)^power: by so many terms of its series, or if None by its eigenvalues."""
    (leverage, residuals, codes, size, q), signs = clusters, request.signs
    vectors = [residuals]
    if request.directions is not None:
        t = request.directions[..., None, :, :]
        vectors.append(t if q is None else t @ q.mT)
    if signs is not None:  # the eigenvalues are then differences of terms of that size
        tolerance = tolerance * at_least(detach(size[..., 0]) / signs.shape[0], 1.0)
    # With signs, the small matrix is not symmetric: residuals meet a function of JP, and directions of PJ.
    is_symmetric = signs is None or q is not None
    if terms is None:
        matrix, gaps = (
            _power(leverage, request.power, tolerance)
            if is_symmetric
            else _signed_inverse_root(leverage, signs, tolerance)
        )
        powered = [v @ side for v, side in zip(vectors, (matrix, matrix.mT), strict=False)]
    else:
        step = leverage if is_symmetric else column(signs) * leverage
        sides = step, step if is_symmetric else step.mT
        powered = [_by_series(v, side, request.power, terms) for v, side in zip(vectors, sides, strict=False)]
        gaps = namespace(leverage).ones_like(leverage[..., 0, :1])
    scores = (powered[0] if q is None else powered[0] @ q)[..., 0, :]
    if request.directions is None:
        return Adjusted(scores, gaps, codes[:, 0, 0])
    loadings = powered[1] @ (leverage if q is None else q)
    return Adjusted(
        scores, gaps, codes[:, 0, 0], loadings, request.inner(powered[1], loadings if q is None else powered[1])
    )
