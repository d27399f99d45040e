"""The wild cluster bootstrap test with the null imposed."""

import dataclasses
import math
from typing import Literal, TypeAlias, get_args

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.groups import Groups
from .._backend.kernels import detach, entry_point, squared_norms
from .._backend.ops import column, pad_columns, per_matrix
from .._backend.products import long_sum
from .._backend.tiles import tiles
from .._covariance.cluster import Cluster, ClusterEstimate
from .._covariance.degeneracy import MAX_UNIT_LEVERAGE_SHARE
from .._covariance.draws import MULTIPLIERS, PROBABILITIES, Distribution, Draws, Seed
from .._covariance.estimate import Estimate
from .._covariance.estimator import Estimator
from .._covariance.hc import HC
from .._data.call import Call
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels, checked_column, counted_groups
from .._data.options import choice, significance, whole_number
from .._design.design import LeastSquares, Needs
from .._design.hat_matrix import Basis
from .._design.refits import sums_by_unit
from .._design.regression import Specification, regression_with_coef
from .hypothesis import Contrast, Hypotheses, contrasts
from .results import CoefTable
from .testing import Outcome, Test, each_test
from .wild_search import SumsUnderNull, invert_test, passes_over_draws

Studentize: TypeAlias = Literal["unrestricted", "restricted"]


def _warn_if_too_few(diagnostics: Diagnostics, clusters: int, distribution: str, draws: int, alpha: float) -> None:
    smallest = sum(probability**clusters for probability in PROBABILITIES[distribution])
    if smallest > alpha:
        other = "normal" if distribution == "webb" else "webb"
        diagnostics.warn(
            f"{clusters} clusters are too few for the level {1 - alpha:.4g}: with {distribution} multipliers the "
            f'p-value stays above about {smallest:.3g}. Choose distribution="{other}", or a lower level'
        )
    elif draws * alpha < 0.99 * (1 - alpha):
        diagnostics.warn(
            f"{draws} draws are too few for the level {1 - alpha:.4g}: take many more than {1 / alpha:.0f}"
        )


def _slopes_in_null(design: LeastSquares, basis: Basis, partition: Groups | None, directions: Array) -> Array:
    """Return each cluster's B_g'Q_g·t, (..., q, G, m), for directions t."""
    fitted = (design.qr.fitted(column(directions[..., j, :]))[..., 0] for j in range(directions.shape[-2]))
    return design.call.xp.stack([sums_by_unit(basis, design.weighting.whiten(g), partition) for g in fitted], axis=-3)


def _drawn_clusters(estimate: Estimate) -> Groups | None:
    """Return the clusters with their exact number; None for single rows."""
    if not isinstance(estimate, ClusterEstimate):
        return None
    call, clusters = estimate.call, estimate.one_way()
    if clusters.all_occur:
        return clusters
    return counted_groups(call, "groups", checked_column(call, "groups", estimate.estimator.groups))


