"""Dask on data four times the workers' memory, with and without the loss of a worker."""

import functools
import logging
import os
import time

import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

import robustcov as rc
from tests.benchmarks.harness import duration, print_row

LIMIT, K, CHUNK, GROUPS = 750_000_000, 20, 100_000, 10_000
N = -(-4 * 2 * LIMIT // (8 * K * CHUNK)) * CHUNK
UNITS, PERIODS = 1_000_000, 40


def by_chunks(X, e, g):
    """Return HC3 and CR0 by the textbook formulas, from a few chunks at a time."""

    def chunks():
        for start in range(0, N, 20 * CHUNK):
            yield da.compute(*(a[start : start + 20 * CHUNK] for a in (X, e, g)), scheduler="threads")

    inverse, meat, sums = np.linalg.inv(sum(x.T @ x for x, _, _ in chunks())), 0, 0
    for x, residuals, groups in chunks():
        scores = x * residuals[:, None]
        scaled = scores / (1 - np.einsum("ij,ij->i", x @ inverse, x))[:, None]
        meat, sums = meat + scaled.T @ scaled, sums + np.stack([np.bincount(groups, s, GROUPS) for s in scores.T])
    return inverse @ meat @ inverse, inverse @ sums @ sums.T @ inverse


def panel_by_chunks(X, y):
    """Return CR0 by unit with unit and period effects. In a balanced panel their means can simply be subtracted."""

    def within_units():
        for start in range(0, len(y), 10 * CHUNK):
            both = np.column_stack(da.compute(*(a[start : start + 10 * CHUNK] for a in (X, y)), scheduler="threads"))
            both = both.reshape(-1, PERIODS, both.shape[1])
            yield both - both.mean(axis=1, keepdims=True)

    means, crossed = 0, 0
    for both in within_units():
        means, rows = means + both.sum(axis=0) / UNITS, both.reshape(-1, both.shape[2])
        crossed = crossed + rows.T @ rows
    crossed = crossed - UNITS * means.T @ means
    inverse, meat = np.linalg.inv(crossed[:-1, :-1]), 0
    for both in within_units():
        both -= means
        sums = ((both @ np.append(-inverse @ crossed[:-1, -1], 1))[:, None] @ both[..., :-1])[:, 0]
        meat = meat + sums.T @ sums
    return inverse @ meat @ inverse


def cases():
    """Yield a name, the X of a call, its lazy result and a function that gives the right one."""
    rng = da.random.default_rng(0)
    X, e = rng.standard_normal((N, K), chunks=(CHUNK, K)), rng.standard_normal(N, chunks=CHUNK)
    g = rng.integers(GROUPS, size=N, chunks=CHUNK)
    textbook = functools.cache(functools.partial(by_chunks, X, e, g))
    yield "vcov_hc HC3", X, rc.vcov_hc(X, e), lambda: textbook()[0]
    yield "vcov_cluster", X, rc.vcov_cluster(X, e, g, kind="CR0"), lambda: textbook()[1]
    rows = da.arange(UNITS * PERIODS, chunks=CHUNK)
    panel, effects = rng.standard_normal((len(rows), K - 1), chunks=(CHUNK, K)), (rows // PERIODS, rows % PERIODS)
    y = panel[:, 0] + effects[0] % 7 + effects[1] / 10 + rng.standard_normal(len(rows), chunks=CHUNK)
    residuals = rc.least_squares(panel, y, fixed_effects=effects).residuals
    lazy = rc.vcov_cluster(panel, residuals, effects[0], kind="CR0", fixed_effects=effects)
    yield "Fit and vcov_cluster, unit and period effects", panel, lazy, lambda: panel_by_chunks(panel, y)


def compute(client, lazy, kill_after=None):
    start, future = time.perf_counter(), client.compute(lazy)
    if kill_after is not None:
        time.sleep(kill_after)
        assert not future.done(), "the run ended before a worker could be killed"
        psutil.Process(next(iter(client.run(os.getpid).values()))).kill()
    return future.result(), time.perf_counter() - start


def spilled_bytes(client):
    def written(dask_worker):
        return sum(size for key, size in dask_worker.digests_total.items() if key[-2:] == ("disk-write", "bytes"))

    return sum(client.run(written).values())


def run(on, wanted):
    print(f"X has {8 * N * K / 1e9:.0f} GB; two workers have {LIMIT / 1e9} GB each.\n")
    print_row("Call", "Time", "Over X.T @ X", "Spilled", "Error", "Time with a worker killed", "Error", header=True)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    for name, X, lazy, textbook in cases():
        if wanted(name):
            expected = textbook()
            cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=LIMIT, **options)
            with cluster, Client(cluster) as client:
                product = compute(client, X.T @ X)[1]
                result, seconds = compute(client, lazy)
                spilled = spilled_bytes(client)
                client.restart()
                survived, longer = compute(client, lazy, seconds / 2)
            errors = [np.abs(found - expected).max() / expected.diagonal().min() for found in (result, survived)]
            assert max(errors) < 1e-10, errors
            cells = duration(seconds), f"{seconds / product:.1f}", f"{spilled / 1e6:.0f} MB", f"{errors[0]:.0e}"
            print_row(name, *cells, duration(longer), f"{errors[1]:.0e}")
