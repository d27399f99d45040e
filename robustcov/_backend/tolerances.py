"""Every decision that rests on rounding errors. `eps` is the spacing of a floating type at one."""

import math

from .arrays import DOUBLE_EPS, SINGLE_EPS

PROMISED_ERROR = 1e-3
"""The relative error of a standard error beyond which a warning says that digits were lost."""

# The factorisation of X. A column's inflation is its uncentred variance inflation factor.


ORTHONORMAL_INFLATION = 32
"""The inflation up to which one Cholesky factor gives a Q that is orthonormal to rounding, as 1 − h needs."""


def tolerable_inflation(eps: float) -> float:
    """Return the same where leverage is not needed. The error is that many times eps, which float64 can afford."""
    return ORTHONORMAL_INFLATION if eps > 1e-10 else 1e4


def repairable_inflation(eps: float) -> float:
    """Return the inflation up to which a Cholesky factor keeps three digits, enough to precondition with."""
    return 1e-3 / eps


def collinear_condition(eps: float) -> float:
    """Return the condition number beyond which columns are collinear.

    Rounding leaves exactly dependent columns about eps apart, and near that no digit is right.
    """
    return min(eps**-0.8, 0.01 / eps)


def collinear_as_given(eps: float) -> float:
    """The same for columns that were rounded to a coarser type than the call computes in.

    Here digits are right for the numbers given, so only a dependence within their rounding counts.
    """
    return 0.25 / eps


SAFE_SQUARED_NORM = {SINGLE_EPS: 2.0 ** (128 / 3), DOUBLE_EPS: 2.0 ** (1024 / 3)}
"""By eps: the squared norm of a column, and its inverse, within which products of scores stay in range."""

NULL_VECTOR_ENTRY = 1e-4
"""The entry of a unit null vector above which its column takes part in the dependence."""

CANCELLED_BY_CENTRING = 1 / 1024
"""The part of a centred column below which a second centring shows it to have been rounding errors."""

# Fixed effects and instruments


def dependent_levels(eps: float) -> float:
    """Return the eigenvalue, on the scale of the levels' weights, at which levels depend on one another."""
    return eps ** (2 / 3)


LEVEL_RIDGE = 1e-6
"""The part of its diagonal that makes the levels' singular equations regular, for a preconditioner in float64."""


def iteration_residual(eps: float) -> float:
    """Return the residual, relative to a column, at which conjugate gradients stop. Rounding allows little less."""
    return eps**0.75


def rounded_effects(eps: float) -> float:
    """Return the part of a column that can be left of it by its own rounding, if the effects absorb it."""
    return 4 * eps


SHRUNK_BY_PROJECTION = 1e-3
"""The part of a column that is left of it by the effects, below which the projection is repeated on that rest."""


def effects_in_one_step(eps: float) -> float:
    """Return the part that is left of such a column where its effects are solved for once, and not corrected."""
    return eps**0.75


def cluster_without_part(eps: float) -> float:
    """Return the share in a contrast's variance below which a cluster has none. Its ‖U‖² has errors of eps²."""
    return eps ** (4 / 3)


def projection_error(eps: float) -> float:
    """Return the part that solving for further factors can leave. Poor connections amplify the residual."""
    return max(eps ** (2 / 3), 1e-7)


def equal_weights(eps: float) -> float:
    """Return the relative distance of a weight from the mean of equal ones that the rounding of their sum explains."""
    return 256 * eps


def first_stage_error(eps: float) -> float:
    """Return the part of its terms by which a column among the instruments can differ from its prediction."""
    return 32 * eps


# Leverage


def unit_leverage(eps: float) -> float:
    """Return the distance from 1 within which a hat value is 1: the tolerable inflation, with room for k terms."""
    return 512 * eps


def dummy_in_span(eps: float) -> float:
    """Return the part of a dummy's squared length that may lie outside the span of columns which contain it."""
    return math.sqrt(eps)


def leverage_of_effects(eps: float) -> float:
    """Return the error of a hat value of fixed effects, for each unit of the condition number of their equations."""
    return 32 * eps


FITTED_RESIDUAL = 128 * SINGLE_EPS
"""The part of a cluster's float32 residuals that rounding leaves in a direction which is fitted exactly."""


def signed_basis(eps: float) -> float:
    """Return the error of a leverage under sampling weights, for each unit of the weighted basis's condition number."""
    return 16 * eps


def imprecise_leverage(eps: float) -> float:
    """Return the distance from 1 within which the few roundings in a hat value spoil 1 − h."""
    return 8 * eps / PROMISED_ERROR


def given_leverage_excess(eps: float) -> float:
    """Return how far a hat value from elsewhere may exceed 1. Its source may have squared the condition number."""
    return math.sqrt(eps)


