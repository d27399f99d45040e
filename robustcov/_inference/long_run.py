"""Tests on one series whose reference distribution allows for the noise of a long-run variance."""

import math
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, get_args

from .._backend.arrays import Array, ArrayLike, ArrayT, HostData, namespace
from .._backend.kernels import entry_point, on_host
from .._backend.ops import diagonal
from .._covariance.draws import Seed, generator
from .._covariance.ewc import CosineMeat
from .._covariance.lag_weights import KERNELS, kernel_lags, lag_meat
from .._covariance.sandwich import Meat, along
from .._covariance.trust import INDEPENDENT_ROWS
from .._data.call import Call
from .._data.labels import Labels
from .._data.options import choice, positive_number, significance, whole_number
from .._data.time import evenly_spaced_times
from .._design.regression import Regression, Specification, fitted_regression
from .distributions import f_tail, t_test
from .fixed_b import Law
from .hypothesis import Contrast, Hypotheses, Reference, contrasts, finish_table, hypotheses
from .joint import orthonormal, screened_statistic
from .results import CoefTable, WaldResult
from .screening import untestable

Method: TypeAlias = Literal["ewc", "fixed-b"]
DefiniteKernel: TypeAlias = Literal["bartlett", "parzen", "quadratic-spectral"]


class _Estimator(Protocol):
    @property
    def meat(self) -> Meat: ...

    def refer(self, t: Array, alpha: float) -> tuple[float, Array, Array]:
        """Return the degrees of freedom, and the p-values and critical values of |T|."""

    def refer_jointly(self, wald: Array, q: int, draws: int, rng: Seed) -> tuple[Array, float, Array]:
        """Return the F form of a Wald statistic, its second degrees of freedom and its p-value."""


class _Cosines(NamedTuple):
    meat: CosineMeat

    def refer(self, t: Array, alpha: float) -> tuple[float, Array, Array]:
        return self.meat.terms, *t_test(t, namespace(t).full_like(t, self.meat.terms), alpha)

    def refer_jointly(self, wald: Array, q: int, draws: int, rng: Seed) -> tuple[Array, float, Array]:
        df = cosine_df(self.meat.terms, q)
        statistic = wald * (df / (self.meat.terms * q))
        return statistic, df, f_tail(statistic, q, namespace(wald).full_like(wald, df))


def cosine_df(terms: int, q: int) -> int:
    if terms < q:
        raise ValueError(f"terms is {terms}, which is too few for {q} restrictions: pass more terms, or test fewer")
    return terms - q + 1


class _FixedB:
    def __init__(self, call: Call, kernel: str, bandwidth: float, time: Labels | None) -> None:
        self.meat = lag_meat(evenly_spaced_times(call, time), kernel_lags(kernel, call.scalar(bandwidth), bandwidth))
        self._law = Law.of(kernel, bandwidth, call.n)

    def refer(self, t: Array, alpha: float) -> tuple[float, Array, Array]:
        both = on_host([t], lambda values: self._law.two_sided(values, alpha), (2, *t.shape))
        return self._law.df, both[0, ...], both[1, ...]

    def refer_jointly(self, wald: Array, q: int, draws: int, rng: Seed) -> tuple[Array, float, Array]:
        if q == 1:
            return wald, *self.refer(wald**0.5, 0.05)[:2]
        streams = generator(rng).spawn(3)  # so that no draw depends on how many are made at once
        p_value = on_host([wald], lambda values: self._law.simulated_tail(values, q, draws, streams), tuple(wald.shape))
        return wald / q, self._law.df, p_value


def default_bandwidth(n: int) -> int:
    """Return the ceiling of 1.3·√n, found in integers."""
    return (math.isqrt(169 * n - 1) + 10) // 10


