"""Heteroskedasticity-consistent covariances: independent rows, each with its own variance."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._backend import tolerances
from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, namespace
from .._backend.kernels import entry_point
from .._backend.ops import at_least, at_most, column, maybe_multiply, per_matrix
from .._backend.products import long_sum, score_gram, weighted_score_gram
from .._backend.rows import Scores
from .._data.arguments import matrix, optional_vector, vector
from .._data.call import validate_arrays
from .._data.labels import Labels
from .._data.options import choice, whole_number
from .._design.design import Design
from .._design.leverage import check_gaps, checked_gaps, leverage_gaps
from .._design.regression import Specification, regression_with
from .sandwich import Meat, covariance, examine_sandwich, finish_meat, meat_divisor
from .trust import INDEPENDENT_ROWS, POOLED, Units, warn_of_absorbed

Kind: TypeAlias = Literal["const", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]
KINDS = get_args(Kind)

Omega: TypeAlias = ArrayLike | Callable[[Any, Any, Any], ArrayLike]


class _Leverage(NamedTuple):
    hat: Array
    gap: Array
    """1 − h, but infinite where h = 1, so that such a row contributes nothing."""
    mean: Array
    """k / n."""

    def relative(self) -> Array:
        """Return r = n·h / k."""
        return self.hat / column(self.mean)

    def root_of_power(self, exponent: Array) -> Array:
        """Return √((1 − h)^−exponent), with a finite gradient where h = 1."""
        xp, is_fitted = namespace(self.gap), self.gap == math.inf
        return xp.where(is_fitted, 0.0, xp.where(is_fitted, 1.0, self.gap) ** (-exponent / 2))


def _hc5_exponent(r: Array) -> Array:
    return at_most(r, at_least(0.7 * namespace(r).max(r, axis=-1, keepdims=True), 4.0)) / 2


_ROOT_OMEGA: dict[str, Callable[[_Leverage], Array]] = {
    "HC2": lambda h: 1 / namespace(h.gap).sqrt(h.gap),
    "HC3": lambda h: 1 / h.gap,
    "HC4": lambda h: h.root_of_power(at_most(h.relative(), 4.0)),
    "HC4m": lambda h: h.root_of_power(at_most(h.relative(), 1.0) + at_most(h.relative(), 1.5)),
    "HC5": lambda h: h.root_of_power(_hc5_exponent(h.relative())),
}
LEVERAGE_KINDS = tuple(_ROOT_OMEGA)


def _factors_and_gaps(kind: str, eps: float, hat: Array, mean: Array) -> tuple[Array, Array]:
    gaps = leverage_gaps(hat, eps)
    return _ROOT_OMEGA[kind](_Leverage(hat, gaps, mean)), gaps


def root_omega(design: Design, kind: str, hat: Array, rank: Array) -> Array:
    """Return √ω of HC2 to HC5: the factor on each residual. It is zero where h = 1."""
    return _ROOT_OMEGA[kind](_Leverage(hat, checked_gaps(design, hat), rank / design.n))


def units_of(kind: str, hat: Array = None) -> Units:
    """The classical covariance pools all rows, so none is blind."""
    return POOLED if kind == "const" else INDEPENDENT_ROWS._replace(hat=hat)


def _meat_by_leverage(design: Design, kind: str, hat: Array) -> Meat:
    if hat is not None or kind == "HC5":  # which needs the largest hat value first
        rank = design.parameters if hat is None else long_sum(maybe_multiply(hat, design.frequencies))
        factors = column(root_omega(design, kind, design.hat() if hat is None else hat, rank))
        return lambda scores: score_gram(scores.scaled(factors))
    factors_of = functools.partial(_factors_and_gaps, kind, design.call.eps)
    gram_and_gap = design.gram_by_leverage(factors_of, design.parameters / design.n)

    def meat(scores: Scores) -> Array:
        total, least_gap = gram_and_gap(scores)
        check_gaps(design, least_gap, "a row")
        return total

    return meat


def _meat_of_kind(design: Design, e: Array, kind: str, hat: Array, df: Array) -> Meat:
    """Return the sum X' diag(ωᵢ eᵢ²) X."""
    if kind == "const":
        variance = per_matrix(long_sum(design.whiten(e) ** 2) / df)
        return lambda scores: variance * score_gram(scores._replace(scale=design.root_weights))
    squares = _meat_by_leverage(design, kind, hat) if kind in LEVERAGE_KINDS else score_gram
    return lambda scores: _constant_omega(design, kind, df, squares(scores.scaled(design.copy_scale())))


