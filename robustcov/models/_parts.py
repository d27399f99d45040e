"""What every model returns, and the checks that it passes on the way out."""

from typing import NamedTuple

from .._array.backend import Array, detach, namespace
from .._array.inputs import Inputs
from .._array.messages import located, warn
from .._array.ops import column, congruent, gram, row_dot, transpose
from .._array.rows import reduce_rows
from .._covariance.parts import invert_information
from .._design import Design

_CLEARLY_OFF = 0.1  # a Newton step, in standard errors


class Parts(NamedTuple):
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

    estfun: Array
    bread: Array
    residuals: Array | None
    weights: Array | None


def linear_predictor(inputs: Inputs) -> Array:
    eta = (inputs["X"] @ column(inputs["coef"]))[..., 0]
    return eta if inputs["offset"] is None else eta + inputs["offset"]


def require_events(inputs: Inputs) -> Array:
    """Return the mask of rows with an observed event."""
    event = inputs["event"]
    inputs.require_rows("event", (event == 0) | (event == 1), "must be 0 (censored) or 1 (observed)")
    return event == 1


def bread_from_basis(inputs: Inputs, to_params: Array, information: Array) -> Array:
    """Return the bread from the information in well-conditioned coordinates, which `to_params` maps back."""
    return inputs.n * congruent(to_params, invert_information(inputs, information, "the information matrix"))


def bread_from_curvature(design: Design, curvature: Array) -> Array:
    """Return the bread for the information Σ wᵢ·curvatureᵢ·xᵢxᵢ', whose terms may be negative."""
    q = design.basis()
    return bread_from_basis(design.inputs, design.to_coef, gram(q * column(curvature), q))


def _influence_sums(estfun: Array, bread: Array) -> tuple[Array, Array]:
    influence = transpose(estfun @ transpose(bread))
    return namespace(estfun).sum(influence, axis=-1), row_dot(influence, influence)


def finish_parts(inputs: Inputs, estfun: Array, bread: Array, residuals: Array = None, weights: Array = None) -> Parts:
    """Name the cause of a bad result, and warn where the estimating functions clearly do not sum to zero."""
    xp = inputs.xp
    scaled = detach(bread) / xp.max(xp.abs(detach(bread)), axis=-1, keepdims=True)
    step, variance = reduce_rows(_influence_sums, [detach(estfun)], [scaled])
    failed = inputs.verdict((bread, 2), (step, 1))
    off = inputs.blank(xp.abs(step), 1, failed) > _CLEARLY_OFF * xp.sqrt(variance)
    if parameters := located(off, "parameter"):
        warn(
            f"the coefficients are not a solution of this model: one Newton step moves {parameters} by over "
            f"{_CLEARLY_OFF} standard errors. The sandwich does not hold after a penalised or unconverged fit, "
            "or with other weights, offset or link than the fit had"
        )
    residuals, weights = (None if a is None else inputs.blank(a, 1, failed) for a in (residuals, weights))
    return Parts(inputs.blank(estfun, 2, failed), inputs.blank(bread, 2, failed), residuals, weights)
