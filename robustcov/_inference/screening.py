"""What every test asks of its variances before it gives a number."""

from collections.abc import Callable

from .._backend import tolerances
from .._backend.arrays import Array
from .._backend.kernels import detach, read_any, squared_norms
from .._backend.ops import column
from .._backend.products import long_sum
from .._covariance import trust
from .._design.design import Design
from .._design.leverage import Adjusted
from .._design.solution import fits_perfectly
from .hypothesis import Hypotheses


def may_be_blind(loadings: Array) -> Array:
    """Mark the contrasts whose blind share could matter, from each unit's Q_g'Q_g·t, (..., q, G, k)."""
    return long_sum(squared_norms(detach(loadings))) > trust.BLIND_SHARE


def has_singular_cluster(design: Design, adjusted: Adjusted) -> Array:
    """Return a mask, (..., 1), of the members in which some I − H_gg is singular."""
    return design.call.xp.any(adjusted.gaps <= tolerances.unit_leverage(design.call.eps), axis=-2)


def untestable(
    design: Design,
    residuals: Array,
    units: trust.Units,
    tested: Hypotheses,
    std_errors: Array,
    std_errors_of: Callable[[Array], Array],
    is_suspect: Array,
) -> Array | None:
    """Warn of the contrasts whose tests cannot be trusted, and mark those that have none; None if all have.

    `std_errors_of` estimates them again from other residuals. `is_suspect` is true where one may be blind.
    """
    call, diagnostics = design.call, design.diagnostics
    diagnostics.require_finite(tested.distance, 1)
    diagnostics.require_finite(std_errors, 1)
    if not diagnostics.can_read:
        return None
    subject, is_perfect = (
        tested.subject("its test is NaN"),
        fits_perfectly(design, tested.coef, design.response_squares),
    )
    classical = design.directions(tested.matrix)[1] * column(call.xp.sqrt(design.response_squares / design.df))
    is_small = std_errors <= tolerances.BALANCED_MEAT**0.5 * classical
    if diagnostics.is_clear(is_perfect, is_small, is_suspect) or not read_any([is_perfect, is_small, is_suspect]):
        return None
    is_zero = trust.zero_by_construction(design, residuals, subject, std_errors**2, lambda e: std_errors_of(e) ** 2)
    is_zero = is_zero | column(is_perfect)
    trust.warn_of_zeros(design, units, subject, is_zero, is_perfect)
    trust.warn_of_blind_directions(design, units, subject, is_zero)
    return is_zero