def _constant_omega(design: Design, kind: str, df: Array, total: Array) -> Array:
    return per_matrix(design.n / df) * total if kind == "HC1" and total is not None else total


def _meat_of_diagonal(design: Design, e: Array, diagonal: Array) -> Meat:
    """Return the sum X' diag(diagonal) X."""
    weights = column(maybe_multiply(diagonal + 0 * e, design.weights))  # 0·e lets a bad residual show
    return lambda scores: weighted_score_gram(scores._replace(scale=None), weights)


class _Estimator(NamedTuple):
    design: Design
    residuals: Array
    meat: Meat
    units: Units | None
    total: Array = None
    """The meat's sum in the coordinates of Q, if the factorisation has found it."""


def _hc(X: Any, residuals: Any, kind: str, terms: Specification, hat: Any, omega: Any, absorbed: int) -> _Estimator:
    """Interpret the arguments of `vcov_hc`."""
    kind, absorbed = choice("kind", kind, KINDS), whole_number("absorbed", absorbed)
    extras = optional_vector("hat", hat), optional_vector("omega", None if callable(omega) else omega)
    fit, (hat, diagonal) = regression_with(X, vector("residuals", residuals), terms, *extras)
    call, e = fit.call, fit.residuals
    uses_hat = callable(omega) or (omega is None and kind in LEVERAGE_KINDS)
    is_plain = omega is None and kind in ("HC0", "HC1") and fit.frequencies is None
    scale = column(maybe_multiply(e, fit.weights)) if is_plain else None
    design = fit.design(for_leverage=uses_hat and hat is None, scale=scale)
    df = design.df_beside(absorbed) if absorbed else design.df
    if absorbed and uses_hat and hat is None:
        warn_of_absorbed(call.diagnostics, "omega" if omega else kind, ", or the whole model's hat values as hat")
    if hat is not None:
        in_range = (hat >= 0) & (hat <= 1 + tolerances.given_leverage_excess(call.eps))
        call.diagnostics.require_rows("hat", in_range, "must be between 0 and 1")
    if omega is None:
        total = _constant_omega(design, kind, df, design.scaled_gram)
        return _Estimator(design, e, _meat_of_kind(design, e, kind, hat, df), units_of(kind, hat), total)
    if callable(omega):
        df = call.scalar(df)
        whitened = maybe_multiply(column(design.whiten(e)), design.copy_scale())[..., 0]
        found = omega(whitened, design.hat() if hat is None else hat, column(df) if df.ndim else df)
        diagonal = call.add(vector("omega", found + call.xp.zeros_like(e) if getattr(found, "ndim", 0) == 0 else found))
    return _Estimator(design, e, _meat_of_diagonal(design, e, diagonal), None)


_REMEDY = "omega has negative entries"


@entry_point
def vcov_hc(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    *,
    kind: Kind = "HC3",
    weights: ArrayLike | None = None,
    hat: ArrayLike | None = None,
    omega: Omega | None = None,
    absorbed: int = 0,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
) -> ArrayT:
    """Return the covariance of coefficients when rows are independent and their variances may differ.

    It is (X'X)⁻¹ X' diag(ωᵢ eᵢ²) X (X'X)⁻¹ (White 1980; MacKinnon and White 1985), on √w·X and √w·e.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    kind : {"HC3", "const", "HC0", "HC1", "HC2", "HC4", "HC4m", "HC5"}
        ω is 1 (HC0), n/(n−k) (HC1), 1/(1−h) (HC2) or 1/(1−h)² (HC3). HC4, HC4m and HC5 raise the power
        with a row's leverage. "const" is the classical covariance.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    hat : array, (..., n), optional
        Hat values to use instead of those of X, such as those of a model with absorbed effects.
    omega : array (..., n) or function, optional
        Replaces the whole diagonal ωᵢ eᵢ², and `kind` with it. A function gets √w·e, the hat values
        and n − k.
    absorbed : int
        The number of parameters projected out beforehand. It adds to k in n − k, and does not change
        the hat values.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    frequencies : array, (..., n), optional
        The number of equal rows that each row stands for. The result is that of the repeated rows.

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.vcov_hc(X, e, kind="HC0").round(3)
    array([[ 0.145, -0.041],
           [-0.041,  0.108]])
    """
    design, e, meat, units, total = _hc(
        X, residuals, kind, Specification(weights, fixed_effects, instruments, frequencies), hat, omega, absorbed
    )
    return design.diagnostics.conclude(covariance(design, e, meat, units, _REMEDY, total))


