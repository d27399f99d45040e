"""Building blocks, HC, clusters and resampling."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

A = Any


def whiten(X: A, e: A, weights: A, *labels: A) -> list[A]:
    """Drop the rows of weight zero, and multiply each other row by the square root of its weight."""
    w = np.ones(len(X)) if weights is None else weights
    keep = w > 0
    return [(X * np.sqrt(w)[:, None])[keep], (e * np.sqrt(w))[keep], *(a if a is None else a[keep] for a in labels)]


def pseudoinverse(X: A) -> A:
    """Return (X'X)⁻¹X'."""
    size = np.linalg.norm(X, axis=0)
    return np.linalg.pinv(X / size, rcond=0) / size[:, None]


def hat_matrix(X: A) -> A:
    q = np.linalg.qr(X)[0]
    return q @ q.T


def least_squares(X: A, y: A, weights: A = None) -> dict[str, A]:
    Xw, yw = whiten(X, y, weights)
    coef = pseudoinverse(Xw) @ yw
    return {"coef": coef, "residuals": y - X @ coef}


def estfun(X: A, residuals: A, weights: A = None) -> A:
    return np.diag(residuals if weights is None else residuals * weights) @ X


def bread(X: A, weights: A = None) -> A:
    X, _ = whiten(X, X[:, 0], weights)
    return len(X) * pseudoinverse(X) @ pseudoinverse(X).T


def bread_from_hessian(hessian: A, n: int) -> A:
    return n * np.linalg.inv(hessian)


def hat_values(X: A, weights: A = None) -> A:
    return np.diag(hat_matrix(X if weights is None else X * np.sqrt(weights)[:, None]))


def sandwich(bread: A, meat: A, n: int) -> A:
    return bread @ meat @ bread.T / n


def standard_errors(vcov: A) -> A:
    return np.sqrt(np.diag(vcov))


def factorize(labels: A) -> dict[str, A]:
    levels = sorted(set(labels.tolist()))
    return {"codes": np.array([levels.index(label) for label in labels.tolist()]), "n_levels": len(levels)}


def meat(estfun: A, adjust: bool = False) -> A:
    return sum(np.outer(row, row) for row in estfun) / (len(estfun) - adjust * estfun.shape[1])


def vcov_opg(estfun: A, adjust: bool = False) -> A:
    return bread(estfun) / (len(estfun) - adjust * estfun.shape[1])


def hc_omega(X: A, kind: str, absorbed: int = 0) -> A:
    (n, k), h = X.shape, np.diag(hat_matrix(X))
    r = n * h / k
    if kind in ("const", "HC0", "HC1"):
        return np.full(n, n / (n - k - absorbed) if kind == "HC1" else 1.0)
    powers = {
        "HC2": 1,
        "HC3": 2,
        "HC4": np.minimum(r, 4),
        "HC4m": np.minimum(r, 1) + np.minimum(r, 1.5),
        "HC5": np.minimum(r, max(4, 0.7 * r.max())) / 2,
    }
    return np.where(h > 1 - 1e-13, 0, np.maximum(1 - h, 1e-13) ** -powers[kind])


def _hc_error_covariance(X: A, e: A, kind: str, absorbed: int) -> A:
    if kind == "const":
        return np.eye(len(X)) * (e @ e) / (len(X) - X.shape[1] - absorbed)
    return np.diag(hc_omega(X, kind, absorbed) * e**2)


def vcov_hc(X: A, residuals: A, kind: str = "HC3", weights: A = None, absorbed: int = 0) -> A:
    X, e = whiten(X, residuals, weights)
    return pseudoinverse(X) @ _hc_error_covariance(X, e, kind, absorbed) @ pseudoinverse(X).T


def meat_hc(X: A, residuals: A, kind: str = "HC3", weights: A = None, absorbed: int = 0) -> A:
    X, e = whiten(X, residuals, weights)
    return X.T @ _hc_error_covariance(X, e, kind, absorbed) @ X / len(X)


def cluster_factor(kind: str, clusters: int, n: int, k: int) -> float:
    return {"CR1": clusters / (clusters - 1), "CR1S": clusters / (clusters - 1) * (n - 1) / (n - k)}.get(kind, 1.0)


def error_variances(weights: A, working_model: str) -> A:
    """Return the variances of the whitened errors under a working model, for the rows of positive weight."""
    return 1.0 if weights is None or working_model == "inverse-variance" else weights[weights > 0]


def cluster_adjustment(X: A, same_cluster: A, kind: str, variances: A = 1.0) -> A:
    """Return the block-diagonal matrix that adjusts the residuals.

    Its blocks are (I − H_gg)^p, with p = −1/2 for CR2 and −1 for CR3. For CR2 with unequal `variances`, the residuals'
    covariance under the working model takes the place of I − H_gg.
    """
    if kind not in ("CR2", "CR3"):
        return np.eye(len(X))
    root = np.sqrt(variances if kind == "CR2" else 1.0) * np.ones(len(X))
    result, residual_maker = np.zeros(same_cluster.shape), (np.eye(len(X)) - hat_matrix(X)) / root[:, None] * root
    for rows in same_cluster[np.unique(same_cluster.argmax(axis=1))]:
        values, vectors = np.linalg.eigh(residual_maker[rows] @ residual_maker[rows].T)
        powered = np.where(values > 1e-12, np.maximum(values, 1e-12) ** (-0.5 if kind == "CR2" else -1), 0)
        result[np.ix_(rows, rows)] = vectors * powered @ vectors.T
    return result * root[:, None] / root


def _intersections(groups: A, kind: str, multiway: str, k: int) -> list[tuple[float, A]]:
    """Return the signed factor and the n x n same-cluster mask of each intersection of the ways of clustering."""
    ways, intersections = groups.reshape(len(groups), -1).T, []
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(ways, size):
            clusters = len(set(zip(*chosen, strict=True))) if multiway == "each" else min(len(set(w)) for w in ways)
            same_cluster = np.all([way[:, None] == way for way in chosen], axis=0)
            intersections.append((-((-1) ** size) * cluster_factor(kind, clusters, len(groups), k), same_cluster))
    return intersections


def clip_eigenvalues(a: A) -> A:
    values, vectors = np.linalg.eigh(a)
    if (a.diagonal() < 0).any():  # subtracting the negative part would lose digits by cancellation
        return vectors * np.maximum(values, 0) @ vectors.T
    return a - vectors * np.minimum(values, 0) @ vectors.T


def meat_cluster(estfun: A, groups: A, kind: str = "CR1S", multiway: str = "each", absorbed: int = 0) -> A:
    intersections = _intersections(groups, kind, multiway, estfun.shape[1] + absorbed)
    return sum(factor * estfun.T @ same_cluster @ estfun for factor, same_cluster in intersections) / len(estfun)


def vcov_cluster(
    X: A,
    residuals: A,
    groups: A,
    kind: str = "CR1S",
    weights: A = None,
    multiway: str = "each",
    absorbed: int = 0,
    fix: bool = False,
    working_model: str = "inverse-variance",
) -> A:
    X, e, groups = whiten(X, residuals, weights, groups)
    error_covariance: A = 0
    for factor, same_cluster in _intersections(groups, kind, multiway, X.shape[1] + absorbed):
        adjusted = cluster_adjustment(X, same_cluster, kind, error_variances(weights, working_model)) @ e
        error_covariance = error_covariance + factor * same_cluster * np.outer(adjusted, adjusted)
    result = pseudoinverse(X) @ error_covariance @ pseudoinverse(X).T
    return clip_eigenvalues(result) if fix else result


def cluster_codes(groups: A, n: int) -> A:
    return np.arange(n) if groups is None else np.unique(groups, return_inverse=True)[1]


def crossings(groups: A) -> list[tuple[int, A]]:
    """Return the sign and the codes of every intersection of the ways of clustering."""
    ways = groups.reshape(len(groups), -1).T
    sets = [chosen for size in range(len(ways)) for chosen in itertools.combinations(ways, size + 1)]
    return [(-((-1) ** len(s)), np.unique(np.column_stack(s), axis=0, return_inverse=True)[1].ravel()) for s in sets]


def left_out_estimates(X: A, e: A, codes: A) -> A:
    """With the residuals as the outcome, a refit's coefficients are its differences from the estimate."""
    return np.array(
        [pseudoinverse(X[codes != g]) @ e[codes != g] - pseudoinverse(X) @ e for g in range(codes.max() + 1)]
    )


def jackknife_from(shifts_of: Callable[[A], A], groups: A, center: str) -> A:
    total: A = 0
    for sign, codes in crossings(groups):
        shifts = shifts_of(codes)
        shifts = shifts - shifts.mean(axis=0) if center == "mean" else shifts
        total = total + sign * (len(shifts) - 1) / len(shifts) * shifts.T @ shifts
    return total


def vcov_jackknife(X: A, residuals: A, groups: A = None, center: str = "estimate", weights: A = None) -> A:
    X, e, groups = whiten(X, residuals, weights, np.arange(len(X)) if groups is None else groups)
    return jackknife_from(lambda codes: left_out_estimates(X, e, codes), groups, center)


def multipliers(distribution: str, rng: np.random.Generator, size: int) -> A:
    """Return one draw of multipliers, using the generator's random numbers in the same order as robustcov."""
    if distribution == "normal":
        return rng.standard_normal(size)
    root = np.sqrt(5)
    values, probabilities = {
        "rademacher": ([-1, 1], [1 / 2] * 2),
        "mammen": ([(1 - root) / 2, (1 + root) / 2], [(5 + root) / 10, (5 - root) / 10]),
        "webb": (np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1], [1 / 6] * 6),
    }[distribution]
    return np.asarray(values)[np.searchsorted(np.cumsum(probabilities), rng.random(size))]


def vcov_bootstrap(
    X: A,
    residuals: A,
    groups: A = None,
    method: str = "pairs",
    distribution: str = "rademacher",
    draws: int = 999,
    weights: A = None,
    rng: A = None,
) -> A:
    X, y, groups = whiten(X, residuals, weights, groups)
    codes, rng, refits = cluster_codes(groups, len(X)), np.random.default_rng(rng), []
    size = codes.max() + 1
    for _ in range(draws):
        if method == "wild":
            refits.append(pseudoinverse(X) @ (y * multipliers(distribution, rng, size)[codes]))
        elif method == "fractional":
            refits.append(least_squares(X, y, rng.standard_exponential(size)[codes])["coef"])
        else:
            rows = np.concatenate([np.flatnonzero(codes == g) for g in rng.integers(size, size=size)])
            if np.linalg.matrix_rank(X[rows] / np.linalg.norm(X, axis=0)) == X.shape[1]:
                refits.append(pseudoinverse(X[rows]) @ y[rows])
    return np.atleast_2d(np.cov(np.array(refits).T))
