"""From a variance estimate's quadratic form to degrees of freedom, p-values and critical values."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, namespace
from .._backend.kernels import detach, gram, on_host, row_dot
from .._backend.ops import column
from . import methods
from .distributions import t_test
from .quadratic import QuadraticForm, empirical_df
from .spectrum import tabulate


class Variance(NamedTuple):
    """The variance estimates of some contrasts, scaled so that g'g = 1, and what is known of their law."""

    estimate: Array
    form: QuadraticForm
    residual_df: Array
    may_be_blind: Array
    g: Array = None
    omega: Array = None

    def df(self) -> Array:
        return self.form.satterthwaite() if self.form.variances is None else empirical_df(self.form, self.omega)


Method = Callable[[Variance, Array, float], tuple[Array, Array, Array]]
"""From the variances, |T| and the significance level to the degrees of freedom, p-values and critical values."""


def _student(df_of: Callable[[Variance], Array]) -> Method:
    def refer(variance: Variance, t: Array, alpha: float) -> tuple[Array, Array, Array]:
        df = namespace(t).zeros_like(t) + df_of(variance)
        return df, *t_test(t, df, alpha)

    return refer


def _by_scipy(law: Callable[..., Any], parameters: Callable[[Variance, Array, Array], tuple[Array, ...]]) -> Method:
    """Make a method of a function in `methods`, whose parameters come from the variances, their df and |T|."""

    def refer(variance: Variance, t: Array, alpha: float) -> tuple[Array, Array, Array]:
        def evaluate(t: Any, *values: Any) -> Any:
            return np.stack(np.broadcast_arrays(*law(t, alpha, *values)))

        df = variance.df()
        both = on_host([t, *parameters(variance, df, t)], evaluate, (2, *t.shape))
        return namespace(t).zeros_like(t) + df, both[0, ...], both[1, ...]

    return refer


def _rothenberg_terms(variance: Variance, df: Array, _: Array) -> tuple[Array, ...]:
    form, g, trace = variance.form, variance.g, variance.form.trace()
    if form.variances is None:
        return df, 0 * trace, trace - 1
    scaled = g * form.variances
    f = scaled - (form.u @ gram(form.u, column(scaled)))[..., 0]
    true = row_dot(g, scaled)
    return df, row_dot(form.d, f**2) / true**2, trace / true - 1


def _saddlepoint_table(variance: Variance, _: Array, t: Array) -> tuple[Array, ...]:
    return (tabulate(variance.form, detach(variance.form.trace()), t**2),)


def _exact_table(variance: Variance, _: Array, t: Array) -> tuple[Array, ...]:
    bias = detach(variance.form.trace())
    return tabulate(variance.form, bias, t**2 * bias), bias


METHODS: dict[str, Method] = {
    "normal": _student(lambda _: math.inf),
    "t": _student(lambda variance: variance.residual_df),
    "satterthwaite": _student(Variance.df),
    "saddlepoint": _by_scipy(methods.saddlepoint, _saddlepoint_table),
    "exact": _by_scipy(methods.exact, _exact_table),
    "kauermann-carroll": _by_scipy(methods.kauermann_carroll, lambda _, df, t: (df,)),
    "kauermann-carroll-ci": _by_scipy(methods.kauermann_carroll_ci, lambda v, df, t: (df, v.residual_df + 0 * df)),
    "rothenberg": _by_scipy(methods.rothenberg, _rothenberg_terms),
}

TABULATED = ("saddlepoint", "exact")
"""The methods that hold a rotated basis, and a k x k matrix at each node of a table, for every contrast."""
