"""From a variance estimate's quadratic form to degrees of freedom, p-values and critical values."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, eye, namespace
from .._backend.kernels import block_rows, detach, gram, on_host, row_dot
from .._backend.ops import batch_shape, blocks, column, join
from .._covariance.quadratic_form import QuadraticForm
from . import approximations
from .distributions import t_test
from .spectrum import tabulate


class Variance(NamedTuple):
    """What is known of the distribution of some contrasts' variance estimates."""

    form: Any
    """A `QuadraticForm`, or for the methods that need only its moments `MomentsWithEffects`."""
    residual_df: Array
    g: Array
    omega: Array

    def df(self) -> Array:
        return self.form.satterthwaite() if self.form.variances is None else _empirical_df(self.form, self.omega)


def _empirical_df(form: QuadraticForm, omega: Array) -> Array:
    """Return the degrees of freedom V² / Σ B²S of Lipsitz et al. (1999), in n² time and bounded memory."""
    xp, d, omega = namespace(omega), form.d, omega[..., None, :]
    terms, crossed = omega * form.variances, form.grams(d) / 2
    step = max(math.isqrt(2 * block_rows([d], 1) // max(math.prod(batch_shape(crossed, column(terms))), 1)), 16)

    def tiles() -> Iterator[tuple[slice, Array, Array]]:
        """Yield some rows with their q and their `half`. Off the diagonal, B = half·q' + q·half'."""
        for rows, block in halves:
            for part in blocks(block.shape[-2], step):
                q, half = block[..., part, : form.k], block[..., part, form.k :]
                yield slice(rows.start + part.start, rows.start + part.stop), q, half

    halves = form.columns.map(lambda rows, q: join([q, q @ crossed - q * d[..., rows, None]], axis=-1))
    total, off_diagonal = 0, collections.defaultdict[int, Any](int)
    for i, (a, q_a, half_a) in enumerate(tiles()):
        left = join([half_a, q_a], axis=-1)
        for j, (b, q_b, half_b) in enumerate(itertools.islice(tiles(), i + 1)):
            squares = (q_a @ q_b.mT) ** 2
            pairs = column(terms[..., a]) * terms[..., None, b]
            pairs = pairs / (column(2 * omega[..., a]) * omega[..., None, b] * squares + 1)
            if i == j:
                apart = 1 - eye(a.stop - a.start, d)
                squares, pairs = squares * apart, pairs * (apart / 2)
            else:
                off_diagonal[j] = off_diagonal[j] + (d[..., None, a] @ squares)[..., 0, :]
            off_diagonal[i] = off_diagonal[i] + (squares @ column(d[..., b]))[..., 0]
            entries = left @ join([q_b, half_b], axis=-1).mT
            total = total + 2 * xp.sum(row_dot(entries * entries, pairs), axis=-1)
    own = d * (1 - form.hat) ** 2 + xp.concat(list(off_diagonal.values()), axis=-1)  # B's diagonal, as a sum of squares
    return row_dot(d, form.variances) ** 2 / (total + row_dot(own**2, terms**2) / 3)


Reference = Callable[[Variance, Array, float], tuple[Array, Array, Array]]
"""From the variances, |T| and the significance level to the degrees of freedom, p-values and critical values."""


def _student(df_of: Callable[[Variance], Array]) -> Reference:
    def refer(variance: Variance, t: Array, alpha: float) -> tuple[Array, Array, Array]:
        df = namespace(t).zeros_like(t) + df_of(variance)
        return df, *t_test(t, df, alpha)

    return refer


def _by_scipy(
    distribution: Callable[..., Any], parameters: Callable[[Variance, Array, Array], tuple[Array, ...]]
) -> Reference:
    """Make a method of a function in `approximations`, whose parameters come from the variances, their df and |T|."""

    def refer(variance: Variance, t: Array, alpha: float) -> tuple[Array, Array, Array]:
        def evaluate(t: Any, *values: Any) -> Any:
            return np.stack(np.broadcast_arrays(*distribution(t, alpha, *values)))

        df = variance.df()
        both = on_host([t, *parameters(variance, df, t)], evaluate, (2, *t.shape))
        return namespace(t).zeros_like(t) + df, both[0, ...], both[1, ...]

    return refer


def _rothenberg_terms(variance: Variance, df: Array, _: Array) -> tuple[Array, ...]:
    form, g, trace = variance.form, variance.g, variance.form.trace()
    if form.variances is None:
        return df, 0 * trace, trace - 1
    scaled = g * form.variances
    coordinates = form.columns.sum(lambda rows, u: gram(u, scaled[..., rows, None]))
    f = scaled - form.columns.by_row(lambda u: (u @ coordinates)[..., 0])
    true = row_dot(g, scaled)
    return df, row_dot(form.d, f**2) / true**2, trace / true - 1


def _saddlepoint_table(variance: Variance, _: Array, t: Array) -> tuple[Array, ...]:
    return (tabulate(variance.form, detach(variance.form.trace()), t**2),)


def _exact_table(variance: Variance, _: Array, t: Array) -> tuple[Array, ...]:
    bias = detach(variance.form.trace())
    return tabulate(variance.form, bias, t**2 * bias), bias


REFERENCES: dict[str, Reference] = {
    "normal": _student(lambda _: math.inf),
    "t": _student(lambda variance: variance.residual_df),
    "satterthwaite": _student(Variance.df),
    "saddlepoint": _by_scipy(approximations.saddlepoint, _saddlepoint_table),
    "exact": _by_scipy(approximations.exact, _exact_table),
    "kauermann-carroll": _by_scipy(approximations.kauermann_carroll, lambda _, df, t: (df,)),
    "kauermann-carroll-ci": _by_scipy(
        approximations.kauermann_carroll_ci, lambda v, df, t: (df, v.residual_df + 0 * df)
    ),
    "rothenberg": _by_scipy(approximations.rothenberg, _rothenberg_terms),
}

TABULATED = ("saddlepoint", "exact")
"""The methods that hold a rotated basis, and a k x k matrix at each node of a table, for every contrast."""
