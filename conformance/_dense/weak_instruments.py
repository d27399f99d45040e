"""The strength of instruments and the Anderson-Rubin test, from explicit regressions on all the instruments."""

import numpy as np
import scipy.optimize
import scipy.special as special

from .inference import cluster_wald_test
from .linear import A, hat_matrix, vcov_cluster, whiten


class _FirstStage:
    """The whitened data, with Q an orthonormal basis of the excluded instruments once the controls are removed."""

    def __init__(self, X: A, residuals: A, instruments: A, groups: A, weights: A, dummies: A) -> None:
        Z, dummies = (whiten(a, residuals, weights)[0] for a in (instruments, dummies))
        X, self.e, self.groups = whiten(X, residuals, weights, np.arange(len(X)) if groups is None else groups)
        H = hat_matrix(np.column_stack([Z, dummies]))
        self.is_endogenous = np.linalg.norm(X - H @ X, axis=0) > 1e-5 * np.linalg.norm(X, axis=0)
        controls = np.column_stack([X[:, ~self.is_endogenous], dummies])
        of_controls = hat_matrix(controls) if controls.size else 0 * H
        self.x = X[:, self.is_endogenous] - of_controls @ X[:, self.is_endogenous]
        self.count = Z.shape[1] - int(np.sum(~self.is_endogenous))
        self.Q = np.linalg.eigh(H - of_controls)[1][:, -self.count :]
        self.regressors, self.M = np.column_stack([self.Q, controls]), np.eye(len(X)) - H


def instrument_diagnostics(
    X: A, residuals: A, instruments: A, dummies: A, absorbed: int, groups: A = None, weights: A = None
) -> dict[str, A]:
    stage = _FirstStage(X, residuals, instruments, groups, weights, dummies)
    Q, x, count, p = stage.Q, stage.x, stage.count, stage.x.shape[1]

    def covariance(z: A) -> A:
        return vcov_cluster(stage.regressors, stage.M @ z, stage.groups, absorbed=absorbed)[:count, :count]

    basis = np.linalg.qr(x)[0]
    left, _, right = np.linalg.svd(Q.T @ basis)
    weakest, rest = basis @ right[-1], left[:, p - 1 :]
    moments = rest.T @ Q.T @ weakest
    result = dict.fromkeys(["effective_f", "critical_value", "j", "j_p_value"], np.nan)
    result["f"] = moments @ np.linalg.solve(rest.T @ covariance(weakest) @ rest, moments) / count
    if p == 1:
        values = np.linalg.eigvalsh(covariance(x[:, 0]))
        df = 21 / (np.sum((values / values.sum()) ** 2) + 20 * values.max() / values.sum())
        point = scipy.optimize.brentq(lambda v: special.chndtr(v, df, 10 * df) - 0.95, 0, 1e4, xtol=1e-13)
        result |= {"effective_f": np.sum((Q.T @ x) ** 2) / values.sum(), "critical_value": point / df}
    if count > p:
        sums = (stage.groups == np.unique(stage.groups)[:, None]) @ (Q * stage.e[:, None])
        weighted = np.linalg.solve(np.linalg.cholesky(sums.T @ sums), Q.T)
        j = np.sum((weighted @ stage.e - hat_matrix(weighted @ x) @ weighted @ stage.e) ** 2)
        result |= {"j": j, "j_p_value": special.gammaincc((count - p) / 2, j / 2)}
    return result


def anderson_rubin(
    X: A,
    residuals: A,
    coef: A,
    instruments: A,
    dummies: A,
    absorbed: int,
    groups: A = None,
    null: A = 0,
    level: float = 0.95,
    weights: A = None,
) -> dict[str, A]:
    """The set's ends are where the p-value crosses the level, on a grid of angles that covers the whole line."""
    stage = _FirstStage(X, residuals, instruments, groups, weights, dummies)
    estimate, tested = coef[stage.is_endogenous], np.eye(stage.count, stage.regressors.shape[1])

    def test(values: A) -> dict[str, A]:
        y = stage.e + stage.x @ (estimate - values)
        return cluster_wald_test(stage.regressors, stage.M @ y, tested.T @ stage.Q.T @ y, stage.groups, tested)

    if len(estimate) > 1:
        return test(null)
    unit = np.linalg.norm(stage.e) / np.linalg.norm(stage.x)

    def covariance(y: A) -> A:
        return tested @ vcov_cluster(stage.regressors, stage.M @ y, stage.groups, "CR2") @ tested.T

    # The covariance is quadratic in y, and the degrees of freedom do not depend on it.
    e, x, count, df = stage.e, unit * stage.x[:, 0], stage.count, test(estimate)["df_den"]
    of_e, of_x = covariance(e), covariance(x)
    mixed = covariance(e + x) - of_e - of_x

    def excess(angle: float) -> float:
        c, s = np.cos(angle), np.sin(angle)
        moments = stage.Q.T @ (c * e - s * x)
        wald = moments @ np.linalg.solve(c * c * of_e - c * s * mixed + s * s * of_x, moments)
        return float(special.fdtrc(count, df, wald * df / (count * (df + count - 1))) - (1 - level))

    angles = np.linspace(-1, 1, 81) * (np.pi / 2 - 1e-9)
    is_inside = np.array([excess(angle) > 0 for angle in angles])
    crossings = [
        scipy.optimize.brentq(excess, *angles[i : i + 2], xtol=1e-15) for i in np.flatnonzero(np.diff(is_inside))
    ]
    ends = [-np.inf] * int(is_inside[0]) + list(estimate + unit * np.tan(crossings)) + [np.inf] * int(is_inside[-1])
    return test(null) | {"intervals": np.reshape(ends + [np.nan] * (2 * stage.count + 2 - len(ends)), (-1, 2))}
