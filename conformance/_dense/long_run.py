"""The equal-weighted cosine estimator, and the tests on one series, from n x n matrices of weights."""

import math
from typing import Any

import numpy as np
import scipy.special as special

from .inference import each_hypothesis, exact_p, reference_from_p, student, to_table, wald_test
from .linear import A, whiten
from .series import kernel_weights, to_periods, vcov_from_meat


def _cosine_weights(periods: A, terms: A) -> tuple[A, int]:
    n = len(periods)
    terms = terms or int(0.4 * n ** (2 / 3) + 1e-9)
    cosines = np.sqrt(2 / n) * np.cos(np.pi * np.outer(periods + 0.5, np.arange(1, terms + 1)) / n)
    return n / terms * cosines @ cosines.T, terms


def meat_ewc(estfun: A, terms: A = None, time: A = None) -> A:
    return estfun.T @ _cosine_weights(to_periods(time, None, len(estfun)), terms)[0] @ estfun / len(estfun)


def vcov_ewc(X: A, residuals: A, terms: A = None, weights: A = None, time: A = None) -> A:
    X, e, time = whiten(X, residuals, weights, time)
    return vcov_from_meat(X, meat_ewc(X * e[:, None], terms, time))


def _estimate(
    X: A,
    residuals: A,
    method: str,
    terms: A = None,
    kernel: str = "bartlett",
    bandwidth: A = None,
    weights: A = None,
    time: A = None,
) -> tuple[A, A, float]:
    """Return the covariance, the descending eigenvalues of CKC/n, and the degrees of freedom.

    K holds the weight of each pair of rows, and C is the centring matrix.
    """
    X, e, time = whiten(X, residuals, weights, time)
    n, scores = len(X), X * e[:, None]
    periods = to_periods(time, None, n)
    if method == "ewc":
        K = _cosine_weights(periods, terms)[0]
    else:
        K = kernel_weights((periods[:, None] - periods) / (bandwidth or math.ceil(1.3 * math.sqrt(n) - 1e-9)), kernel)
    C = np.eye(n) - 1 / n
    values = np.linalg.eigvalsh(C @ K @ C / n)[::-1]
    values = values[values > 1e-14 * values[0]]
    return vcov_from_meat(X, scores.T @ K @ scores / n), values, values.sum() ** 2 / (values @ values)


def hac_test(
    X: A,
    residuals: A,
    coef: A,
    method: str = "ewc",
    contrast: A = None,
    null: A = 0,
    level: float = 0.95,
    **options: Any,
) -> dict[str, A]:
    (vcov, values, df), rows = _estimate(X, residuals, method, **options), []
    p, critical = (
        student(df, 1 - level) if method == "ewc" else reference_from_p(lambda t: exact_p(t, values), 1 - level)
    )
    for c, value in each_hypothesis(coef, contrast, null):
        se = np.sqrt(c @ vcov @ c)
        rows.append((c @ coef, se, df, p(abs(c @ coef - value) / se), critical, critical))
    return to_table(rows, null)


def _simulated_tail(wald: float, q: int, values: A, draws: int, rng: A) -> float:
    """Return P(Z'S⁻¹Z > wald) for S = Σ λzz', with robustcov's approximation and its random numbers.

    The largest eigenvalues λ each get their own z. The sum over the others is replaced by a Wishart matrix with the
    same mean and variance. Sharing the draws lets the suite compare to rounding, but cannot check the approximation.
    """
    for_leading, for_lower_triangle, for_diagonal = np.random.default_rng(rng).spawn(3)
    rest = values[32 + 2 * q :]
    df = rest.sum() ** 2 / (rest @ rest) if len(rest) else 0
    leading, tails = values if df < q else values[: 32 + 2 * q], []
    for _ in range(draws):
        z = for_leading.standard_normal((len(leading), q))
        total = z.T * leading @ z
        if df >= q:
            root = np.tril(for_lower_triangle.standard_normal((q, q)), -1)
            root += np.diag(np.sqrt(for_diagonal.chisquare(df - np.arange(q))))
            total = total + rest.sum() / df * root @ root.T
        tails.append(special.chdtrc(q, wald / np.diag(np.linalg.inv(total))))
    return float(np.mean(tails))


def hac_wald_test(
    X: A,
    residuals: A,
    coef: A,
    restrictions: A,
    method: str = "ewc",
    null: A = 0,
    draws: int = 99_999,
    rng: A = None,
    **options: Any,
) -> dict[str, A]:
    (vcov, values, df), q = _estimate(X, residuals, method, **options), len(restrictions)
    if method == "ewc":
        return wald_test(coef, vcov * df / (df - q + 1), restrictions, null, df - q + 1)
    result = wald_test(coef, vcov, restrictions, null, df)
    wald = q * result["statistic"]
    return result | {
        "p_value": exact_p(np.sqrt(wald), values) if q == 1 else _simulated_tail(wald, q, values, draws, rng)
    }
