"""The joint test of several restrictions with few clusters."""

from .._array.backend import ArrayLike
from .._array.groups import group_count
from .._array.inputs import Inputs
from .._array.labels import one_way
from .._array.linalg import cholesky, eigh, inverse, triangular_factor
from .._array.messages import quiet
from .._array.ops import column, diagonal, gram, pad_rows
from .._covariance import cluster, hc
from .._covariance.leverage import POWERS, adjust
from .._design import Design
from .hypothesis import add_hypotheses, estimates, unit_directions
from .quadratic import total_variance
from .results import WaldResult
from .wald import finish_wald, wald_statistic


@quiet
def cluster_wald_test(
    X: ArrayLike,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: ArrayLike,
    restrictions: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    null: ArrayLike = 0,
) -> WaldResult:
    """Test restrictions jointly when clusters are few: the HTZ test of Pustejovsky and Tipton (2018).

    The CR2 Wald statistic W is treated as Hotelling's T² with estimated degrees of freedom η, so that
    (η − q + 1)/(ηq)·W is F(q, η − q + 1).

    Parameters
    ----------
    X, residuals, coef, groups, weights
        As in `cluster_test`.
    restrictions, null
        As in `wald_test`.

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
    inputs = Inputs(X=X, residuals=residuals, coef=coef, weights=weights)
    add_hypotheses(inputs, restrictions, null, "restrictions")
    xp, e, partition = inputs.xp, inputs["residuals"], one_way(inputs, groups)
    design = Design(inputs, tight=True)
    cluster.require_clusters(inputs, group_count(partition, design.weights, e))

    # Orthonormal restrictions test the same hypothesis, and keep X's conditioning out of what follows.
    directions, lengths = unit_directions(design, "restrictions")
    q = directions.shape[-2]
    mixing = inverse(triangular_factor(pad_rows(directions.mT, max(q, inputs.k)))).mT
    inputs.reject(
        ~(xp.max(xp.abs(mixing), axis=(-2, -1)) < inputs.eps**-0.8) & xp.all(xp.isfinite(directions), axis=(-2, -1)),
        "the covariance is singular in the tested directions, because restrictions has redundant rows: drop them",
    )
    directions = mixing @ directions
    distance = (mixing @ column(estimates(inputs, "restrictions")[1] / lengths))[..., 0]

    adjusted = adjust(design, e, partition, POWERS["CR2"], directions, joint=True)
    covariance = gram(adjusted.scores @ directions.mT)
    size = xp.sqrt(xp.max(diagonal(covariance), axis=-1, keepdims=True))
    statistic = wald_statistic(inputs, distance, covariance, size)
    expected = xp.sum(adjusted.norms - adjusted.loadings @ adjusted.loadings.mT, axis=-3)
    inputs.reject(
        eigh(expected)[0][..., 0] < hc.unit_tolerance(e),
        "the covariance is singular in the tested directions, which rest on clusters that are fitted exactly",
    )
    standardise = inverse(cholesky(expected)).mT[..., None, :, :]
    eta = q * (q + 1) / total_variance(standardise @ adjusted.norms @ standardise.mT, standardise @ adjusted.loadings)
    df = eta - q + 1
    inputs.reject(
        df <= 0, f"the clusters are too few for {q} restrictions (no degrees of freedom are left): test fewer"
    )
    statistic = statistic * df / (eta * q)
    return finish_wald(inputs, statistic, statistic, df)