@entry_point
def meat_hc(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    *,
    kind: Kind = "HC3",
    weights: ArrayLike | None = None,
    hat: ArrayLike | None = None,
    omega: Omega | None = None,
    absorbed: int = 0,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
) -> ArrayT:
    """Return the meat X' diag(ωᵢ eᵢ²) X / n of `vcov_hc`.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    kind : {"HC3", "const", "HC0", "HC1", "HC2", "HC4", "HC4m", "HC5"}
        ω is 1 (HC0), n/(n−k) (HC1), 1/(1−h) (HC2) or 1/(1−h)² (HC3). HC4, HC4m and HC5 raise the power
        with a row's leverage. "const" is the classical covariance.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    hat : array, (..., n), optional
        Hat values to use instead of those of X, such as those of a model with absorbed effects.
    omega : array (..., n) or function, optional
        Replaces the whole diagonal ωᵢ eᵢ², and `kind` with it. A function gets √w·e, the hat values
        and n − k.
    absorbed : int
        The number of parameters projected out beforehand. It adds to k in n − k, and does not change
        the hat values.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.
    frequencies : array, (..., n), optional
        The number of equal rows that each row stands for. The result is that of the repeated rows.

    Returns
    -------
    array, (..., k, k)
        The meat, for `sandwich`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_hc([[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9], kind="HC1").round(2)
    array([[2.1 , 4.35],
           [4.35, 9.67]])
    """
    design, e, meat, units, total = _hc(
        X, residuals, kind, Specification(weights, fixed_effects, instruments, frequencies), hat, omega, absorbed
    )
    examine_sandwich(design, e, meat, units, total)
    return finish_meat(design.call, meat(design.estfun(e)), design.n, _REMEDY)


@entry_point
def meat(estfun: ArrayT | HostData, *, adjust: bool = False) -> ArrayT:
    """Return the meat ψ'ψ / n of any M-estimator with independent rows.

    Parameters
    ----------
    estfun : array, (..., n, k)
        The estimating functions, a row for each observation.
    adjust : bool
        Divide by n − k instead.

    Returns
    -------
    array, (..., k, k)
        The meat, for `sandwich`.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat([[1, 2], [-1, 0], [0, -2], [0, 0]])
    array([[0.5, 0.5],
           [0.5, 2. ]])
    """
    call, (psi,) = validate_arrays(matrix("estfun", estfun))
    return finish_meat(call, score_gram(Scores(psi)), meat_divisor(call, adjust))


@entry_point
def vcov_opg(estfun: ArrayT | HostData, *, adjust: bool = False) -> ArrayT:
    """Return the outer-product covariance (ψ'ψ)⁻¹, for a correctly specified likelihood with no Hessian.

    Parameters
    ----------
    estfun : array, (..., n, k)
        The scores of the log-likelihood.
    adjust : bool
        Multiply by n / (n − k).

    Returns
    -------
    array, (..., k, k)
        The covariance of the coefficients.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_opg([[1, 2], [-1, 0], [0, -2], [0, 0]]).round(3)
    array([[ 0.667, -0.167],
           [-0.167,  0.167]])
    """
    call, (psi,) = validate_arrays(matrix("estfun", estfun))
    return call.diagnostics.finish(Design(call, psi, name="estfun").bread() / meat_divisor(call, adjust))
