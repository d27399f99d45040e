"""Heteroskedasticity-consistent covariances: independent rows, each with its own variance."""

from collections.abc import Callable

from .._array.backend import Array, ArrayLike, namespace, surely
from .._array.inputs import Inputs
from .._array.messages import choice, located, quiet, whole_number
from .._array.ops import at_least, at_most, column, each, gram, symmetric, through, times
from .._array.rows import reduce_rows
from .._design import Design, residual_df, score_gram
from .parts import finish_indefinite

LEVERAGE_KINDS = ("HC2", "HC3", "HC4", "HC4m", "HC5")
KINDS = ("const", "HC0", "HC1", *LEVERAGE_KINDS)

Omega = ArrayLike | Callable[[Array, Array, Array], ArrayLike]


def unit_tolerance(like: Array) -> float:
    """Return the distance from 1 within which a computed hat value is 1."""
    return 512 * float(namespace(like).finfo(like.dtype).eps)


def leverage_factors(inputs: Inputs, kind: str, hat: Array, n: Array, k: Array) -> Array:
    """Return √ω of HC2 to HC5: the factor on each residual. It is zero, with a warning, where h = 1."""
    xp, gap = namespace(hat), 1 - hat
    unit = gap <= unit_tolerance(hat)
    if rows := located(unit, "row"):
        inputs.caution(
            f"the hat value is 1 in {rows}: such a row is fitted exactly and contributes nothing under {kind}, "
            "so the variance of a coefficient that rests on it alone is understated"
        )
    gap = xp.where(unit, xp.inf, gap)
    if kind == "HC2":
        return 1 / xp.sqrt(gap)
    if kind == "HC3":
        return 1 / gap
    relative = hat * column(n / k)
    if kind == "HC4":
        power = at_most(relative, 4.0)
    elif kind == "HC4m":
        power = at_most(relative, 1.0) + at_most(relative, 1.5)
    else:
        power = at_most(relative, at_least(0.7 * xp.max(relative, axis=-1, keepdims=True), 4.0)) / 2
    return xp.where(unit, 0.0, xp.where(unit, 1.0, gap) ** (-power / 2))


def _diagonal_gram(x: Array, diagonal: Array, basis: Array) -> Array:
    z = through(x, basis)
    return symmetric(gram(z * diagonal, z))


def _influence_gram(x: Array, scale: Array, basis: Array, influence: Array) -> Array:
    return score_gram(through(x, basis), scale, influence)


def _estimate(
    X: ArrayLike,
    residuals: ArrayLike,
    kind: str,
    weights: ArrayLike,
    hat: ArrayLike,
    omega: Omega,
    absorbed: int,
    *,
    as_meat: bool,
) -> Array:
    kind, absorbed = choice("kind", kind, KINDS), whole_number("absorbed", absorbed)
    function = omega if callable(omega) else None
    inputs = Inputs(X=X, residuals=residuals, weights=weights, hat=hat, omega=None if function else omega, dask=True)
    xp, e, hat = inputs.xp, inputs["residuals"], inputs["hat"]
    needs_hat = function is not None or (omega is None and kind in LEVERAGE_KINDS)
    plain = omega is None and kind in ("HC0", "HC1") and not as_meat
    design = Design(inputs, tight=needs_hat and hat is None, residuals=e if plain else None)
    df = residual_df(inputs, design.n, absorbed) if absorbed else design.df
    basis = None if as_meat else design.coarse
    if hat is None:
        rank, hat = inputs.k, design.hat() if needs_hat else None
    else:
        inputs.require_rows("hat", (hat >= 0) & (hat <= 1 + inputs.eps**0.5), "must be between 0 and 1")
        rank = xp.sum(hat, axis=-1)

    if omega is not None:
        if function is not None:
            omega = function(design.whiten(e), hat, column(df) if df.ndim else df)
            inputs.setting("omega", omega + xp.zeros_like(e) if getattr(omega, "ndim", 0) == 0 else omega, "n")
        diagonal = times(inputs["omega"] + 0 * e, design.weights)  # 0·e lets a bad residual show
        total = reduce_rows(_diagonal_gram, [design.X, column(diagonal)], [basis])
    elif kind == "const":
        variance = xp.sum(design.whiten(e) ** 2, axis=-1) / df
        total = each(variance) * reduce_rows(score_gram, [design.X, design.root], [basis])
    elif needs_hat:
        factors = leverage_factors(inputs, kind, hat, design.n, rank)
        rows = design.scores(e * factors)[:2]
        if not as_meat and not surely(factors < 8):
            # One row's ω can dwarf the rest, and a sandwich around the sum would leak it into every variance.
            return inputs.finish(reduce_rows(_influence_gram, rows, [basis, design.influence]))
        total = reduce_rows(score_gram, rows, [basis])
    else:
        total = design.score_products if plain else reduce_rows(score_gram, design.scores(e)[:2], [basis])
        total = total * each(design.n / df) if kind == "HC1" else total
    result = total / each(design.n) if as_meat else design.covariance(total)
    return inputs.finish(result) if omega is None else finish_indefinite(inputs, result, "omega has negative entries")


