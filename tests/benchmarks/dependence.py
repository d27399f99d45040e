"""Conley's errors, the tests on one series, and sampling weights."""

import functools

import numpy as np
import scipy.spatial

import robustcov as rc
from tests.benchmarks.harness import Row, clusters, regression, timer

N = 1_000_000


def places(n):
    """Latitudes and longitudes over the contiguous United States."""
    return np.random.default_rng(0).uniform([30, -120], [48, -75], (n, 2))


def space(on):
    d, coords = regression(100_000, 5), places(100_000)
    latitude, longitude = np.radians(coords).T
    points = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )

    def list_pairs():
        return timer(lambda: scipy.spatial.cKDTree(points).query_pairs(100 / 6371, output_type="ndarray"))

    for kernel in ("truncated", "bartlett"):
        call = functools.partial(rc.vcov_conley, *on(d.X, d.e), coords, cutoff=100, kernel=kernel)
        yield Row(f"vcov_conley, {kernel}, 100,000 x 5, 100 km", call, "SciPy cKDTree, listing the pairs", list_pairs)


def series(on):
    d = regression(N, 20)
    X, e, coef = on(d.X, d.e, d.coef)
    newey_west = functools.partial(on.timer, lambda: rc.vcov_newey_west(X, e, lags=30))
    for method in ("ewc", "fixed-b"):
        yield Row(
            f"hac_test, {method}",
            functools.partial(rc.hac_test, X, e, coef, method=method),
            "ours with 30 lags",
            newey_west,
        )


def sampling(on):
    d, weights = regression(N, 20), np.random.default_rng(0).uniform(0.5, 2, N)
    X, e, w = on(d.X, rc.least_squares(d.X, d.y, weights=weights).residuals, weights)
    cr2 = functools.partial(rc.vcov_cluster, X, e, clusters(N, 10_000), kind="CR2", weights=w)
    identity = functools.partial(cr2, working_model="identity")
    yield Row("vcov_cluster CR2, identity working model", identity, "our default CR2", lambda: on.timer(cr2))


def rows(on):
    for family in (space, series, sampling):
        yield from family(on)
