"""Cluster-robust covariances: any correlation within a cluster, none between clusters."""

import itertools
from collections.abc import Callable

from .._array.backend import Array, ArrayLike
from .._array.groups import group_count, group_gram
from .._array.inputs import Inputs
from .._array.labels import Groups, all_ways, cross
from .._array.messages import choice, quiet, whole_number
from .._array.ops import at_most, each, gram
from .._array.rows import Scores
from .._design import Design, residual_df
from .leverage import POWERS, adjust
from .parts import finish_indefinite

PLAIN_KINDS = ("CR0", "CR1", "CR1S")
KINDS = (*PLAIN_KINDS, *POWERS)


def require_clusters(inputs: Inputs, clusters: Array) -> Array:
    inputs.reject(clusters < 2, "groups has only one cluster, and there must be at least two")
    return clusters


def correction(inputs: Inputs, kind: str, clusters: Array, n: Array, absorbed: int = 0) -> Array:
    """Return the small-sample factor c of a kind."""
    if kind not in ("CR1", "CR1S"):
        return inputs.xp.ones_like(clusters)
    factor = clusters / (clusters - 1)
    return factor * (n - 1) / residual_df(inputs, n, absorbed) if kind == "CR1S" else factor


def _combine(
    inputs: Inputs,
    ways: list[Groups],
    term: Callable[[Groups], tuple[Array, Array]],
    kind: str,
    multiway: str,
    n: Array,
    absorbed: int,
) -> Array:
    """Add the terms of all crossings of the labellings, with alternating signs."""
    total, smallest = 0, None
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(ways, size):
            products, clusters = term(cross(chosen))
            if size == 1:
                require_clusters(inputs, clusters)
                smallest = clusters if smallest is None else at_most(smallest, clusters)
            if multiway == "each":
                products = products * each(correction(inputs, kind, clusters, n, absorbed))
            total = total + products if size % 2 else total - products
    return total if multiway == "each" else total * each(correction(inputs, kind, smallest, n, absorbed))


@quiet
def vcov_cluster(
    X: ArrayLike,
    residuals: ArrayLike,
    groups: ArrayLike,
    *,
    kind: str = "CR1S",
    weights: ArrayLike | None = None,
    multiway: str = "each",
    absorbed: int = 0,
    fix: bool = False,
) -> Array:
    """Return the covariance of coefficients when errors may be correlated within clusters.

    It is c·(X'X)⁻¹ Σ s_g s_g' (X'X)⁻¹, with s_g the sum of wᵢeᵢxᵢ in cluster g (Liang and Zeger 1986).
    With few or lopsided clusters choose CR2 or CR3 (Bell and McCaffrey 2002), or `cluster_test`.

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
    groups : labels, (n,)
        A tuple of labellings, a frame or an (n, d) array clusters multiway.
    kind : {"CR1S", "CR0", "CR1", "CR2", "CR3"}
        c is 1 (CR0), G/(G−1) (CR1) or G/(G−1)·(n−1)/(n−k) (CR1S). CR2 and CR3 have c = 1 and multiply
        each cluster's residuals by (I − H_gg)^p, with p = −1/2 and −1.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero counts neither in n nor in G.
    multiway : {"each", "min"}
        Whether each multiway term has its own G, or all have the smallest one-way G.
    absorbed : int
        The number of parameters projected out beforehand. It adds to k in CR1S.
    fix : bool
        Set negative eigenvalues, which a multiway estimate can have, to zero.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.vcov_cluster(X, e, ["a", "a", "b", "c"], kind="CR0").round(3)
    array([[ 0.184, -0.055],
           [-0.055,  0.112]])
    """
    kind, multiway = choice("kind", kind, KINDS), choice("multiway", multiway, ("each", "min"))
    absorbed = whole_number("absorbed", absorbed)
    inputs = Inputs(X=X, residuals=residuals, weights=weights, dask=True)
    if kind in POWERS:
        inputs.refuse_dask(kind)
    ways, e = all_ways(inputs, groups), inputs["residuals"]
    design = Design(inputs, tight=kind in POWERS)

    # Products of influences, not a sandwich around them: with fewer clusters than columns the result
    # is then singular to rounding, which wald_test can see.
    def term(partition: Groups) -> tuple[Array, Array]:
        if kind not in POWERS:
            return group_gram(design.scores(e), partition, design.weights, design.influence)
        scores = adjust(design, e, partition, POWERS[kind]).scores
        return gram(scores @ design.to_coef.mT), group_count(partition, design.weights, e)

    covariance = _combine(inputs, ways, term, kind, multiway, design.n, absorbed)
    return finish_indefinite(inputs, covariance, "pass fix=True to set negative eigenvalues to zero", fix=fix)


@quiet
def meat_cluster(
    estfun: ArrayLike, groups: ArrayLike, *, kind: str = "CR1S", multiway: str = "each", absorbed: int = 0
) -> Array:
    """Return the cluster meat c·Σ s_g s_g' / n of any M-estimator.

    Parameters
    ----------
    estfun : array, (..., n, k)
    groups, multiway, absorbed
        As in `vcov_cluster`.
    kind : {"CR1S", "CR0", "CR1"}
        CR2 and CR3 need the design, so only `vcov_cluster` has them.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_cluster([[1], [2], [-4], [1]], ["a", "a", "b", "b"], kind="CR0")
    array([[4.5]])
    """
    if choice("kind", kind, KINDS) in POWERS:
        raise ValueError(f"kind={kind!r} needs X and the residuals: call vcov_cluster, or choose CR0, CR1 or CR1S")
    kind, multiway = choice("kind", kind, PLAIN_KINDS), choice("multiway", multiway, ("each", "min"))
    absorbed = whole_number("absorbed", absorbed)
    inputs = Inputs(estfun=estfun, dask=True)
    scores, n = Scores(inputs["estfun"]), inputs.scalar(inputs.n)
    ways = all_ways(inputs, groups)
    total = _combine(inputs, ways, lambda partition: group_gram(scores, partition, None), kind, multiway, n, absorbed)
    return finish_indefinite(inputs, total / n, "vcov_cluster with fix=True sets negative eigenvalues to zero")
