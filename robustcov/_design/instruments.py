"""The first stage of two-stage least squares: X̂, the projection of X on the instruments."""

from .._backend import tolerances
from .._backend.arrays import Array
from .._backend.kernels import detach, map_rows, reduce_rows, sum_rows
from .._backend.ops import column, maybe_multiply, transpose
from .qr import QR
from .regressors import Regressors


def _squares(x: Array, predicted: Array, weights: Array) -> tuple[Array, Array]:
    """Return those of a block of X's columns, and of what the instruments leave of them."""
    errors = x - predicted
    return sum_rows(maybe_multiply(x * x, weights)), sum_rows(maybe_multiply(errors * errors, weights))


def _restored(x: Array, predicted: Array, is_exogenous: Array) -> Array:
    return predicted + detach(x - predicted) * is_exogenous


def require_enough_instruments(X: Array, Z: Array) -> None:
    if Z.shape[-1] < X.shape[-1]:
        raise ValueError(
            f"instruments has {Z.shape[-1]} columns, which are too few for the {X.shape[-1]} of X: "
            "it must hold the exogenous columns of X too, the constant among them"
        )


def predicted_regressors(X: Regressors, instruments: QR) -> tuple[Regressors, Array]:
    """Return X̂, and the mask of exogenous columns.

    Any fixed effects have been removed from both X and the instruments.
    """
    call, weights, coordinates = instruments.call, instruments.weighting.weights, instruments.project(X.values)
    xp, predicted = call.xp, instruments.fitted(coordinates)

    # An exogenous column comes back with the instruments' rounding errors, which X's conditioning would amplify.
    sizes = transpose(xp.abs(instruments.to_coef @ coordinates)) @ column(instruments.factors.column_norms)
    of_X, of_errors = (detach(each) ** 0.5 for each in reduce_rows([X.values, predicted, column(weights)], _squares))
    noise = tolerances.first_stage_error(call.working_eps) * (detach(sizes[..., 0]) + of_X)
    is_exogenous = of_errors <= noise
    if call.matrix_eps > call.working_eps:  # X and the instruments may hold one column in two precisions
        rounding = tolerances.rounded_effects(call.matrix_eps) * of_X
        is_exogenous = of_errors <= noise + (rounding if X.noise is None else rounding + X.noise)
    predicted = map_rows([X.values, predicted], _restored, [xp.astype(is_exogenous, predicted.dtype)[..., None, :]])
    if X.noise is None and call.diagnostics.can_read:  # fixed effects stand for the constant
        call.diagnostics.warn_if(
            xp.all(X.values == X.values[..., :1, :], axis=-2) & ~is_exogenous,
            1,
            lambda _: (
                "X has a constant and instruments has none, so the constant counts as endogenous: instruments must "
                "hold the exogenous columns of X too, beside the excluded instruments"
            ),
        )

    cause = "the instruments do not identify {} of X: what they predict of it is zero, or what they predict of others"
    if X.noise is not None:
        cause, noise = f"{cause}. Or else {X.cause.replace('{}', 'it')}", noise + X.noise
    return Regressors(predicted, "X, as the instruments predict it,", noise, cause), is_exogenous
