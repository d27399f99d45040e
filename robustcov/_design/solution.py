"""Whether residuals are those of this fit. They must have been the response among the factorisation's extra columns."""

from .._backend.arrays import Array, eye
from .._backend.kernels import detach, read, read_any, squared_norms
from .._backend.ops import column
from .design import LeastSquares
from .projection import Projection
from .qr import QR

MAX_NEWTON_STEP = 0.1
"""The Newton step, in standard errors, beyond which coefficients are not a solution."""


def check_solution(design: LeastSquares) -> None:
    """Warn where the step (X'WX)⁻¹X'We, which is zero at a solution, is clearly not."""
    qr, call, xp = design.qr, design.call, design.call.xp
    offset, variance = qr.factors.projection, qr.factors.response_squares / qr.df

    def describe(is_suspect: Array) -> str:
        each = eye(call.k, offset)
        steps = xp.abs(detach(qr.directions(each)[0]) @ offset)[..., 0] / column(xp.sqrt(variance))
        rounding = call.eps * qr.condition(each) * call.n**0.5
        is_off = (steps > MAX_NEWTON_STEP + rounding) & column(is_suspect)
        if design.coef is not None:  # a perfect fit gets its own warning
            is_off = is_off & ~column(design.fits_perfectly(design.coef, qr.factors.response_squares))
        if not read_any([is_off]):
            return ""
        return (
            "the residuals are not those of this fit: refitting them would move "
            f"{call.diagnostics.places(is_off, 'coefficient', call.column_name)} by over {MAX_NEWTON_STEP} standard "
            "errors. The usual causes are y passed as the residuals, other weights here than in the fit, rows in "
            "another order, a penalised or unconverged fit, 2SLS without its instruments, and the rounding errors of a "
            "perfect fit"
        )

    # No coefficient moves further, in standard errors, than the fitted values do.
    call.diagnostics.warn_if(squared_norms(offset[..., 0]) > MAX_NEWTON_STEP**2 * variance, 0, describe)


def check_effects_are_removed(qr: QR, projection: Projection, residuals: Array) -> None:
    """Warn where a level's mean residual, which is zero at a solution, is clearly not."""
    variance = column(detach(qr.factors.response_squares) / qr.df)
    qr.call.diagnostics.warn_if(
        projection.level_squares(column(residuals)) > MAX_NEWTON_STEP**2 * variance,
        1,
        lambda is_off: (
            f"the residuals{qr.call.diagnostics.in_members(read(qr.call.xp.any(is_off, axis=-1)))} are not those "
            "of this fit: they do not sum to zero within the levels of fixed_effects. Pass the whole model's, from "
            "which the effects are subtracted too, as least_squares gives them with the same fixed_effects and weights"
        ),
    )
