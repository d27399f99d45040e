"""Tests from a coefficient vector and any covariance of it."""

import math

from .._array.backend import Array, ArrayLike
from .._array.distributions import f_tail, t_test
from .._array.inputs import Inputs
from .._array.linalg import eigh, inverse
from .._array.messages import quiet, significance
from .._array.ops import column, congruent, diagonal, ratio, row_dot
from .._covariance.parts import root_of_variance
from .hypothesis import add_hypotheses, estimates, finish_table
from .results import CoefTable, WaldResult


def _degrees_of_freedom(inputs: Inputs, df: ArrayLike) -> Array:
    return inputs.convert("df", math.inf if df is None else df)


@quiet
def coef_test(
    coef: ArrayLike,
    vcov: ArrayLike,
    *,
    df: ArrayLike | None = None,
    contrast: ArrayLike | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
) -> CoefTable:
    """Test coefficients, or contrasts of them, one by one: T = (c'β − null) / √(c'Vc).

    Parameters
    ----------
    coef : array, (..., k)
    vcov : array, (..., k, k)
    df : number, or array that broadcasts to (..., q), optional
        The degrees of freedom of the t distribution: usually n − k, or G − 1 with clusters. The
        default is the normal distribution.
    contrast : array, (q, k) or (k,), optional
        One test a row. The default tests each coefficient.
    null : number or array, (..., q)
    level : float
        The coverage of the intervals.

    Returns
    -------
    CoefTable

    Examples
    --------
    >>> import robustcov as rc
    >>> print(rc.coef_test([1.5, -0.2], [[0.25, 0], [0, 0.04]], df=20).summary(["const", "x"]))
           Estimate  Std. Error  t value  df  Pr(>|t|)  CI lower  CI upper
    const    1.5000     0.50000    3.000  20   0.00708   0.45702    2.5430
    x      -0.20000     0.20000   -1.000  20     0.329  -0.61719   0.21719
    """
    alpha = significance(level)
    inputs = Inputs(vcov=vcov, coef=coef, dask=True)
    add_hypotheses(inputs, contrast, null)
    xp, contrast, df = inputs.xp, inputs["contrast"], _degrees_of_freedom(inputs, df)
    if df.ndim and df.shape[-1] != 1:
        inputs.match("df", None, tuple(df.shape), "q")
    inputs.reject(~(xp.all(df > 0, axis=-1) if df.ndim else df > 0), "df must be positive")
    if df.ndim > 1:
        inputs.setting("df", df[..., 0])
    _, distance = estimates(inputs)
    variance = row_dot(contrast @ inputs["vcov"], contrast)
    failed = inputs.verdict((distance, 1), (variance, 1))
    std_error = root_of_variance(inputs, variance, "contrast")
    p_value, critical = t_test(inputs.blank(distance / std_error, 1, None), df, alpha)
    return finish_table(inputs, failed, std_error, df, p_value, critical, critical)


def wald_statistic(inputs: Inputs, distance: Array, covariance: Array, size: Array) -> Array:
    """Return d'V⁻¹d for distances from the null, and reject members whose covariance is singular.

    `size` bounds the standard errors of the restrictions, and so sets the scale of rounding errors.
    """
    q = covariance.shape[-1]
    scaled = ratio(covariance, size[..., :, None] * size[..., None, :])
    inputs.reject(
        eigh(scaled)[0][..., 0] <= max(inputs.eps**0.8, 8 * q * inputs.eps),
        "the covariance is singular or not positive definite in the tested directions: drop redundant "
        "restrictions, and note that G clusters support at most G − 1 of them",
    )
    standardised = distance / size
    return row_dot((inverse(scaled) @ column(standardised))[..., 0], standardised)


def finish_wald(inputs: Inputs, statistic: Array, f_statistic: Array, df: Array) -> WaldResult:
    q = inputs["restrictions"].shape[-2]
    failed = inputs.verdict((statistic, 0))
    statistic, f_statistic, df_num, df = (
        inputs.blank(field, 0, failed) for field in (statistic, f_statistic, inputs.scalar(q), df)
    )
    return WaldResult(statistic, df_num, df, f_tail(f_statistic, q, df))


@quiet
def wald_test(
    coef: ArrayLike,
    vcov: ArrayLike,
    restrictions: ArrayLike,
    *,
    null: ArrayLike = 0,
    df: ArrayLike | None = None,
) -> WaldResult:
    """Test the restrictions Rβ = null jointly, with W = (Rβ − null)'(RVR')⁻¹(Rβ − null).

    Parameters
    ----------
    coef : array, (..., k)
    vcov : array, (..., k, k)
    restrictions : array, (q, k) or (k,)
    null : number or array, (..., q)
    df : number or array (...), optional
        With `df` the statistic is W/q, against F(q, df). Without, it is W, against χ²(q).

    Returns
    -------
    WaldResult

    Raises
    ------
    ValueError
        If RVR' is singular or has a negative eigenvalue.

    Examples
    --------
    >>> import robustcov as rc
    >>> print(rc.wald_test([1.5, -0.2], [[0.25, 0], [0, 0.04]], [[1, 0], [0, 1]]))
    chi2(2) = 10, p = 0.00674
    """
    inputs = Inputs(vcov=vcov, coef=coef, dask=True)
    add_hypotheses(inputs, restrictions, null, "restrictions")
    xp, matrix, vcov = inputs.xp, inputs["restrictions"], inputs["vcov"]
    df = inputs.setting("df", _degrees_of_freedom(inputs, df))
    inputs.reject(~(df > 0), "df must be positive")
    size = (xp.abs(matrix) @ column(xp.sqrt(xp.abs(diagonal(vcov)))))[..., 0]
    statistic = wald_statistic(inputs, estimates(inputs, "restrictions")[1], congruent(matrix, vcov), size)
    f_statistic = statistic / matrix.shape[-2]
    return finish_wald(inputs, xp.where(xp.isinf(df), statistic, f_statistic), f_statistic, df)