def _estimator(call: Call, method: str, terms: Any, kernel: str, bandwidth: Any, time: Labels | None) -> _Estimator:
    kernel = choice("kernel", kernel, KERNELS)
    if choice("method", method, get_args(Method)) == "ewc":
        if bandwidth is not None or kernel != "bartlett":
            raise ValueError('kernel and bandwidth belong to method="fixed-b": choose that, or pass terms')
        return _Cosines(CosineMeat.of(call, terms, time))
    if terms is not None:
        raise ValueError('terms belongs to method="ewc": choose that, or pass bandwidth')
    if kernel not in get_args(DefiniteKernel):
        raise ValueError(
            f"the {kernel} kernel can give a negative variance, so it has no fixed-b law: "
            f"choose one of {', '.join(get_args(DefiniteKernel))}"
        )
    width = default_bandwidth(call.n) if bandwidth is None else positive_number("bandwidth", bandwidth)
    return _FixedB(call, kernel, float(width), time)


def _test(fit: Regression, tested: Hypotheses, estimator: _Estimator, alpha: float) -> Array:
    """Return the fields of a `Reference` for each contrast, (..., q, 5)."""
    xp, design = fit.call.xp, fit.design()
    directions, lengths = design.directions(tested.matrix)

    def std_errors_of(e: Array) -> tuple[Array, Array]:
        products, is_suspect = along(design, e, estimator.meat, INDEPENDENT_ROWS, directions)
        return xp.sqrt(xp.abs(diagonal(products))) * lengths, is_suspect

    std_error, is_suspect = std_errors_of(fit.residuals)
    t = fit.diagnostics.with_batch_shape(xp.abs(tested.distance / std_error), 1)
    df, p_value, critical = estimator.refer(t, alpha)
    is_zero = untestable(
        design, fit.residuals, INDEPENDENT_ROWS, tested, std_error, lambda e: std_errors_of(e)[0], is_suspect
    )
    return Reference(std_error, xp.full_like(t, df), p_value, critical, critical).without(is_zero).stacked(fit.call)