@quiet
def vcov_hc(
    X: ArrayLike,
    residuals: ArrayLike,
    *,
    kind: str = "HC3",
    weights: ArrayLike | None = None,
    hat: ArrayLike | None = None,
    omega: Omega | None = None,
    absorbed: int = 0,
) -> Array:
    """Return the covariance of coefficients when rows are independent and their variances may differ.

    It is (X'X)⁻¹ X' diag(ωᵢ eᵢ²) X (X'X)⁻¹ (White 1980; MacKinnon and White 1985), on √w·X and √w·e.

    Parameters
    ----------
    X : array, (..., n, k)
    residuals : array, (..., n)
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

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> X, e = [[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9]
    >>> rc.vcov_hc(X, e, kind="HC0").round(3)
    array([[ 0.145, -0.041],
           [-0.041,  0.108]])
    """
    return _estimate(X, residuals, kind, weights, hat, omega, absorbed, as_meat=False)


@quiet
def meat_hc(
    X: ArrayLike,
    residuals: ArrayLike,
    *,
    kind: str = "HC3",
    weights: ArrayLike | None = None,
    hat: ArrayLike | None = None,
    omega: Omega | None = None,
    absorbed: int = 0,
) -> Array:
    """Return the meat X' diag(ωᵢ eᵢ²) X / n, (..., k, k), of `vcov_hc`, whose arguments it takes.

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat_hc([[1, 0], [1, 1], [1, 2], [1, 3]], [0.1, 0.7, -1.7, 0.9], kind="HC1").round(2)
    array([[2.1 , 4.35],
           [4.35, 9.67]])
    """
    return _estimate(X, residuals, kind, weights, hat, omega, absorbed, as_meat=True)


def divisor(inputs: Inputs, n: Array, adjust: bool) -> Array:
    """Return n, or with `adjust` n − k, shaped to divide a matrix."""
    return each(residual_df(inputs, n) if adjust else n)


@quiet
def meat(estfun: ArrayLike, *, adjust: bool = False) -> Array:
    """Return the meat ψ'ψ / n of any M-estimator with independent rows.

    Parameters
    ----------
    estfun : array, (..., n, k)
    adjust : bool
        Divide by n − k instead.

    Returns
    -------
    array, (..., k, k)

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.meat([[1, 2], [-1, 0], [0, -2], [0, 0]])
    array([[0.5, 0.5],
           [0.5, 2. ]])
    """
    inputs = Inputs(estfun=estfun, dask=True)
    return inputs.finish(reduce_rows(gram, [inputs["estfun"]]) / divisor(inputs, inputs.scalar(inputs.n), adjust))


@quiet
def vcov_opg(estfun: ArrayLike, *, adjust: bool = False) -> Array:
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

    Examples
    --------
    >>> import robustcov as rc
    >>> rc.vcov_opg([[1, 2], [-1, 0], [0, -2], [0, 0]]).round(3)
    array([[ 0.667, -0.167],
           [-0.167,  0.167]])
    """
    inputs = Inputs(estfun=estfun, dask=True)
    design = Design(inputs, name="estfun")
    return inputs.finish(design.bread() / divisor(inputs, design.n, adjust))
