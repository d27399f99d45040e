"""The jackknife covariance, from leverage instead of refits."""

import dataclasses
from typing import Literal, TypeAlias, get_args

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.kernels import entry_point, gram, group_count, sum_rows
from .._backend.ops import per_matrix
from .._backend.rows import Scores
from .._data.labels import Labels, one_way
from .._data.options import choice
from .._design.design import LeastSquares, Needs
from .._design.regression import Specification, regression
from .cluster import require_clusters
from .degeneracy import rows_or_clusters
from .estimate import Estimate
from .estimator import ClusterLabels, Estimator, covariance_of

Center: TypeAlias = Literal["estimate", "mean"]


@dataclasses.dataclass(frozen=True)
class Jackknife(Estimator):
    groups: ClusterLabels = None
    center: str = "estimate"

    takes_given_scores, takes_frequencies = False, True

    def __post_init__(self) -> None:
        self.set_checked(center=choice("center", self.center, get_args(Center)))

    @property
    def needs(self) -> Needs:
        return Needs(only_present_rows=False, repeated_rows=self.groups is None, leverage=True)

    def bind(self, design: LeastSquares) -> Estimate:
        call, clusters, count = design.call, None, design.weighting.n
        if self.groups is not None:
            clusters = one_way(call, self.groups)
            count = require_clusters(call, group_count(call.like, clusters, design.weighting.weights))

        def meat(scores: Scores) -> Array:
            shifts = design.leave_out(scores, clusters)
            total = gram(shifts)
            if self.center == "mean":
                total = total - gram(sum_rows(shifts)[..., None, :]) / per_matrix(count)
            return total * per_matrix((count - 1) / count)

        counts = {} if clusters is None else {"G": [count]}
        return Estimate(design, meat, title="Jackknife", df=count - 1, units=rows_or_clusters(clusters), counts=counts)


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
    fit = regression(X, residuals, Specification(weights, fixed_effects, instruments))
    return covariance_of(Jackknife(groups, center), fit)
