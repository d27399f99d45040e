"""Cluster-robust covariances: any correlation within a cluster, none between clusters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.groups import Groups
from .._backend.kernels import cross, entry_point, gram, group_count, group_gram
from .._backend.linalg import without_negative_eigenvalues
from .._backend.ops import at_most, maybe_matmul, per_matrix
from .._backend.rows import Scores
from .._data.arguments import matrix
from .._data.call import Call, validate_arrays
from .._data.labels import Labels, all_ways
from .._data.options import choice, whole_number
from .._design.design import Design
from .._design.leverage import Adjusted, Request, adjust
from .._design.regression import Specification, regression
from .._design.sampling import adjust_unscaled
from .._design.weighting import residual_df
from .sandwich import covariance, finish_meat
from .trust import clusters_of, warn_of_absorbed, without_vanished_sums

PlainKind: TypeAlias = Literal["CR0", "CR1", "CR1S"]
Kind: TypeAlias = Literal["CR0", "CR1", "CR1S", "CR2", "CR3"]
Multiway: TypeAlias = Literal["each", "min"]
WorkingModel: TypeAlias = Literal["inverse-variance", "identity"]
KINDS = get_args(Kind)

Adjuster: TypeAlias = Callable[[Design, Array, Groups, Request], Adjusted]
_WORKING_MODELS: dict[str, Adjuster] = {"inverse-variance": adjust, "identity": adjust_unscaled}

POWERS = {"CR2": -0.5, "CR3": -1.0}
"""The power of I − H_gg by which a kind multiplies each cluster's residuals."""

Term: TypeAlias = Callable[[Scores, Groups], tuple[Array, Array]]
"""From scores and one partition to Σ s_g s_g' and G."""


def adjuster(working_model: str) -> Adjuster:
    return _WORKING_MODELS[choice("working_model", working_model, _WORKING_MODELS)]


def require_clusters(call: Call, clusters: Array) -> Array:
    call.diagnostics.reject(clusters < 2, "groups has only one cluster, and there must be at least two")
    return clusters


def correction(kind: str, clusters: Array, n: Array, df: Array) -> Array:
    """Return the small-sample factor c of a kind, where `df` is n − k."""
    if kind == "CR1":
        return clusters / (clusters - 1)
    return clusters / (clusters - 1) * (n - 1) / df if kind == "CR1S" else 1


@dataclasses.dataclass(frozen=True)
class _ClusterMeat:
    """c · Σ s_g s_g', added over the odd-sized sets of labellings, crossed, and subtracted over the even."""

    call: Call
    ways: list[Groups]
    term: Term
    factor: Callable[[Array], Array]
    """From G to c."""
    multiway: str

    def __call__(self, scores: Scores) -> Array:
        terms = [
            (1 if size % 2 else -1, *self.term(scores, cross(scores.values, chosen)))
            for size in range(1, len(self.ways) + 1)
            for chosen in itertools.combinations(self.ways, size)
        ]
        one_way = [require_clusters(self.call, clusters) for _, _, clusters in terms[: len(self.ways)]]
        if self.multiway == "min":
            fewest = functools.reduce(at_most, map(self.call.scalar, one_way))
            terms = [(sign, products, fewest) for sign, products, _ in terms]
        signed = [per_matrix(sign * self.factor(clusters)) * products for sign, products, clusters in terms]
        return sum(signed[1:], signed[0])


def _plain_term(weights: Array) -> Term:
    return lambda scores, groups: group_gram(scores, groups, weights)


def _leverage_term(design: Design, power: float, adjusted: Adjuster) -> Term:
    """Replace each cluster's residuals by (I − H_gg)^power times them."""

    def term(scores: Scores, groups: Groups) -> tuple[Array, Array]:
        sums = adjusted(design, design.whitened_residuals_of(scores), groups, Request(power)).scores
        return gram(maybe_matmul(sums, scores.transform)), group_count(scores.values, groups, design.weights)

    return term


