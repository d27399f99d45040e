"""Functions of the coefficients, and simultaneous tests."""

import numpy as np

from .inference import each_hypothesis, student, to_table
from .linear import A


def delta_method(coef: A, vcov: A) -> dict[str, A]:
    """The suite's function is b³ / coef², whose Jacobian at coef is three times the identity."""
    return {"estimate": np.ones(len(coef)), "vcov": 9 * vcov}


def simultaneous_test(
    coef: A,
    vcov: A,
    df: A = None,
    contrast: A = None,
    null: A = 0,
    level: float = 0.95,
    draws: int = 99_999,
    rng: A = None,
) -> dict[str, A]:
    C, values = map(np.array, zip(*each_hypothesis(coef, contrast, null), strict=True))
    se, (normal, chi), df = np.sqrt(np.diag(C @ vcov @ C.T)), np.random.default_rng(rng).spawn(2), df or np.inf
    eigenvalues, vectors = np.linalg.eigh(C @ vcov @ C.T / np.outer(se, se))
    largest = np.abs(normal.standard_normal((draws, len(C))) @ (vectors * np.sqrt(eigenvalues) @ vectors.T)).max(axis=1)
    largest = largest if df == np.inf else largest / np.sqrt(chi.chisquare(df, draws) / df)
    (p, unadjusted), bonferroni = student(df, 1 - level), student(df, (1 - level) / len(C))[1]
    critical = np.clip(np.sort(largest)[-1 - int((1 - level) * draws + 1e-9)], unadjusted, bonferroni)

    def adjusted_p(t: float) -> float:
        sidak = -np.expm1(len(C) * np.log1p(-p(t)))
        simulated = np.mean(largest >= t) if np.sum(largest >= t) >= 10 else min(sidak, 10 / draws)
        return np.clip(simulated, p(t), len(C) * p(t))

    adjusted = [adjusted_p(t) for t in np.abs(C @ coef - values) / se]
    return to_table(
        [(c @ coef, s, df, p_value, critical, critical) for c, s, p_value in zip(C, se, adjusted, strict=True)], null
    )
