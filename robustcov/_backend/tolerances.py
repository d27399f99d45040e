"""Every decision that rests on rounding errors. `eps` is the spacing of a floating type at one."""

import math

# The factorisation of X. A column's inflation is its uncentred variance inflation factor.


def tolerable_inflation(eps: float, *, for_leverage: bool) -> float:
    """Return the inflation up to which one Cholesky factor will do. It loses that many roundings.

    1 − h and residuals need a Q that is orthonormal to rounding. Otherwise float64 can spare four digits.
    """
    return 32 if for_leverage or eps > 1e-10 else 1e4


def repairable_inflation(eps: float) -> float:
    """Return the inflation up to which a Cholesky factor keeps three digits, enough to precondition with."""
    return 1e-3 / eps


def collinear_condition(eps: float) -> float:
    """Return the condition number beyond which columns are collinear.

    Rounding leaves exactly dependent columns about eps apart, and near that no digit is right.
    """
    return min(eps**-0.8, 0.01 / eps)


def safe_magnitude(largest_float: float) -> float:
    """Return the squared norm of a column, and the inverse, within which products of scores stay in range."""
    return largest_float ** (1 / 3)


NULL_VECTOR_ENTRY = 1e-4
"""The entry of a unit null vector above which its column takes part in the dependence."""

CANCELLED_BY_CENTRING = 1 / 1024
"""The part of a centred column below which a second centring shows it to have been rounding errors."""

# Leverage


def unit_leverage(eps: float) -> float:
    """Return the distance from 1 within which a hat value is 1: the tolerable inflation, with room for k terms."""
    return 512 * eps


def given_leverage_excess(eps: float) -> float:
    """Return how far a hat value from elsewhere may exceed 1. Its source may have squared the condition number."""
    return math.sqrt(eps)


SERIES_LEVERAGE = 1 / 32
"""The leverage of a cluster up to which ten terms of a power series replace an eigendecomposition."""

CANCELLING_LEVERAGE = 0.9
"""The leverage above which a unit's pair with itself cannot be subtracted from a sum over all pairs."""

# Covariances

BALANCED_MEAT = 1e-3
"""The least eigenvalue of a meat, over their mean, at which the sandwich around it loses at most three digits."""


def singular_covariance(eps: float, size: int) -> float:
    """Return the eigenvalue, on the scale of the standard errors, at or below which a covariance is singular."""
    return max(eps**0.8, 8 * size * eps)


def redundant_restrictions(eps: float) -> float:
    """Return the condition number beyond which unit restrictions are dependent, but for the design's rounding."""
    return eps**-0.8


def vanishing_scores(eps: float, *, orthonormal: bool) -> float:
    """Return the singular value, over the largest, at which a direction of the scores holds only rounding errors.

    In an orthonormal basis of X the errors of the fit stand out by their size. In any other basis a small
    singular value may be real, so only exact zeros count.
    """
    return eps**0.6 if orthonormal else 64 * eps


def unit_root(eps: float) -> float:
    """Return the distance from one within which a fitted VAR's root is one: a quarter of the digits are left."""
    return eps**0.75


def tied_statistics(eps: float) -> float:
    """Return the relative distance within which a bootstrap draw's squared statistic ties with the sample's."""
    return max(32 * eps, 1e-11)


# Small matrices

SINGULAR_CANCELLATION = 1 / 32
"""The relative error of an inverse beyond which its matrix counts as singular."""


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
