"""The sandwich around a meat. Every `vcov_*` function ends here, and every `meat_*` function nearly so."""

from collections.abc import Callable
from typing import TypeAlias

from .._backend import tolerances
from .._backend.arrays import Array, eye, namespace
from .._backend.kernels import not_definite, read_any
from .._backend.ops import all_finite, column, congruent, diagonal, per_matrix
from .._backend.rows import Scores
from .._data.call import Call
from .._data.diagnostics import Diagnostics, any_not_finite
from .._design.design import Design
from .._design.regression import Regression
from .._design.weighting import residual_df
from .trust import Units, coefficients_of, examine, zeroed

Meat: TypeAlias = Callable[[Scores], Array]
"""From scores to a (..., k, k) sum of their products, in the same coordinates: n times the meat."""

MeatAndUnits: TypeAlias = tuple[Meat, Units]
"""A name, because torch.compile cannot trace this subscript in a nested function's annotation."""


def covariance(
    design: Design, residuals: Array, meat: Meat, units: Units | None, remedy: str | None = None, total: Array = None
) -> Array:
    """Return (X'WX)⁻¹ · meat · (X'WX)⁻¹, checked. With a `remedy`, a negative variance gets a warning.

    The sum is taken in the coordinates of Q, and the bread applied after, which is cheapest. That will not do
    if the sum is far smaller in some direction than in others, or than σ². The bread would mix the rounding
    errors of the large into the small, and the small may be no estimate at all. Then the meat sums each
    row's influence instead, and the result is examined. `units` is None for a meat that ignores the residuals.
    `total` is the sum in the coordinates of Q, if that is known.
    """
    diagnostics = design.diagnostics

    def of_influence(e: Array) -> Array:
        return meat(design.influence(e))

    if not diagnostics.can_read:
        return checked(diagnostics, of_influence(residuals), remedy)
    total = meat(design.scores(residuals)) if total is None else total
    result, is_unbalanced = congruent(design.to_coef, total), _is_suspect(design, total, units)
    if diagnostics.is_clear(is_unbalanced, any_not_finite(result)):
        return result
    needs_care = read_any([is_unbalanced & all_finite(total)])
    result = result if needs_care is False else of_influence(residuals)
    if needs_care and units is not None:
        subject = coefficients_of(design)
        is_zero = examine(design, residuals, units, subject, diagonal(result), lambda e: diagonal(of_influence(e)))
        result = zeroed(result, is_zero)
    return checked(diagnostics, result, remedy)


def covariance_on_present_rows(
    fit: Regression, meat_of: Callable[[Regression], MeatAndUnits], adjust: bool, remedy: str | None
) -> Array:
    """Return the covariance for a meat that depends on where the rows lie, so that absent rows must go first."""

    def estimate(part: Regression) -> Array:
        design, (meat, units) = part.design(), meat_of(part)
        return covariance(design, part.residuals, _adjusted(design, meat, adjust), units, remedy)

    return fit.diagnostics.conclude(fit.on_present_rows(estimate))


def examine_sandwich(design: Design, residuals: Array, meat: Meat, units: Units | None, total: Array = None) -> None:
    """Give the warnings that the covariance around this meat would get."""
    if design.diagnostics.can_read and units is not None:
        covariance(design, residuals, meat, units, total=total)


def along(design: Design, residuals: Array, meat: Meat, units: Units, directions: Array) -> tuple[Array, Array]:
    """Return the meat's sum along some directions, (..., q, q), by the route that `covariance` would take.

    The mask, (..., 1), is true where one of them may be blind.
    """
    scores, is_suspect = design.scores(residuals), None
    if design.diagnostics.can_read:
        total = meat(scores)
        is_suspect = column(_is_suspect(design, total, units))
        if read_any([is_suspect]) is False:
            return congruent(directions, total), is_suspect
    return meat(scores._replace(transform=directions.mT)), is_suspect


def _is_suspect(design: Design, total: Array, units: Units | None) -> Array:
    k, xp = total.shape[-1], namespace(total)
    scale = xp.sum(diagonal(total), axis=-1) / k + design.response_squares / design.df
    is_unbalanced = not_definite(total - per_matrix(tolerances.BALANCED_MEAT * scale) * eye(k, total))
    if units is not None and units.noun and (suspects := design.may_be_blind(units.partitions)) is not None:
        return is_unbalanced | xp.any(suspects, axis=-1)
    return is_unbalanced


def checked(diagnostics: Diagnostics, matrix: Array, remedy: str | None) -> Array:
    """Require a covariance or a meat to be finite. With a `remedy`, a negative variance gets a warning."""
    diagnostics.require_finite(matrix, 2)
    if remedy is not None:
        diagnostics.warn_at(diagonal(matrix) < 0, "coefficient", "the variance is negative for {}: " + remedy)
    return matrix


def finish_meat(call: Call, total: Array, divisor: Array, remedy: str | None = None) -> Array:
    return call.diagnostics.conclude(checked(call.diagnostics, total / per_matrix(divisor), remedy))


def meat_divisor(call: Call, adjust: bool) -> Array:
    """Return n, or with `adjust` n − k."""
    return residual_df(call, call.n) if adjust else call.n


def _adjusted(design: Design, meat: Meat, adjust: bool) -> Meat:
    """Return the meat, with `adjust` times n / (n − k)."""
    return (lambda scores: meat(scores) * per_matrix(design.n / design.df)) if adjust else meat