@entry_point
def hac_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    *,
    method: Method = "ewc",
    terms: int | None = None,
    kernel: DefiniteKernel = "bartlett",
    bandwidth: float | None = None,
    weights: ArrayLike | None = None,
    time: Labels | None = None,
    contrast: Contrast | None = None,
    null: ArrayLike = 0,
    level: float = 0.95,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> CoefTable[ArrayT]:
    """Test coefficients of a regression on one series, at a size that holds up under persistent errors.

    Newey and West's estimate against the normal distribution rejects too often. These tests take a wide
    bandwidth, and allow for the noise that it brings (Lazarus, Lewis, Stock and Watson 2018; Kiefer and
    Vogelsang 2005).

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    coef : array, (..., k)
        The estimated coefficients.
    method : {"ewc", "fixed-b"}
        `vcov_ewc` against t(terms); or a kernel estimate, not prewhitened or adjusted, against its fixed-b law.
    terms : int, optional
        The number of cosines of "ewc". The default is the floor of 0.4·n^(2/3).
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
        The kernel of "fixed-b".
    bandwidth : number, optional
        The bandwidth of "fixed-b". The default is the ceiling of 1.3·√n, and n gives the test of
        Kiefer and Vogelsang (2002).
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    time : numbers or dates, (n,), optional
        Orders the rows, which are then taken as evenly spaced.
    contrast : array (q, k) or (k,), or text, optional
        The combinations of the coefficients to test, one a row; or names, or equations such as "a - b = 0". The
        default tests each coefficient.
    null : number or array, (..., q)
        Their values under the null hypothesis.
    level : float
        The coverage of the intervals.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    CoefTable
        Under "fixed-b", `df` is that of the nearest t distribution, and plays no part in the test.

    Examples
    --------
    >>> import robustcov as rc
    >>> coef, e = rc.least_squares([1] * 8, [1, 3, 2, 6, 8, 4, 5, 3])
    >>> rc.hac_test([1] * 8, e, coef, terms=3).p_value.round(3)
    array([0.03])
    """
    alpha = significance(level)
    fit, beta = fitted_regression(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    tested = contrasts(fit.call, beta, contrast, null)

    def test(part: Regression) -> Array:
        estimator = _estimator(part.call, method, terms, kernel, bandwidth, time)
        return _test(part, tested.of_part(part.call), estimator, alpha)

    return finish_table(fit.call, tested, Reference.unstacked(fit.on_present_rows(test)))


@entry_point
def hac_wald_test(
    X: ArrayT | HostData,
    residuals: ArrayLike,
    coef: ArrayLike,
    restrictions: Contrast,
    *,
    method: Method = "ewc",
    terms: int | None = None,
    kernel: DefiniteKernel = "bartlett",
    bandwidth: float | None = None,
    weights: ArrayLike | None = None,
    time: Labels | None = None,
    null: ArrayLike = 0,
    draws: int = 99_999,
    rng: Seed = None,
    fixed_effects: Labels | None = None,
    instruments: ArrayLike | None = None,
) -> WaldResult[ArrayT]:
    """Test restrictions jointly on one series, by the methods of `hac_test`.

    Under "ewc", (ν − q + 1)/(νq) times the Wald statistic W is F(q, ν − q + 1). Under "fixed-b" the statistic
    is W/q, and its law is simulated if q > 1.

    Parameters
    ----------
    X : array, (..., n, k)
        The regressors, with any constant.
    residuals : array, (..., n)
        The fit's residuals, not scaled by the weights. For a GLM, its working residuals.
    coef : array, (..., k)
        The estimated coefficients.
    restrictions : array (q, k) or (k,), or text
        The combinations of the coefficients to test, one a row; or names, or equations such as "a - b = 0".
    method : {"ewc", "fixed-b"}
        The estimator and its law.
    terms : int, optional
        The number of cosines of "ewc", which must be at least q. The default is the floor of 0.4·n^(2/3).
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
        The kernel of "fixed-b".
    bandwidth : number, optional
        The bandwidth of "fixed-b". The default is the ceiling of 1.3·√n.
    weights : array, (..., n), optional
        The weights of the fit. A row of weight zero is absent.
    time : numbers or dates, (n,), optional
        Orders the rows, which are then taken as evenly spaced.
    null : number or array, (..., q)
        Their values under the null hypothesis.
    draws : int
        The size of the simulation.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same draws on every backend, and to every batch member.
    fixed_effects : labels (n,), or a tuple or frame of them, optional
        Factors whose levels each have an intercept. X is then raw and has no constant.
    instruments : array, (..., n, m), optional
        The instruments of two-stage least squares, with the exogenous columns of X among them.

    Returns
    -------
    WaldResult
        Under "fixed-b", `df_den` is the `df` of `hac_test`, and plays no part in the test.

    Examples
    --------
    >>> import robustcov as rc
    >>> coef, e = rc.least_squares([1] * 8, [1, 3, 2, 6, 8, 4, 5, 3])
    >>> print(rc.hac_wald_test([1] * 8, e, coef, [1], terms=3))
    F(1, 3) = 15.161, p = 0.03
    """
    draws = whole_number("draws", draws, 1)
    fit, beta = fitted_regression(X, residuals, coef, Specification(weights, fixed_effects, instruments))
    call, tested = fit.call, hypotheses(fit.call, beta, "restrictions", restrictions, null)
    q = tested.matrix.shape[-2]

    def test(part: Regression) -> Array:
        estimator = _estimator(part.call, method, terms, kernel, bandwidth, time)
        design, own = part.design(), tested.of_part(part.call)
        mixing, directions = orthonormal(design, own)

        def covariance_of(e: Array) -> tuple[Array, Array]:
            return along(design, e, estimator.meat, INDEPENDENT_ROWS, directions)

        wald = screened_statistic(
            design, part.residuals, INDEPENDENT_ROWS, own, mixing, covariance_of(part.residuals), covariance_of
        )
        statistic, df, p_value = estimator.refer_jointly(part.diagnostics.with_batch_shape(wald, 0), q, draws, rng)
        degrees = [call.xp.full_like(statistic, value) for value in (q, df)]
        return call.xp.stack([statistic, *degrees, p_value], axis=-1)[..., None, :]

    fields = call.diagnostics.finish(fit.on_present_rows(test))
    return WaldResult(*(fields[..., 0, i] for i in range(len(WaldResult._fields))))
