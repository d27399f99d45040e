"""The wild cluster bootstrap test with the null imposed."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._backend import tiling
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData
from .._backend.groups import Groups
from .._backend.kernels import detach, entry_point, squared_norms
from .._backend.ops import blocks, column, pad_columns, per_matrix
from .._covariance.bootstrap import resampled_clusters
from .._covariance.cluster import correction
from .._covariance.draws import MULTIPLIERS, PROBABILITIES, Distribution, Draws, Seed
from .._covariance.trust import rows_or_clusters
from .._data.diagnostics import Diagnostics
from .._data.labels import Labels
from .._data.options import choice, significance, whole_number
from .._design.design import Basis, Design
from .._design.refits import refuse_two_stages, sums_by_unit
from .._design.regression import Regression, Specification, fitted_regression
from .hypothesis import Contrast, Hypotheses, Reference, contrasts, finish_table
from .results import CoefTable
from .screening import may_be_blind, untestable
from .wild_search import NullPath, invert_test, passes_over_draws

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


def _moves(design: Design, basis: Basis, partition: Groups | None, directions: Array) -> Array:
    """Return each cluster's B_g'Q_g·t, (..., q, G, m), for directions t."""
    fitted = (design.fitted(column(directions[..., j, :]))[..., 0] for j in range(directions.shape[-2]))
    return design.call.xp.stack([sums_by_unit(basis, design.whiten(g), partition) for g in fitted], axis=-3)


class _Settings(NamedTuple):
    distribution: str
    draws: int
    alpha: float
    rng: Seed
    is_restricted: bool
    progress: bool


def _test(fit: Regression, tested: Hypotheses, groups: Any, settings: _Settings) -> Array:
    """Return the fields of a `Reference` for each contrast, (..., q, 5)."""
    distribution, total, alpha, rng, is_restricted, progress = settings
    call, xp, design = fit.call, fit.call.xp, fit.design(for_leverage=True)
    partition = resampled_clusters(call, groups)
    refuse_two_stages(design, "the wild bootstrap test")
    basis = design.basis_within(partition)
    sums = sums_by_unit(basis, design.whiten(fit.residuals), partition)
    directions, lengths = design.directions(tested.matrix)
    clusters, members = sums.shape[-2], math.prod(call.batch)
    plain = xp.sqrt(squared_norms(directions @ sums[..., : call.k].mT))
    tau = call.diagnostics.with_batch_shape(tested.distance / (plain * lengths), 1)

    is_enumerated = distribution == "rademacher" and clusters < total.bit_length()
    total = 2**clusters if is_enumerated else total
    _warn_if_too_few(call.diagnostics, clusters, distribution, total, alpha)
    at_once = min(tiling.items_per_tile(members * max(total, clusters * sums.shape[-1])), tau.shape[-1])
    sampler = None if is_enumerated else MULTIPLIERS[distribution]
    draws = Draws(sampler, rng, total, clusters, members * at_once * max(clusters, sums.shape[-1]), sums)
    parts, chunks = [], blocks(tau.shape[-1], at_once)
    if progress:
        draws.show_progress(sum(passes_over_draws(total, tau[..., chunk]) for chunk in chunks))
    for chunk in chunks:
        t = directions[..., chunk, :]
        path = (
            sums[..., None, :, :] / per_matrix(plain[..., chunk]),
            _moves(design, basis, partition, t),
            column(pad_columns(t, sums.shape[-1])),
        )
        at_null = ((path[0] + per_matrix(tau[..., chunk]) * path[1]) @ path[2])[..., 0]
        found = invert_test(
            draws,
            alpha,
            NullPath(detach(path[0]), detach(path[1]), detach(path[2]), is_restricted),
            detach(tau[..., chunk]),
        )
        parts.append([may_be_blind(path[1]), xp.sqrt(squared_norms(at_null)), *found])
    is_suspect, growth, p_value, below, above = (xp.concat(field, axis=-1) for field in zip(*parts, strict=True))

    residual_df = design.df_beside(0, [partition] if partition else [])
    inflation = column(xp.sqrt(correction("CR1S", call.scalar(clusters), design.n, residual_df)))
    df = column(design.df if partition is None else clusters - 1) + xp.zeros_like(tau)

    def std_errors_of(e: Array) -> Array:
        own_sums = sums_by_unit(design.basis_rows(), design.whiten(e), partition)
        return xp.sqrt(squared_norms(directions @ own_sums.mT)) * lengths * inflation

    std_error, units = plain * lengths * inflation, rows_or_clusters(partition)
    is_zero = untestable(design, fit.residuals, units, tested, std_error, std_errors_of, is_suspect)
    growth = growth if is_restricted else 1
    reference = Reference(std_error * growth, df, p_value, below / inflation / growth, above / inflation / growth)
    return reference.without(is_zero).stacked(call)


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
    settings = _Settings(
        choice("distribution", distribution, MULTIPLIERS),
        whole_number("draws", draws, 1),
        significance(level),
        rng,
        choice("studentize", studentize, get_args(Studentize)) == "restricted",
        progress,
    )
    fit, beta = fitted_regression(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    tested = contrasts(fit.call, beta, contrast, null)
    fields = fit.on_present_rows(lambda part: _test(part, tested.of_part(part.call), groups, settings))
    return finish_table(fit.call, tested, Reference.unstacked(fields))._annotated(draws=settings.draws)
