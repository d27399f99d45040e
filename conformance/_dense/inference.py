"""Tests, from the eigenvalues of the n x n quadratic form and from explicit refits."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special as special

from .linear import (
    A,
    cluster_adjustment,
    cluster_codes,
    cluster_factor,
    error_variances,
    hat_matrix,
    hc_omega,
    pseudoinverse,
    whiten,
)

Reference = tuple[Callable[[float], float], float]
"""A reference distribution: the p-value as a function of |T|, and the critical value."""


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return float(scipy.optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=500))


def to_table(rows: list[A], null: A) -> dict[str, A]:
    """Make a table. A row is (estimate, standard error, df, p-value, lower and upper critical value)."""
    estimate, std_error, df, p_value, below, above = np.array(rows).T
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": (estimate - null) / std_error,
        "df": np.where(np.isnan(std_error), np.nan, df),  # a negative variance has no test
        "p_value": p_value,
        "ci_lower": estimate - below * std_error,
        "ci_upper": estimate + above * std_error,
    }


def each_hypothesis(coef: A, contrast: A, null: A) -> list[tuple[A, float]]:
    contrast = np.eye(len(coef)) if contrast is None else np.atleast_2d(contrast)
    return list(zip(contrast, np.broadcast_to(null, len(contrast)), strict=True))


def student(df: float, alpha: float) -> Reference:
    if df == np.inf:
        return lambda t: 2 * special.ndtr(-t), -special.ndtri(alpha / 2)
    return lambda t: special.betainc(df / 2, 0.5, df / (df + t * t)), -special.stdtrit(df, alpha / 2)


def reference_from_p(p: Callable[[float], float], alpha: float) -> Reference:
    return p, _root(lambda t: p(t) - alpha, 0.2, 1e3 / alpha)


def _reference_from_critical(critical: Callable[[float], float], alpha: float) -> Reference:
    """`critical` maps a normal quantile z to a critical value. p is 2Φ(−z) at the smallest z where that is |T|."""
    grid = np.linspace(0, 30, 601)
    values = np.array([critical(z) for z in grid])

    def p(t: float) -> float:
        first = int(np.argmax(values >= t))
        if not first:
            return 0.0 if values[-1] > values[-2] else np.nan
        return float(2 * special.ndtr(-_root(lambda z: critical(z) - t, grid[first - 1], grid[first])))

    z = -special.ndtri(alpha / 2)
    is_past_maximum = critical(z) < critical(z - 1e-6) and values[-1] < values[-2]
    if critical(z) <= 0:
        return lambda _: np.nan, np.nan
    return p, np.nan if is_past_maximum else critical(z)


def saddlepoint_p(t: float, eigenvalues: A) -> float:
    gamma = np.append(1, -(t**2) * eigenvalues / eigenvalues.sum())
    s = _root(lambda s: np.sum(gamma / (1 - 2 * gamma * s)), 0.5 / gamma.min() * (1 - 1e-9), 0.5 * (1 - 1e-9))
    if abs(s) < 1e-9:
        return float(0.5 - np.sum(gamma**3) / (3 * np.sqrt(np.pi) * np.sum(gamma**2) ** 1.5))
    y = -2 * gamma * s
    r = np.sign(s) * np.sqrt(np.sum(np.log1p(y) - y / (1 + y)))  # y / (1 + y) sums to zero at the saddlepoint
    q = s * np.sqrt(2 * np.sum((gamma / (1 + y)) ** 2))
    return float(special.ndtr(-r) - np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi) * (1 / r - 1 / q))


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_EDGES = np.pi / 2 * np.concatenate([[0], 2.0 ** np.arange(-24, -1), np.linspace(0.5, 1, 9)])
_ANGLES = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (_NODES + 1) / 2).ravel()
_ANGLE_WEIGHTS = (np.diff(_EDGES)[:, None] * _WEIGHTS / np.pi).ravel()


def exact_p(t: float, eigenvalues: A) -> float:
    """Return P(|T| > t) for T = Z / √(Σ λχ²₁). The eigenvalues λ are already divided by the estimate's variance."""
    return float(_ANGLE_WEIGHTS @ np.exp(-np.log1p(np.outer((t / np.sin(_ANGLES)) ** 2, eigenvalues)).sum(axis=1) / 2))


def _reference(method: str, alpha: float, df: float, residual_df: float, form: A, g: A) -> tuple[float, Reference]:
    if method in ("normal", "t", "satterthwaite"):
        df = {"normal": np.inf, "t": residual_df}.get(method, df)
        return df, student(df, alpha)
    if method == "kauermann-carroll":
        coefficient = 1 / np.sqrt(2 * np.pi) / (2 * df)
        return df, reference_from_p(
            lambda t: min(2 * special.ndtr(-t) + coefficient * np.exp(-t * t / 2) * (t**3 + t), 1), alpha
        )
    if method == "kauermann-carroll-ci":
        shift = (1 / df - 1 / residual_df) / 4
        return df, _reference_from_critical(
            lambda z: -special.stdtrit(residual_df, special.ndtr(-z)) + (z**3 + z) * shift, alpha
        )
    eigenvalues = np.linalg.eigvalsh(form) / (g @ g)
    eigenvalues = eigenvalues[eigenvalues > 1e-14 * eigenvalues.max()]
    return df, reference_from_p(lambda t: (exact_p if method == "exact" else saddlepoint_p)(t, eigenvalues), alpha)


def coef_test(coef: A, vcov: A, df: A = None, contrast: A = None, null: A = 0, level: float = 0.95) -> dict[str, A]:
    df = np.inf if df is None else df
    (p, critical), rows = student(df, 1 - level), []
    for c, value in each_hypothesis(coef, contrast, null):
        se = np.sqrt(c @ vcov @ c)
        rows.append((c @ coef, se, df, p(abs(c @ coef - value) / se), critical, critical))
    return to_table(rows, null)