@entry_point
def vcov_cluster(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels,
    *,
    kind: Kind = "CR1S",
    weights: ArrayLike | None = None,
    multiway: Multiway = "each",
    absorbed: int = 0,
    fix: bool = False,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    working_model: WorkingModel = "inverse-variance",
) -> ArrayT:
    """Return the covariance of coefficients when errors may be correlated within clusters.

    It is c·(X'X)⁻¹ Σ s_g s_g' (X'X)⁻¹, with s_g the sum of wᵢeᵢxᵢ in cluster g (Liang and Zeger 1986).
    With few or lopsided clusters choose CR2 or CR3 (Bell and McCaffrey 2002), or `cluster_test`.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    groups : labels (n,), or a tuple or frame of them
        Each row's cluster. Several labellings, also as an (n, d) array, cluster multiway.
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
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    frequencies : array, (..., n), optional
        The number of equal rows that each row stands for. The result is that of the repeated rows.
    working_model : {"inverse-variance", "identity"}
        What the small-sample correction assumes of the errors' variances: that they are inversely proportional to
        the weights, or equal. Choose "identity" for sampling weights.

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.vcov_cluster(X, e, ["a", "a", "b", "c"], kind="CR0").round(3)
    array([[ 0.184, -0.055],
           [-0.055,  0.112]])
    """
    kind, multiway = choice("kind", kind, KINDS), choice("multiway", multiway, get_args(Multiway))
    absorbed, adjusted = whole_number("absorbed", absorbed), adjuster(working_model)
    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments, frequencies))
    ways, design = all_ways(fit.call, groups), fit.design(for_leverage=kind in POWERS)
    if absorbed and kind in POWERS:
        warn_of_absorbed(fit.diagnostics, kind, ". Only effects that are nested in the clusters can be left out")
    term = _leverage_term(design, POWERS[kind], adjusted) if kind in POWERS else _plain_term(design.weights)
    factor = functools.partial(
        correction, kind, n=design.n, df=design.df_beside(absorbed, ways) if kind == "CR1S" else None
    )
    meat = _ClusterMeat(fit.call, ways, term, factor, multiway)
    remedy = None if fix else "pass fix=True to set negative eigenvalues to zero"
    result = fit.diagnostics.conclude(covariance(design, fit.residuals, meat, clusters_of(ways), remedy))
    return without_negative_eigenvalues(result) if fix else result


@entry_point
def meat_cluster(
    estfun: ArrayT | HostData,
    groups: Labels,
    *,
    kind: PlainKind = "CR1S",
    multiway: Multiway = "each",
    absorbed: int = 0,
) -> ArrayT:
    """Return the cluster meat c·Σ s_g s_g' / n of any M-estimator.

    Parameters
    ----------
    estfun : array, (..., n, k)
        The estimating functions, a row for each observation.
    groups : labels (n,), or a tuple or frame of them
        Each row's cluster. Several labellings, also as an (n, d) array, cluster multiway.
    kind : {"CR1S", "CR0", "CR1"}
        c is G/(G−1)·(n−1)/(n−k), 1 or G/(G−1). CR2 and CR3 need the design, so only `vcov_cluster` has them.
    multiway : {"each", "min"}
        Whether each multiway term has its own G, or all have the smallest one-way G.
    absorbed : int
        The number of parameters projected out beforehand. It adds to k in CR1S.

    Returns
    -------
    array, (..., k, k)
        The meat, for `sandwich`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_cluster([[1], [2], [-4], [1]], ["a", "a", "b", "b"], kind="CR0")
    array([[4.5]])
    """
    if choice("kind", kind, KINDS) in POWERS:
        raise ValueError(f"kind={kind!r} needs X and the residuals: call vcov_cluster, or choose CR0, CR1 or CR1S")
    kind, multiway = choice("kind", kind, get_args(PlainKind)), choice("multiway", multiway, get_args(Multiway))
    absorbed = whole_number("absorbed", absorbed)
    call, (psi,) = validate_arrays(matrix("estfun", estfun))
    ways, df = all_ways(call, groups), residual_df(call, call.n, absorbed) if kind == "CR1S" else None
    meat = _ClusterMeat(call, ways, _plain_term(None), functools.partial(correction, kind, n=call.n, df=df), multiway)
    total = without_vanished_sums(call, psi, meat(Scores(psi)), "cluster")
    return finish_meat(call, total, call.n, "vcov_cluster with fix=True sets negative eigenvalues to zero")
