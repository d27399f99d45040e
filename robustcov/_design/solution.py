"""Whether residuals are those of this design's fit, and whether that fit is perfect."""

from .._backend import tolerances
from .._backend.arrays import Array, eye
from .._backend.kernels import detach, read, read_any, squared_norms
from .._backend.ops import column
from .design import Design
from .projection import Projection

CLEARLY_OFF = 0.1
"""The Newton step, in standard errors, beyond which coefficients are not a solution."""


def check_solution(design: Design) -> None:
    """Warn where the step (X'WX)⁻¹X'We, which is zero at a solution, is clearly not. The response must be e."""
    call, xp = design.call, design.call.xp
    offset, variance = detach(design.projection), detach(design.response_squares) / design.df

    def describe(is_suspect: Array) -> str:
        each = eye(call.k, offset)
        steps = xp.abs(detach(design.directions(each)[0]) @ offset)[..., 0] / column(xp.sqrt(variance))
        rounding = call.eps * design.condition(each) * call.n**0.5
        is_off = (steps > CLEARLY_OFF + rounding) & column(is_suspect)
        if not read_any([is_off]):
            return ""
        return (
            "the residuals are not those of this fit: refitting them would move "
            f"{call.diagnostics.places(is_off, 'coefficient', call.column_name)} by over {CLEARLY_OFF} standard "
            "errors. The usual causes are y passed as the residuals, other weights here than in the fit, rows in "
            "another order, a penalised or unconverged fit, 2SLS without its instruments, and the rounding errors of a "
            "perfect fit"
        )

    # No coefficient moves further, in standard errors, than the fitted values do.
    call.diagnostics.warn_if(squared_norms(offset[..., 0]) > CLEARLY_OFF**2 * variance, 0, describe)


def check_effects_are_removed(design: Design, projection: Projection, residuals: Array) -> None:
    """Warn where a level's mean residual, which is zero at a solution, is clearly not."""
    variance = column(detach(design.response_squares) / design.df)
    design.diagnostics.warn_if(
        projection.level_squares(column(residuals)) > CLEARLY_OFF**2 * variance,
        1,
        lambda is_off: (
            f"the residuals{design.diagnostics.in_members(read(design.call.xp.any(is_off, axis=-1)))} are not those "
            "of this fit: they do not sum to zero within the levels of fixed_effects. Pass the whole model's, from "
            "which the effects are subtracted too, as least_squares gives them with the same fixed_effects and weights"
        ),
    )


def fits_perfectly(design: Design, coef: Array, residual_squares: Array) -> Array:
    """Mark the batch members whose residuals are at the rounding level of the terms of Xβ."""
    terms = design.call.xp.sqrt(detach(design.column_squares)) * detach(coef)
    return detach(residual_squares) <= squared_norms(tolerances.perfect_fit(design.call.eps) * terms)
