"""What every model returns, and the checks that it passes on the way out."""

from typing import Any, Generic, NamedTuple

from .._backend.arrays import Array, ArrayT
from .._backend.kernels import detach, gram, reduce_rows, sum_rows
from .._backend.ops import column, congruent, transpose
from .._backend.products import predict
from .._covariance.building_blocks import invert_information
from .._data.call import Call
from .._design.design import Design

_CLEARLY_OFF = 0.1  # a Newton step, in standard errors


class Parts(NamedTuple, Generic[ArrayT]):
    """A model, as the estimators see it. With n the rows of `estfun`, `bread / n` is its usual covariance.

    Attributes
    ----------
    estfun : array, (..., n, p)
        For the `meat_*` functions.
    bread : array, (..., p, p)
        For `sandwich`.
    residuals, weights : array (..., n), or None
        The working residuals and weights, for the `vcov_*` functions and the tests. They are None where
        the model is not a weighted regression on X at its solution.
    """

    estfun: ArrayT
    bread: ArrayT
    residuals: ArrayT | None
    weights: ArrayT | None


def linear_predictor(X: Array, coef: Array, offset: Array = None) -> Array:
    eta = predict(X, column(coef))[..., 0]
    return eta if offset is None else eta + offset


def observed_events(call: Call, event: Array) -> Array:
    """Return the mask of rows with an observed event."""
    call.diagnostics.require_rows("event", (event == 0) | (event == 1), "must be 0 (censored) or 1 (observed)")
    return event == 1


def bread_from_basis(call: Call, to_params: Array, information: Array) -> Array:
    """Return the bread from the information in well-conditioned coordinates, which `to_params` maps back."""
    return call.n * congruent(to_params, invert_information(call.diagnostics, information, "the information matrix"))


def bread_from_curvature(design: Design, curvature: Array) -> Array:
    """Return the bread for the information Σ wᵢ·curvatureᵢ·xᵢxᵢ', whose terms may be negative."""
    q = design.basis()
    return bread_from_basis(design.call, design.to_coef, gram(q * column(curvature), q))


def _influence_sums(estfun: Array, bread: Array) -> tuple[Array, Array]:
    influence = estfun @ transpose(bread)
    return sum_rows(influence), sum_rows(influence * influence)


def finish_parts(call: Call, estfun: Array, bread: Array, residuals: Array = None, weights: Array = None) -> Parts[Any]:
    """Name the cause of a bad result, and warn where the estimating functions clearly do not sum to zero."""
    xp, diagnostics = call.xp, call.diagnostics
    scaled = detach(bread) / xp.max(xp.abs(detach(bread)), axis=-1, keepdims=True)
    step, variance = reduce_rows([detach(estfun)], _influence_sums, [scaled])
    diagnostics.require_finite(bread, 2)
    diagnostics.require_finite(step, 1)
    diagnostics.advise_at(
        xp.abs(step) > _CLEARLY_OFF * xp.sqrt(variance),
        "parameter",
        "the coefficients are not a solution of this model: one Newton step moves {} by over "
        f"{_CLEARLY_OFF} standard errors. The sandwich does not hold after a penalised or unconverged fit, "
        "or with other weights, offset or link than the fit had",
    )
    diagnostics.report()
    residuals, weights = (None if a is None else diagnostics.complete(a, 1) for a in (residuals, weights))
    return Parts(diagnostics.complete(estfun, 2), diagnostics.complete(bread, 2), residuals, weights)
