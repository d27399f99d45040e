"""Conley's estimator, from the n x n matrix of distances."""

from typing import Any

import numpy as np

from .linear import A, clip_eigenvalues, whiten
from .series import kernel_weights, to_periods, vcov_from_meat


def _haversine(coords: A) -> A:
    latitude, longitude = np.radians(coords).T
    north, east = (np.sin((angle[:, None] - angle) / 2) ** 2 for angle in (latitude, longitude))
    return (
        2 * 6371.0088 * np.arcsin(np.sqrt(np.minimum(north + np.outer(np.cos(latitude), np.cos(latitude)) * east, 1)))
    )


def meat_conley(
    estfun: A,
    coords: A,
    cutoff: float,
    kernel: str = "bartlett",
    distance: str = "great-circle",
    adjust: bool = False,
    groups: A = None,
    time: A = None,
    lags: int = 0,
    time_step: A = None,
) -> A:
    distances = np.linalg.norm(coords[:, None] - coords, axis=-1) if distance == "euclidean" else _haversine(coords)
    weights = kernel_weights(distances / cutoff, kernel)
    if time is not None:
        periods = to_periods(time, time_step, len(time))
        lag = np.abs(periods[:, None] - periods)
        within_unit = (groups[:, None] == groups) * kernel_weights(lag / (lags + 1), "bartlett") if lags else 0
        weights = np.where(lag == 0, weights, within_unit)
    return estfun.T @ weights @ estfun / (len(estfun) - adjust * estfun.shape[1])


def vcov_conley(
    X: A,
    residuals: A,
    coords: A,
    weights: A = None,
    fix: bool = False,
    groups: A = None,
    time: A = None,
    **options: Any,
) -> A:
    X, e, coords, groups, time = whiten(X, residuals, weights, coords, groups, time)
    result = vcov_from_meat(X, meat_conley(X * e[:, None], coords, groups=groups, time=time, **options))
    return clip_eigenvalues(result) if fix else result
