"""The jackknife covariance, from leverage instead of refits."""

from typing import Literal, TypeAlias, get_args

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import entry_point, gram, group_count, sum_rows
from .._backend.ops import per_matrix
from .._backend.rows import Scores
from .._data.labels import Labels, one_way
from .._data.options import choice
from .._design.refits import left_out_shifts
from .._design.regression import Specification, regression
from .cluster import require_clusters
from .sandwich import covariance
from .trust import rows_or_clusters

Center: TypeAlias = Literal["estimate", "mean"]


@entry_point
def vcov_jackknife(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    groups: Labels | None = None,
    *,
    center: Center = "estimate",
    weights: ArrayLike | None = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> ArrayT:
    """Return the leave-one-out covariance (G−1)/G · Σ (β₋g − centre)(β₋g − centre)', with no refits.

    Choose it for few or lopsided clusters (MacKinnon, Nielsen and Webb 2023). It is exact for least
    squares, and the one-step approximation for other models.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    groups : labels, (n,), optional
        The clusters to leave out. The default leaves out single rows.
    center : {"estimate", "mean"}
        The estimate from all rows, or the mean of the leave-one-out estimates.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_jackknife([1] * 6, [-3, -1, -2, 2, 4, 0], list("aabbcc")).round(3)
    array([[1.333]])
    """
    center = choice("center", center, get_args(Center))
    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments))
    partition, design = None if groups is None else one_way(fit.call, groups), fit.design(for_leverage=True)
    units = design.n if partition is None else require_clusters(fit.call, group_count(fit.X, partition, design.weights))

    def meat(scores: Scores) -> Array:
        shifts = left_out_shifts(design, scores, partition)
        total = gram(shifts)
        if center == "mean":
            total = total - gram(sum_rows(shifts)[..., None, :]) / per_matrix(units)
        return total * per_matrix((units - 1) / units)

    return fit.diagnostics.conclude(covariance(design, fit.residuals, meat, rows_or_clusters(partition)))
