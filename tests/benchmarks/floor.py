"""The main calls as multiples of one product over the same data, which no method can do without."""

import functools

import dask.array as da
import numpy as np
import pandas as pd

import robustcov as rc
from tests.benchmarks.harness import clusters, interleaved, memory, print_row, regression, threads

N = 1_000_000


def rows(on):
    d, g = regression(N, 20), clusters(N, 10_000)
    X, e = on(d.X, d.e)
    crossed = functools.partial(X.mT.__matmul__, X)
    yield "vcov_hc HC1", lambda: rc.vcov_hc(X, e, kind="HC1"), crossed
    yield "vcov_hc HC3", lambda: rc.vcov_hc(X, e), crossed
    yield "vcov_cluster", lambda: rc.vcov_cluster(X, e, g), crossed
    second = np.random.default_rng(2).integers(500, size=N)
    yield "vcov_cluster, two ways, 10,000 x 500", lambda: rc.vcov_cluster(X, e, (g, second)), crossed
    yield "vcov_cluster CR2", lambda: rc.vcov_cluster(X, e, g, kind="CR2"), crossed
    yield "vcov_newey_west, 30 lags", lambda: rc.vcov_newey_west(X, e, lags=30), crossed
    yield "vcov_newey_west, automatic", lambda: rc.vcov_newey_west(X, e), crossed
    if on.library == "numpy":
        frame = pd.DataFrame(d.X[:, :18]).assign(count=second % 7, flag=second > 200)
        residuals = rc.least_squares(frame, d.y).residuals
        yield "vcov_cluster, a frame with integers and booleans", lambda: rc.vcov_cluster(frame, residuals, g), crossed
        lazy = [da.from_array(a, chunks=(N // 10, -1)[: a.ndim], name=False).persist() for a in (d.X, d.e, g)]
        yield "vcov_cluster, Dask in memory, ten chunks", lambda: rc.vcov_cluster(*lazy).compute(), crossed
    rng = np.random.default_rng(0)
    design, outcomes = on(rng.standard_normal((2000, 10)), rng.standard_normal((10_000, 2000)))
    E, few = rc.least_squares(design, outcomes).residuals, clusters(2000, 50)
    name = "vcov_cluster, 2,000 x 10, 10,000 outcomes, 50 clusters, beside E @ X"
    yield name, lambda: rc.vcov_cluster(design, E, few), lambda: E @ design


def run(on, wanted):
    print_row("Call", "One thread", "Two threads", "Extra memory", header=True)
    for name, ours, product in rows(on):
        if wanted(name):
            ratios = []
            for count in (1, 2):
                with threads(count):
                    own, floor = interleaved(on.timer(ours), on.timer(product), runs=9)
                ratios.append(f"{own / floor:.1f}")
            print_row(name, *ratios, memory(on.megabytes(ours)))
