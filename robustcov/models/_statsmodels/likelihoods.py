"""The parts of GEE, and of the models that have a log-likelihood for each row."""

import copy
from typing import Any

import numpy as np

from ..._covariance.sandwich import invert_information
from ..._data.arguments import matrix, square
from ..._data.call import validate_arrays
from .._likelihood import Likelihood
from .._parts import Parts, finish_parts

_SAME_LIKELIHOOD = 1e-6


def _of_rows(model: Any) -> Likelihood:
    def rows(params: Any) -> Any:
        values = np.array(model.loglikeobs(params * 1))  # a copy: a state-space model reuses its buffer
        return values.sum(axis=1) if values.ndim == 2 else values  # MNLogit has a column for each outcome

    return Likelihood(rows, lambda params: np.asarray(model.score_obs(params * 1)))


def _of_hurdle(model: Any) -> Likelihood:
    """One model gives the chance of a zero, and another the positive counts.

    The first's own `loglikeobs` has the rows in another order, so this starts from its log-probability of zero.
    """
    zero, second, is_positive = _of_rows(model.model1.model_main), _of_rows(model.model2), model.endog > 0
    cut = model.model1.exog.shape[1] + model.k_extra1

    def spread(values: Any) -> Any:
        result = np.zeros((len(is_positive), *values.shape[1:]))
        result[is_positive] = values
        return result

    def rows(params: Any) -> Any:
        log_zero = zero.rows(params[:cut])
        return np.where(is_positive, np.log(-np.expm1(log_zero)), log_zero) + spread(second.rows(params[cut:]))

    def scores(params: Any) -> Any:
        factor = np.where(is_positive, -1 / np.expm1(-zero.rows(params[:cut])), 1)
        return np.hstack([factor[:, None] * zero.scores(params[:cut]), spread(second.scores(params[cut:]))])

    return Likelihood(rows, scores)


def has_likelihood(model: Any) -> bool:
    return hasattr(model, "loglikeobs") or type(model).__name__ == "HurdleCountModel"


def likelihood_parts(model: Any, params: Any, results: Any) -> Parts[Any]:
    name = type(model).__name__
    if hasattr(model, "penal") or hasattr(model, "pen_weight"):
        raise ValueError(f"the {name} fit is penalised, and no sandwich holds after that: refit without the penalty")
    if getattr(results, "fixed_params", None) or getattr(model, "concentrate_scale", False):
        raise ValueError(f"the {name} fit has parameters that are fixed or concentrated out: refit with all free")
    likelihood = _of_rows(model) if hasattr(model, "loglikeobs") else _of_hurdle(model)
    rows = likelihood.rows(params)
    if not abs(rows.sum() - results.llf) <= _SAME_LIKELIHOOD * np.abs(rows).sum():
        raise ValueError(
            f"loglikeobs of the {name} fit does not add up to its log-likelihood, so it is not what was maximised: "
            "pass minus each row's log-likelihood to models.from_loss"
        )
    try:
        return likelihood.parts(params)
    finally:
        likelihood.rows(params)  # a state-space model keeps the parameters that it last saw


def gee_parts(model: Any, params: Any, results: Any) -> Parts[Any]:
    """A row's estimating function is its row of V⁻¹D times its weighted residual. Their sums are GEE's own."""
    if model.constraint is not None:
        raise ValueError("the GEE fit has a constraint: write it into the regressors, and refit")
    structure = copy.copy(model.cov_struct)
    structure.cov_adjust = []  # solving appends to it
    estfun, information = np.empty(model.exog.shape), np.zeros((len(params),) * 2)
    weights = np.ones(len(estfun)) if model.weights is None else np.asarray(model.weights)
    for group, label in enumerate(model.group_labels):
        rows = model.group_indices[label]
        eta = model.exog[rows] @ params + (0 if model.offset_li is None else model.offset_li[group])
        mean, slopes = model.family.link.inverse(eta), model.mean_deriv(model.exog[rows], eta)
        solved = structure.covariance_matrix_solve(mean, group, np.sqrt(model.family.variance(mean)), (slopes,))
        if solved is None:
            raise ValueError(f"the GEE fit has a singular working covariance in the group {label!r}")
        weighted = solved[0] * weights[rows, None] / results.scale
        estfun[rows] = weighted * (model.endog[rows] - mean)[:, None]
        information += weighted.T @ slopes
    call, (estfun, information) = validate_arrays(matrix("estfun", estfun), square("information", information))
    return finish_parts(call, estfun, call.n * invert_information(call.diagnostics, information, "the information"))
