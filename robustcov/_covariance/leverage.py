"""Powers of I − H_gg for every cluster, without a matrix of a large cluster's size.

With P_g = Q_g'Q_g, Q_g'(I − H_gg)^p = (I − P_g)^p Q_g', so the problem is k x k, or on the cluster's own
side if that is smaller. The traces of all P_g sum to k, so few clusters have a large one. Those get an
eigendecomposition, and the rest a short power series.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._array.backend import Array, namespace, read
from .._array.groups import gather, group_grams, group_sums, stacked_groups
from .._array.labels import Groups
from .._array.linalg import matrix_function
from .._array.ops import column, gram, row_dot, take_rows
from .._array.rows import Scores
from .._design import Design
from .hc import unit_tolerance

POWERS = {"CR2": -0.5, "CR3": -1.0}
_LIGHT = 1 / 32  # the largest trace for which a series is used


class Adjusted(NamedTuple):
    """A result for each cluster, in no fixed order. a_g is (I − H_gg)^p Q_g t for each direction t."""

    scores: Array
    """Q_g'(I − H_gg)^p e_g, (..., G, k)."""
    singular: Array
    """1 where I − H_gg is singular, (..., G, 1)."""
    loadings: Array = None
    """Q_g'a_g, (..., G, q, k)."""
    norms: Array = None
    """a_g'a_g: the whole (..., G, q, q) matrix, or its diagonal as (..., G, q, 1)."""


def adjust(
    design: Design,
    residuals: Array,
    groups: Groups,
    power: float,
    directions: Array = None,
    *,
    joint: bool = False,
) -> Adjusted:
    """Apply the Moore-Penrose power in each cluster. `directions` is (..., q, k), in Q's coordinates.

    `joint` asks for the inner products between directions too.
    """
    xp = namespace(residuals)
    t = None if directions is None else directions[..., None, :, :]
    e = column(design.whiten(residuals))
    if groups.on_host:
        parts = list(_by_stacks(design, e, groups, power, t, joint))
    else:
        q = design.basis()
        sums = group_sums(Scores(q, e), groups)[..., None, :]
        parts = [_column_side(group_grams(q, groups), sums, t, power, None, joint)]
    fields = zip(zip(*parts, strict=True), (-2, -2, -3, -3), strict=True)
    return Adjusted(*[None if pieces[0] is None else xp.concat(pieces, axis=axis) for pieces, axis in fields])


def _by_stacks(design: Design, e: Array, groups: Groups, power: float, t: Array, joint: bool) -> Iterator[Adjusted]:
    xp, k = namespace(e), design.X.shape[-1]
    rows = Scores(design.X, design.root, design.coarse)
    width = math.prod(design.inputs.batch) * (k if t is None else max(k, t.shape[-2]))
    for chosen, terms in _plan(design, groups, power):
        for index, mask in stacked_groups(groups, chosen, width, e):
            flat = gather(rows, index, mask) @ design.fine
            q = xp.reshape(flat, (*flat.shape[:-2], *index.shape, k))
            # Padding repeats a row of the cluster, which meets only zeros in q.
            residuals = take_rows(e, xp.reshape(index, (-1,)))
            residuals = xp.reshape(residuals, (*e.shape[:-2], index.shape[0], 1, index.shape[1]))
            if index.shape[1] < k:
                yield _row_side(q, residuals, t, power, terms, joint)
            else:
                yield _column_side(gram(q), residuals @ q, t, power, terms, joint)


def _plan(design: Design, groups: Groups, power: float) -> list[tuple[Any, int | None]]:
    """Split the clusters into light ones, with their number of series terms, and heavy ones."""
    everyone = np.arange(groups.size)
    if power == 0:
        return [(everyone, 0)]
    if groups.size <= 256:
        return [(everyone, None)]
    xp = design.inputs.xp
    traces = group_sums(Scores(column(design.hat())), groups)[..., 0]
    traces = xp.reshape(xp.where(xp.isfinite(traces), traces, 0.0), (-1, groups.size))
    traces = xp.max(traces, axis=0)
    largest = read(xp.max(xp.where(traces > _LIGHT, 0.0, traces)))
    if largest is None:
        return [(everyone, None)]
    heavy = read(xp.nonzero(traces > _LIGHT)[0])
    terms = math.ceil(math.log(design.inputs.eps) / math.log(max(float(largest), 1e-30))) - 1
    return [(np.delete(everyone, heavy), max(terms, 1)), (heavy, None)]


def _apply_power(vectors: list[Array], p: Array, power: float, terms: int | None) -> tuple[list[Array], Array]:
    """Multiply stacks of row vectors by (I − p)^power, and flag the singular members of the stack."""
    xp = namespace(p)
    if terms is None and power != 0:
        tolerance = unit_tolerance(p)

        def function(values: Array) -> tuple[Array, Array]:
            gap = xp.where(1 - values <= tolerance, math.inf, 1 - values)
            return gap**power, -power * gap ** (power - 1)

        matrix, values = matrix_function(p, function)
        return [v @ matrix for v in vectors], xp.astype(1 - values[..., -1:] <= tolerance, p.dtype)
    results = []
    for v in vectors:
        total = v
        for j in range(terms or 0, 0, -1):  # the binomial series, by Horner's rule
            total = total @ p
            total *= (j - 1 - power) / j
            total += v
        results.append(total)
    return results, xp.zeros_like(p[..., 0, :1])


def _inner(a: Array, b: Array, joint: bool) -> Array:
    return a @ b.mT if joint else row_dot(a, b)[..., None]


def _column_side(p: Array, sums: Array, t: Array, power: float, terms: int | None, joint: bool) -> Adjusted:
    powered, singular = _apply_power([sums] if t is None else [sums, t], p, power, terms)
    if t is None:
        return Adjusted(powered[0][..., 0, :], singular)
    loadings = powered[1] @ p
    return Adjusted(powered[0][..., 0, :], singular, loadings, _inner(powered[1], loadings, joint))


def _row_side(q: Array, e: Array, t: Array, power: float, terms: int | None, joint: bool) -> Adjusted:
    powered, singular = _apply_power([e] if t is None else [e, t @ q.mT], q @ q.mT, power, terms)
    scores = (powered[0] @ q)[..., 0, :]
    if t is None:
        return Adjusted(scores, singular)
    return Adjusted(scores, singular, powered[1] @ q, _inner(powered[1], powered[1], joint))
