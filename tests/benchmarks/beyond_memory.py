"""Dask on data four times the workers' memory, with and without the loss of a worker."""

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
    rng = da.random.default_rng(0)
    X, e = rng.standard_normal((N, K), chunks=(CHUNK, K)), rng.standard_normal(N, chunks=CHUNK)
    g = rng.integers(GROUPS, size=N, chunks=CHUNK)
    calls = {"vcov_hc HC3": rc.vcov_hc(X, e), "vcov_cluster": rc.vcov_cluster(X, e, g, kind="CR0")}
    print(f"X is {N:,} x {K}, {X.nbytes / 1e9:.1f} GB; two workers have {LIMIT / 1e9} GB each.\n")
    print_row("Call", "Time", "Over X.T @ X", "Spilled", "Error", "Time with a worker killed", "Error", header=True)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    for (name, lazy), expected in zip(calls.items(), by_chunks(X, e, g), strict=True):
        if wanted(name):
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
