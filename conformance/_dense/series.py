"""Time series and panels."""

from typing import Any

import numpy as np
import scipy.special

from .linear import A, clip_eigenvalues, pseudoinverse, whiten

_BANDWIDTH_CONSTANTS = {
    "truncated": 0.6611,
    "bartlett": 1.1447,
    "parzen": 2.6614,
    "tukey-hanning": 1.7462,
    "quadratic-spectral": 1.3221,
}


def kernel_weights(x: A, kernel: str) -> A:
    x = np.abs(x)
    if kernel == "quadratic-spectral":
        y = np.maximum(6 * np.pi * x / 5, 1e-30)
        return 3 * scipy.special.spherical_jn(1, y) / y
    inside = {
        "truncated": np.ones_like(x),
        "bartlett": 1 - x,
        "parzen": np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3),
        "tukey-hanning": (1 + np.cos(np.pi * x)) / 2,
    }
    return np.where(x <= 1, inside[kernel], 0.0)


def to_periods(time: A, step: A, n: int) -> A:
    if time is None:
        return np.arange(n)
    return np.unique(time, return_inverse=True)[1] if step is None else np.rint((time - time.min()) / step).astype(int)


def _with_gaps_as_zeros(psi: A, periods: A) -> A:
    full = np.zeros((np.ptp(periods) + 1, psi.shape[1]))
    full[periods - periods.min()] = psi
    return full


def _prewhiten(psi: A, periods: A, order: int) -> tuple[A, A, A]:
    """Return the VAR's residuals, their periods and the recolouring matrix, with zero scores in missing periods."""
    if not order:
        return psi[np.argsort(periods)], np.sort(periods), np.eye(psi.shape[1])
    full = _with_gaps_as_zeros(psi, periods)
    lagged = np.hstack([full[order - lag : len(full) - lag] for lag in range(1, order + 1)])
    slopes = pseudoinverse(lagged) @ full[order:]
    total = np.sum(np.split(slopes, order), axis=0).T
    return full[order:] - lagged @ slopes, np.arange(order, len(full)), np.linalg.inv(np.eye(psi.shape[1]) - total)


def _bandwidth(rule: str, u: A, kernel: str, order: int, n: int, c: A) -> float:
    c, q = np.ones(u.shape[1]) if c is None else np.asarray(c), 1 if kernel == "bartlett" else 2
    if rule == "andrews":
        fits = [np.polynomial.Polynomial.fit(column[:-1], column[1:], 1) for column in u.T]
        rho = np.array([fit.deriv()(0) for fit in fits])
        s4 = np.array([np.mean((a[1:] - fit(a[:-1])) ** 2) for fit, a in zip(fits, u.T, strict=True)]) ** 2
        denominator = (1 - rho) ** 6 * (1 + rho) ** 2 if q == 1 else (1 - rho) ** 8
        size = (n - order) * np.sum(4 * c * rho**2 * s4 / denominator) / np.sum(c * s4 / (1 - rho) ** 4)
    else:
        rate = {"bartlett": 2 / 9, "parzen": 4 / 25, "quadratic-spectral": 2 / 25}[kernel]
        lags, v = np.arange(1, int((3 if order else 4) * (n / 100) ** rate) + 1), u @ c
        sigma = np.array([v[j:] @ v[:-j] for j in lags])
        size = n * (2 * np.sum(lags**q * sigma) / (v @ v + 2 * sigma.sum())) ** 2
    return float(_BANDWIDTH_CONSTANTS[kernel] * size ** (1 / (2 * q + 1)))


def bandwidth_andrews(
    estfun: A, kernel: str = "quadratic-spectral", prewhite: int = 0, column_weights: A = None, time: A = None
) -> float:
    u = _prewhiten(estfun, to_periods(time, None, len(estfun)), prewhite)[0]
    return _bandwidth("andrews", u, kernel, prewhite, len(estfun), column_weights)


def bandwidth_newey_west(
    estfun: A, kernel: str = "bartlett", prewhite: int = 0, column_weights: A = None, time: A = None
) -> float:
    u = _prewhiten(estfun, to_periods(time, None, len(estfun)), prewhite)[0]
    return _bandwidth("newey-west", u, kernel, prewhite, len(estfun), column_weights)


def meat_hac(
    estfun: A,
    kernel: str = "quadratic-spectral",
    bandwidth: A = "andrews",
    lag_weights: A = None,
    prewhite: int = 0,
    adjust: bool = True,
    column_weights: A = None,
    time: A = None,
    time_step: A = None,
) -> A:
    n, k = estfun.shape
    u, periods, recolour = _prewhiten(estfun, to_periods(time, time_step, n), prewhite)
    lags = np.abs(periods[:, None] - periods)
    if lag_weights is not None:
        weights = np.append(lag_weights, 0)[np.minimum(lags, len(lag_weights))]
    else:
        if isinstance(bandwidth, str):
            full = _with_gaps_as_zeros(u, periods)
            bandwidth = _bandwidth(bandwidth, full, kernel, prewhite, len(full) + prewhite, column_weights)
        weights = kernel_weights(lags / bandwidth, kernel)
    return recolour @ u.T @ weights @ u @ recolour.T / (n - adjust * k)