@dataclasses.dataclass(frozen=True)
class Wild(Test):
    """The estimate is CR1S or HC1. A draw's statistic differs from the sample's only in its sums."""

    distribution: str = "rademacher"
    draws: int = 9999
    rng: Seed = None
    studentize: str = "unrestricted"
    progress: bool = False

    counts_draws = True

    def __post_init__(self) -> None:
        self.set_checked(
            distribution=choice("distribution", self.distribution, MULTIPLIERS),
            draws=whole_number("draws", self.draws, 1),
            studentize=choice("studentize", self.studentize, get_args(Studentize)),
        )

    def needs(self, estimator: Estimator) -> Needs:
        return Needs(repeated_rows=isinstance(estimator, HC), leverage=True)

    def _draws(self, call: Call, sums: Array, q: int, alpha: float) -> tuple[Draws, list[slice]]:
        """Return the multipliers for some clusters' sums, and the tiles of contrasts that go through together."""
        (clusters, width), members = sums.shape[-2:], math.prod(call.batch)
        is_enumerated = self.distribution == "rademacher" and clusters < self.draws.bit_length()
        total, sampler = (2**clusters, None) if is_enumerated else (self.draws, MULTIPLIERS[self.distribution])
        _warn_if_too_few(call.diagnostics, clusters, self.distribution, total, alpha)
        together = tiles(q, members * max(total, clusters * width))
        return Draws(
            sampler, self.rng, total, clusters, members * together[0].stop * max(clusters, width), sums
        ), together

    def each(self, estimate: Estimate, tested: Hypotheses, alpha: float) -> Outcome:
        call, xp, design, clusters = estimate.call, estimate.call.xp, estimate.design, _drawn_clusters(estimate)
        design.require_exogenous("the wild bootstrap test")
        basis, (directions, lengths) = design.hat_matrix.basis_within(clusters), design.qr.directions(tested.matrix)
        sums = sums_by_unit(basis, design.weighting.whiten(design.residuals), clusters)
        scale = xp.sqrt(squared_norms(directions @ sums[..., : call.k].mT))  # the unit of τ
        tau = call.diagnostics.with_batch_shape(tested.distance / (scale * lengths), 1)
        draws, together = self._draws(call, sums, tau.shape[-1], alpha)
        if self.progress:
            draws.show_progress(sum(passes_over_draws(draws.total, tau[..., tile]) for tile in together))

        def of_tile(tile: slice) -> list[Array]:
            t, own = directions[..., tile, :], sums[..., None, :, :] / per_matrix(scale[..., tile])
            slopes, direction = _slopes_in_null(design, basis, clusters, t), column(pad_columns(t, sums.shape[-1]))
            under_null = SumsUnderNull(detach(own), detach(slopes), detach(direction), self.studentize == "restricted")
            at_null = ((own + per_matrix(tau[..., tile]) * slopes) @ direction)[..., 0]
            is_suspect = long_sum(squared_norms(under_null.slopes)) > MAX_UNIT_LEVERAGE_SHARE
            found = invert_test(draws, alpha, under_null, detach(tau[..., tile]))
            return [is_suspect, xp.sqrt(squared_norms(at_null)), *found]

        is_suspect, restricted, p_value, below, above = (
            xp.concat(field, axis=-1) for field in zip(*map(of_tile, together), strict=True)
        )
        std_error = xp.sqrt(xp.abs(estimate.contrast_variances(directions))) * lengths
        is_zero = tested.screen(estimate, std_error**2, is_suspect)
        std_error = std_error * restricted if self.studentize == "restricted" else std_error
        per_error, df = scale * lengths / std_error, column(estimate.df) + xp.zeros_like(tau)
        return Outcome(std_error, df, p_value, below * per_error, above * per_error).without(is_zero)


@entry_point
def wild_bootstrap_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    groups: Labels | None = None,
    *,
    distribution: Distribution = "rademacher",
    draws: int = 9999,
    weights: ArrayLike | None = None,
    contrast: Contrast | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
    rng: Seed = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    studentize: Studentize = "unrestricted",
    progress: bool = False,
) -> CoefTable[ArrayT]:
    """Test coefficients of a linear model by the restricted wild bootstrap, for few or lopsided clusters.

    The statistic has a CR1S standard error (HC1 without groups). The p-value is the share of draws with
    |T*| ≥ |T|, and the interval ends where, going out from the estimate, that share first falls to
    1 − level (Cameron, Gelbach and Miller 2008).

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    coef : array, (..., k)
        The estimated coefficients.
    groups : labels, (n,), optional
        One labelling. The default makes each row a cluster.
    distribution : {"rademacher", "mammen", "webb", "normal"}
        The multipliers. With fewer than about 12 clusters choose "webb".
    draws : int
        With Rademacher multipliers and 2^G ≤ draws, all 2^G patterns of signs are used instead.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    contrast : array (q, k) or (k,), or text, optional
        The combinations of the coefficients to test, one a row; or names, or equations such as "a - b = 0". The
        default tests each coefficient.
    null : number or array, (..., q)
        Their values under the null hypothesis.
    level : float
        The coverage of the intervals.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same draws on every backend, and to every contrast and batch member.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    studentize : {"unrestricted", "restricted"}
        Which fit's residuals give the standard error, of the sample and of each draw: the usual fit's, or
        those of the fit under the null (Godfrey 2006). `std_error` then depends on `null`.
    progress : bool
        Show on standard error how many of the draws are done.

    Returns
    -------
    CoefTable
        `df` is G − 1, or n − k without groups, and plays no part in the test. An end at which the
        test never rejects is infinite.

    Examples
    --------
    >>> import robustcov as rc
    >>> fit = rc.least_squares([1] * 7, [1, 3, 2, 6, 8, 4, 5])
    >>> rc.wild_bootstrap_test([1] * 7, fit.residuals, fit.coef).p_value
    array([0.015625])
    """
    estimator, alpha = HC("HC1") if groups is None else Cluster(groups, "CR1S"), significance(level)
    test = Wild("wild", distribution, draws, rng, studentize, progress)
    fit = regression_with_coef(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    return each_test(fit, estimator, test, contrasts(fit.call, fit.coef, contrast, null), alpha)
