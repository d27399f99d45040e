"""Two-stage least squares: the design of X̂, the projection of X on the instruments."""

from .._backend import tolerances
from .._backend.arrays import Array
from .._backend.kernels import detach, sum_rows
from .._backend.ops import column, maybe_multiply, transpose
from .._data.call import Call
from .design import Absorbed, Design, FirstStage, Regressors
from .weighting import Weighting


def _norms(columns: Array, weights: Array) -> Array:
    return sum_rows(detach(maybe_multiply(columns * columns, column(weights)))) ** 0.5


def predicted_regressors(
    call: Call, X: Regressors, Z: Regressors, weighting: Weighting, absorbed: Absorbed | None
) -> Regressors:
    """Return X̂. Any fixed effects have been removed from both X and the instruments Z."""
    xp, weights, (m, k) = call.xp, weighting.weights, (Z.values.shape[-1], X.values.shape[-1])
    if m < k:
        raise ValueError(
            f"instruments has {m} columns, which are too few for the {k} of X: "
            "it must hold the exogenous columns of X too, the constant among them"
        )
    first = Design.of(call.with_columns("m"), Z, weighting, absorbed=absorbed, for_leverage=True)
    coordinates = first.project(X.values)
    predicted = first.fitted(coordinates)
    # An exogenous column comes back with the instruments' rounding errors, which X's conditioning would amplify.
    terms = transpose(xp.abs(first.to_coef @ coordinates)) @ column(xp.sqrt(first.column_squares))
    noise = tolerances.first_stage_error(call.working_eps) * detach(terms[..., 0] + _norms(X.values, weights))
    errors = detach(X.values - predicted)
    predicted = predicted + xp.where((_norms(errors, weights) <= noise)[..., None, :], errors, 0.0)
    cause = "the instruments do not identify {} of X: what they predict of it is zero, or what they predict of others"
    if X.noise is not None:
        cause, noise = f"{cause}. Or else {X.cause.replace('{}', 'it')}", noise + X.noise
    return Regressors(predicted, "X, as the instruments predict it,", noise, cause, FirstStage(first, X.values))