def vcov_from_meat(X: A, meat: A) -> A:
    inverse = pseudoinverse(X) @ pseudoinverse(X).T
    return len(X) * inverse @ meat @ inverse


def _column_weights(X: A, weights: A) -> A:
    """Give the constant no weight. After a first stage it is constant only to rounding."""
    X = X if weights is None else X[weights > 0]
    return (np.ptp(X, axis=0) > 1e-10 * np.abs(X).max(axis=0)) * 1.0 if X.shape[1] > 1 else None


def vcov_hac(X: A, residuals: A, weights: A = None, time: A = None, **options: Any) -> A:
    options.setdefault("column_weights", _column_weights(X, weights))
    X, e, time = whiten(X, residuals, weights, time)
    return vcov_from_meat(X, meat_hac(X * e[:, None], time=time, **options))


def vcov_newey_west(
    X: A,
    residuals: A,
    lags: A = None,
    prewhite: A = None,
    adjust: bool = False,
    weights: A = None,
    time: A = None,
    time_step: A = None,
) -> A:
    prewhite = int(lags is None) if prewhite is None else prewhite
    if lags is None:
        Xw, e, kept = whiten(X, residuals, weights, time)
        scores = _with_gaps_as_zeros(Xw * e[:, None], to_periods(kept, time_step, len(e)))
        lags = int(bandwidth_newey_west(scores, "bartlett", prewhite, _column_weights(X, weights)))
    options = {"prewhite": prewhite, "adjust": adjust, "time_step": time_step}
    return vcov_hac(X, residuals, weights, time, lag_weights=1 - np.arange(lags + 1) / (lags + 1), **options)


def variance_of_mean(x: A, **options: Any) -> float:
    return float(vcov_hac(np.ones((len(x), 1)), x - x.mean(), **options)[0, 0])


def weights_lumley(residuals: A, method: str = "truncate", constant: A = None, time: A = None) -> A:
    n = len(residuals)
    e = residuals[np.argsort(to_periods(time, None, n))] - residuals.mean()
    pools: list[list[float]] = []
    for value in [e[lag:] @ e[:-lag] / (e @ e) for lag in range(1, n - 1)] + [0.0]:
        pools.append([value])
        while len(pools) > 1 and np.mean(pools[-2]) < np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    n_rho_squared = n * np.concatenate([[1], *(np.full(len(pool), np.mean(pool)) for pool in pools)]) ** 2
    if method == "smooth":
        return np.minimum(1, (constant or 1) * n_rho_squared)
    return np.ones(np.flatnonzero(n_rho_squared > (constant or 4))[-1] + 1)


def vcov_weave(X: A, residuals: A, adjust: bool = False, weights: A = None, time: A = None, **options: Any) -> A:
    _, e, kept = whiten(X, residuals, weights, time)
    return vcov_hac(X, residuals, weights, time, lag_weights=weights_lumley(e, time=kept, **options), adjust=adjust)


def meat_panel_hac(
    estfun: A, groups: A, time: A, lags: A = None, kernel: str = "bartlett", adjust: bool = True, time_step: A = None
) -> A:
    periods = to_periods(time, time_step, len(time))
    lags = int(len(set(time)) ** 0.25) if lags is None else lags
    weights = kernel_weights((periods[:, None] - periods) / (lags + 1), kernel) * (groups[:, None] == groups)
    return estfun.T @ weights @ estfun / (len(estfun) - adjust * estfun.shape[1])


def meat_driscoll_kraay(estfun: A, time: A, **options: Any) -> A:
    return meat_panel_hac(estfun, np.zeros(len(time)), time, **options)


def vcov_panel_hac(X: A, residuals: A, groups: A, time: A, weights: A = None, **options: Any) -> A:
    X, e, groups, time = whiten(X, residuals, weights, groups, time)
    return vcov_from_meat(X, meat_panel_hac(X * e[:, None], groups, time, **options))


def vcov_driscoll_kraay(X: A, residuals: A, time: A, **options: Any) -> A:
    return vcov_panel_hac(X, residuals, np.zeros(len(time)), time, **options)


def meat_pcse(X: A, residuals: A, groups: A, time: A, pairwise: bool = False, weights: A = None) -> A:
    X, e, groups, time = whiten(X, residuals, weights, groups, time)
    units, periods = (np.unique(labels, return_inverse=True)[1] for labels in (groups, time))
    table = np.full((periods.max() + 1, units.max() + 1), np.nan)
    table[periods, units] = e
    table = table if pairwise else table[~np.isnan(table).any(axis=1)]
    sigma = np.nanmean(table[:, :, None] * table[:, None, :], axis=0)
    return X.T @ (sigma[np.ix_(units, units)] * (periods[:, None] == periods)) @ X / len(X)


def vcov_pcse(X: A, residuals: A, weights: A = None, fix: bool = False, **options: Any) -> A:
    result = vcov_from_meat(whiten(X, residuals, weights)[0], meat_pcse(X, residuals, weights=weights, **options))
    return clip_eigenvalues(result) if fix else result