def near_unit_leverage_share(eps: float) -> tuple[float, float]:
    """Return the range of a contrast's share in directions of unit leverage which shows that it was only near 1.

    A direction whose leverage is near 1 has a share of about 1 − h in every contrast. One whose leverage is
    exactly 1 has either a large share, or only rounding errors, which grow where another leverage is near 1.
    """
    return max((1000 * eps) ** 2, eps**1.3), 100 * unit_leverage(eps)


SERIES_LEVERAGE = 1 / 32
"""The leverage of a cluster up to which ten terms of a power series replace an eigendecomposition."""

CANCELLING_LEVERAGE = 0.9
"""The leverage above which a unit's pair with itself cannot be subtracted from a sum over all pairs."""

# Least squares

EXPLAINED_SHARE = 0.99
"""The share of y's squares beyond which residuals lose a digit to cancellation, unless the fit is refined."""

FIRST_FIT_ROUNDING = 2**-10
"""The part of y to which a first fit is rounded, and of X. Sums of their products are then exact in float32."""


def close_fit(eps: float) -> float:
    """Return the norm of the residuals, over that of y, below which one rounding of y spoils a standard error."""
    return eps / (4 * PROMISED_ERROR)


def perfect_fit(eps: float) -> float:
    """Return the norm of the residuals, over that of the terms of Xβ, at or below which they are rounding errors.

    float32 has no digits to spare. In float64 the bound also covers fits by less stable methods.
    """
    return 3 * eps if eps > 1e-10 else 100 * eps


# Covariances


def zero_standard_error(eps: float) -> tuple[float, float]:
    """Return the level at which a robust standard error, over the classical one, is rounding errors of zero.

    It is the larger of a floor, for the errors of long sums, and a factor times the coefficient's condition.
    """
    return eps**0.7, 16 * eps


NEARLY_ZERO = 8
"""The multiple of that level below which a standard error has lost digits."""

SUSPICIOUSLY_SMALL = 1e-6
"""The same ratio, below which it is likelier to come from the tolerance of an iteration than from the errors."""


WELL_CONDITIONED_MEAT = 1e-3
"""The least eigenvalue of a meat, over their mean and σ², at which a sandwich loses at most three digits."""


def cancelled_variance(eps: float) -> float:
    """Return the variance, over the sum of the sizes of its terms, at or below which it is all rounding errors."""
    return 4 * eps


def imprecise_variance(eps: float) -> float:
    """Return the same ratio, below which the variance has lost digits."""
    return eps / PROMISED_ERROR


def singular_covariance(eps: float, size: int) -> float:
    """Return the eigenvalue, on the scale of the standard errors, at or below which a covariance is singular."""
    return max(eps**0.8, eigenvalue_error(eps, size))


def redundant_restrictions(eps: float) -> float:
    """Return the condition number beyond which unit restrictions are dependent, but for the design's rounding."""
    return eps**-0.8


def vanishing_orthonormal_scores(eps: float) -> float:
    """Return the singular value, over the largest, at which a direction of the scores holds only the fit's errors."""
    return eps**0.6


def vanishing_scores(eps: float) -> float:
    """The same outside an orthonormal basis of X. There a small one may be real, so only exact zeros count."""
    return 64 * eps


def unit_root(eps: float) -> float:
    """Return the distance from one within which a fitted VAR's root is one: a quarter of the digits are left."""
    return eps**0.75


def collinear_assignment(eps: float) -> float:
    """Return the part of a reassigned treatment's squares that the other columns leave if they explain all of it."""
    return eps**0.75


def tied_statistics(eps: float) -> float:
    """Return the relative distance within which a bootstrap draw's squared statistic ties with the sample's."""
    return max(32 * eps, 1e-11)


# Small matrices

SINGULAR_CANCELLATION = 1 / 32
"""The relative error of an inverse beyond which its matrix counts as singular."""


def eigenvalue_error(eps: float, size: int) -> float:
    """Return how far below zero rounding can put an eigenvalue of a singular correlation matrix."""
    return 8 * size * eps


def equal_eigenvalues(eps: float) -> float:
    """Return the relative gap below which a slope is more accurate than a divided difference."""
    return math.sqrt(eps)


def cholesky_misfit(eps: float) -> float:
    """Return the error of R'R, on the correlation scale, that tells an abandoned factorisation from rounding."""
    return math.sqrt(eps)


# Models


def difference_curvature(eps: float) -> float:
    """Return how far a function may curve over a step, so that rounding and the stencil's error are both small."""
    return eps ** (1 / 5)


def difference_error(eps: float) -> float:
    """Return the relative error of a finite difference with such a step."""
    return eps**0.75


def normal_far_tail(eps: float) -> float:
    """Return the z beyond which five terms of the hazard's continued fraction are exact to rounding."""
    return eps**-0.125
