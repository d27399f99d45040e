"""The joint test of several restrictions with few clusters."""

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, namespace
from .._backend.kernels import eigh, entry_point, gram, group_count, inverse_root, sum_rows
from .._covariance import cluster
from .._covariance.trust import clusters_of
from .._data.labels import Labels, one_way
from .._design.design import Design
from .._design.leverage import Adjusted, Request, pairwise_dot
from .._design.regression import Specification, fitted_regression
from .hypothesis import Contrast, hypotheses
from .joint import orthonormal, screened_statistic
from .results import WaldResult
from .screening import has_singular_cluster
from .total_variance import added_variance, total_variance
from .wald import finish_wald


def _hotelling_df(design: Design, adjusted: Adjusted) -> Array:
    """Return η, from the restrictions standardised so that their estimated covariance has the expectation I."""
    terms = adjusted.norms - adjusted.loadings @ adjusted.loadings.mT
    terms = terms if adjusted.additions is None else terms + adjusted.additions @ adjusted.additions.mT
    xp, (*batch, clusters, q, _) = namespace(terms), terms.shape
    expected = xp.reshape(sum_rows(xp.reshape(terms, (*batch, clusters, q * q))), (*batch, q, q))
    design.diagnostics.reject(
        eigh(expected)[0][..., 0] < tolerances.unit_leverage(design.call.eps),
        "the covariance is singular in the tested directions, which rest on clusters that are fitted exactly",
    )
    standardise = inverse_root(expected).mT[..., None, :, :]
    norms, loadings = standardise @ adjusted.norms @ standardise.mT, standardise @ adjusted.loadings
    total = total_variance(norms, loadings)
    if adjusted.additions is not None:
        total = total + added_variance(norms, loadings, standardise @ adjusted.additions)
    return q * (q + 1) / total


@entry_point
def cluster_wald_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: Labels,
    restrictions: Contrast,
    *,
    weights: ArrayLike | None = None,
    null: ArrayLike = 0,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    working_model: cluster.WorkingModel = "inverse-variance",
) -> WaldResult[ArrayT]:
    """Test restrictions jointly when clusters are few: the HTZ test of Pustejovsky and Tipton (2018).

    The CR2 Wald statistic W is treated as Hotelling's T² with estimated degrees of freedom η, so that
    (η − q + 1)/(ηq)·W is F(q, η − q + 1).

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    coef : array, (..., k)
        The estimated coefficients.
    groups : labels, (n,)
        Each row's cluster, in one way.
    restrictions : array (q, k) or (k,), or text
        The combinations of the coefficients to test, one a row; or names, or equations such as "a - b = 0".
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    null : number or array, (..., q)
        Their values under the null hypothesis.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    working_model : {"inverse-variance", "identity"}
        What the small-sample correction assumes of the errors' variances: that they are inversely proportional to
        the weights, or equal. Choose "identity" for sampling weights.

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
    adjust = cluster.adjuster(working_model)
    fit, beta = fitted_regression(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    call, tested = fit.call, hypotheses(fit.call, beta, "restrictions", restrictions, null)
    partition, design, q = one_way(call, groups), fit.design(for_leverage=True), tested.matrix.shape[-2]
    cluster.require_clusters(call, group_count(fit.X, partition, design.weights))

    mixing, directions = orthonormal(design, tested)

    def adjusted_for(e: Array) -> Adjusted:
        return adjust(design, design.whiten(e), partition, Request(cluster.POWERS["CR2"], directions, pairwise_dot))

    def covariance_of(found: Adjusted) -> tuple[Array, Array]:
        return gram(found.scores @ directions.mT), has_singular_cluster(design, found)

    adjusted, units = adjusted_for(fit.residuals), clusters_of([partition])
    statistic = screened_statistic(
        design, fit.residuals, units, tested, mixing, covariance_of(adjusted), lambda e: covariance_of(adjusted_for(e))
    )
    eta = _hotelling_df(design, adjusted)
    df = eta - q + 1
    call.diagnostics.reject(
        df <= 0, f"the clusters are too few for {q} restrictions (no degrees of freedom are left): test fewer"
    )
    statistic = statistic * df / (eta * q)
    return finish_wald(call, statistic, statistic, q, df)
