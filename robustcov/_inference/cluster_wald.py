"""The joint test of several restrictions with few clusters."""

from collections.abc import Callable

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, namespace
from .._backend.kernels import (
    eigh,
    entry_point,
    gram,
    group_count,
    inverse,
    inverse_root,
    squared_norms,
    sum_rows,
    triangular_factor,
)
from .._backend.ops import all_finite, column, diagonal, join
from .._covariance import cluster
from .._covariance.trust import clusters_of
from .._data.arguments import coefficients, vector
from .._data.labels import Labels, one_way
from .._design.design import Design
from .._design.leverage import Adjusted, Request, adjust, each_with_each
from .._design.regression import Terms, regression_with
from .hypothesis import Hypotheses, hypotheses
from .quadratic import total_variance
from .results import WaldResult
from .screening import has_singular_cluster, untestable
from .wald import finish_wald, wald_statistic

_NO_VARIANCE = (
    "the covariance is singular in the tested directions, because the fit is perfect or a variance is zero by "
    "construction: cluster_test shows which, and note that G clusters support at most G − 1 restrictions"
)


def _name_among(q: int) -> Callable[[int], str]:
    return lambda index: str(index) if index < q else "a combination"


def _orthonormal(design: Design, tested: Hypotheses) -> Array:
    """Return the (q, q) matrix that turns the restrictions into ones whose directions are orthonormal.

    They test the same hypothesis, and keep X's conditioning out of what follows.
    """
    xp, (directions, lengths) = design.call.xp, design.directions(tested.matrix)
    mixing = inverse(triangular_factor(directions.mT)).mT
    is_regular = xp.max(xp.abs(mixing), axis=(-2, -1)) < tolerances.redundant_restrictions(design.call.eps)
    design.diagnostics.reject(
        ~is_regular & all_finite(directions),
        "the covariance is singular in the tested directions, because restrictions has redundant rows: drop them",
    )
    return mixing / lengths[..., None, :]


def _hotelling_df(design: Design, adjusted: Adjusted) -> Array:
    """Return η, from the restrictions standardised so that their estimated covariance has the expectation I."""
    terms = adjusted.norms - adjusted.loadings @ adjusted.loadings.mT
    xp, (*batch, clusters, q, _) = namespace(terms), terms.shape
    expected = xp.reshape(sum_rows(xp.reshape(terms, (*batch, clusters, q * q))), (*batch, q, q))
    design.diagnostics.reject(
        eigh(expected)[0][..., 0] < tolerances.unit_leverage(design.call.eps),
        "the covariance is singular in the tested directions, which rest on clusters that are fitted exactly",
    )
    standardise = inverse_root(expected).mT[..., None, :, :]
    return q * (q + 1) / total_variance(standardise @ adjusted.norms @ standardise.mT, standardise @ adjusted.loadings)


@entry_point
def cluster_wald_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: Labels,
    restrictions: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    null: ArrayLike = 0,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> WaldResult[ArrayT]:
    """Test restrictions jointly when clusters are few: the HTZ test of Pustejovsky and Tipton (2018).

    The CR2 Wald statistic W is treated as Hotelling's T² with estimated degrees of freedom η, so that
    (η − q + 1)/(ηq)·W is F(q, η − q + 1).

    Parameters
    ----------
    X, residuals, coef, groups, weights
        As in `cluster_test`.
    restrictions, null
        As in `wald_test`.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    WaldResult

    Examples
    --------
    >>> import robustcov as rc
    >>> fit = rc.least_squares([1] * 6, [1, 3, 2, 6, 8, 4])
    >>> print(rc.cluster_wald_test([1] * 6, fit.residuals, fit.coef, list("aabbcc"), [1]))
    F(1, 2) = 12, p = 0.0742
    """
    fit, (beta,) = regression_with(
        X, vector("residuals", residuals), Terms(weights, fixed_effects, instruments), coefficients("coef", coef)
    )
    call, xp, tested = fit.call, fit.call.xp, hypotheses(fit.call, beta, "restrictions", restrictions, null)
    partition, design, q = one_way(call, groups), fit.design(for_leverage=True), tested.matrix.shape[-2]
    cluster.require_clusters(call, group_count(fit.X, partition, design.weights))

    mixing, (own_directions, lengths) = _orthonormal(design, tested), design.directions(tested.matrix)
    directions = mixing * lengths[..., None, :] @ own_directions

    def adjusted_for(e: Array) -> Adjusted:
        return adjust(design, design.whiten(e), partition, Request(cluster.POWERS["CR2"], directions, each_with_each))

    adjusted = adjusted_for(fit.residuals)
    covariance = gram(adjusted.scores @ directions.mT)
    if call.diagnostics.can_read:
        # Beside each restriction, screen the combination of them that has the least variance.
        least = eigh(covariance)[1][..., :1].mT @ mixing @ tested.matrix
        screened = tested._replace(matrix=join([tested.matrix, least], axis=-2), name_of=_name_among(q))

        def std_errors(found: Adjusted) -> Array:
            return xp.sqrt(squared_norms(screened.matrix @ design.to_coef @ found.scores.mT))

        units, is_suspect = clusters_of([partition]), has_singular_cluster(design, adjusted)
        is_zero = untestable(
            design,
            fit.residuals,
            units,
            screened,
            std_errors(adjusted),
            lambda e: std_errors(adjusted_for(e)),
            is_suspect,
        )
        if is_zero is not None:
            call.diagnostics.reject(xp.any(is_zero, axis=-1), _NO_VARIANCE)
    size = xp.sqrt(xp.max(diagonal(covariance), axis=-1, keepdims=True))
    statistic = wald_statistic(call, (mixing @ column(tested.distance))[..., 0], covariance, size)
    eta = _hotelling_df(design, adjusted)
    df = eta - q + 1
    call.diagnostics.reject(
        df <= 0, f"the clusters are too few for {q} restrictions (no degrees of freedom are left): test fewer"
    )
    statistic = statistic * df / (eta * q)
    return finish_wald(call, statistic, statistic, q, df)