def wald_test(coef: A, vcov: A, restrictions: A, null: A = 0, df: A = None) -> dict[str, A]:
    difference, q = restrictions @ coef - null, len(restrictions)
    w = difference @ np.linalg.solve(restrictions @ vcov @ restrictions.T, difference)
    if df is None:
        return {"statistic": w, "df_num": q, "df_den": np.inf, "p_value": special.gammaincc(q / 2, w / 2)}
    return {"statistic": w / q, "df_num": q, "df_den": df, "p_value": special.betainc(df / 2, q / 2, df / (df + w))}


def hc_test(
    X: A,
    residuals: A,
    coef: A,
    kind: str = "HC2",
    method: str = "satterthwaite",
    variance: str = "model",
    weights: A = None,
    contrast: A = None,
    null: A = 0,
    level: float = 0.95,
    working_model: str = "inverse-variance",
) -> dict[str, A]:
    if working_model == "identity":  # each row is a cluster
        kind, each_row = kind.replace("HC", "CR"), np.arange(len(X))
        return cluster_test(X, residuals, coef, each_row, kind, method, weights, contrast, null, level, working_model)
    X, e = whiten(X, residuals, weights)
    (n, k), H, omega, rows = X.shape, hat_matrix(X), hc_omega(X, kind), []
    M, s2 = np.eye(n) - H, e**2 if variance == "empirical" else np.ones(n)
    for c, value in each_hypothesis(coef, contrast, null):
        g = c @ pseudoinverse(X)
        a = np.full(n, g @ g / (n - k)) if kind == "const" else omega * g**2
        B, V = M * a @ M, a @ e**2
        df = np.trace(B) ** 2 / np.sum(B**2)
        if variance == "empirical":
            S = np.outer(omega * s2, omega * s2) / (2 * np.outer(omega, omega) * H**2 + 1)
            np.fill_diagonal(S, (omega * s2) ** 2 / 3)
            df = V**2 / np.sum(B**2 * S)
        if method == "rothenberg":
            v, f = g**2 @ s2, M @ (g * s2)
            p, critical = _reference_from_critical(_rothenberg(df, a @ f**2 / v**2, np.diag(B) @ s2 / v - 1), 1 - level)
        else:
            df, (p, critical) = _reference(method, 1 - level, df, n - k, B * np.sqrt(np.outer(s2, s2)), g)
        rows.append((c @ coef, np.sqrt(V), df, p(abs(c @ coef - value) / np.sqrt(V)), critical, critical))
    return to_table(rows, null)


def _rothenberg(df: float, a: float, b: float) -> Callable[[float], float]:
    return lambda z: z * (1 + (z**2 + 1) / (4 * df) - (a * (z**2 - 1) + b) / 2)


def _cluster_vectors(X: A, groups: A, kind: str, contrast: A, variances: A, absorbed: int = 0) -> A:
    """Return the n x G matrix whose columns a_g, zero outside cluster g, give the variance estimate Σ (a_g'e)²."""
    codes = cluster_codes(groups, len(X))
    membership = codes[:, None] == np.arange(codes.max() + 1)
    a = cluster_adjustment(X, codes[:, None] == codes, kind, variances).T @ (contrast @ pseudoinverse(X))
    return membership * a[:, None] * np.sqrt(cluster_factor(kind, membership.shape[1], len(X), X.shape[1] + absorbed))


def cluster_test(
    X: A,
    residuals: A,
    coef: A,
    groups: A,
    kind: str = "CR2",
    method: str = "satterthwaite",
    weights: A = None,
    contrast: A = None,
    null: A = 0,
    level: float = 0.95,
    working_model: str = "inverse-variance",
    absorbed: int = 0,
) -> dict[str, A]:
    X, e, groups = whiten(X, residuals, weights, groups)
    rows, variances = [], error_variances(weights, working_model) * np.ones(len(X))
    for c, value in each_hypothesis(coef, contrast, null):
        a = _cluster_vectors(X, groups, kind, c, variances, absorbed)
        residualised = a - hat_matrix(X) @ a
        form, se = residualised.T * variances @ residualised, np.linalg.norm(e @ a)
        df = np.trace(form) ** 2 / np.sum(form**2)
        df, (p, critical) = _reference(
            method, 1 - level, df, len(form) - 1, form, c @ pseudoinverse(X) * np.sqrt(variances)
        )
        rows.append((c @ coef, se, df, p(abs(c @ coef - value) / se), critical, critical))
    return to_table(rows, null)


def cluster_wald_test(
    X: A,
    residuals: A,
    coef: A,
    groups: A,
    restrictions: A,
    weights: A = None,
    null: A = 0,
    working_model: str = "inverse-variance",
) -> dict[str, A]:
    X, e, groups = whiten(X, residuals, weights, groups)
    variances = error_variances(weights, working_model) * np.ones(len(X))
    q, a = len(restrictions), np.array([_cluster_vectors(X, groups, "CR2", c, variances) for c in restrictions])
    p = (a - hat_matrix(X) @ a) * np.sqrt(variances)[:, None]
    p = np.einsum("st,tig->sig", np.linalg.inv(np.linalg.cholesky(np.einsum("sig,tig->st", p, p))), p)
    gamma = p.mT[:, None] @ p[None]
    eta = q * (q + 1) / (np.einsum("stgh,sthg->", gamma, gamma) + np.einsum("ssgh,tthg->", gamma, gamma))
    vcov = (e @ a) @ (e @ a).T * eta / (eta - q + 1)
    return wald_test(restrictions @ coef, vcov, np.eye(q), null, eta - q + 1)
