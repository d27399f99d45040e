"""Passes on several threads, and the routes that only large data take."""

import concurrent.futures
import multiprocessing
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import threadpoolctl

import robustcov as rc
from robustcov._backend import threads
from robustcov._backend._numpy import NUMPY
from tests.helpers import assert_close, peak_bytes

N, RNG = 70_001, np.random.default_rng(0)
X, GROUPS, SECOND = RNG.standard_normal((N, 9)), RNG.integers(700, size=N), RNG.integers(300, size=N)
E = rc.least_squares(X, RNG.standard_normal(N)).residuals


def estimates():
    clustered = [rc.vcov_cluster(X, E, GROUPS, kind=kind) for kind in ("CR0", "CR2")]
    return np.stack([rc.vcov_hc(X, E), *clustered, rc.vcov_newey_west(X, E), rc.vcov_hac(X, E)]).tobytes()


def test_any_count_gives_the_same_bits(monkeypatch):
    found = set()
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        found.add(estimates())
    assert len(found) == 1


def threads_used(like=X):
    return set(NUMPY.map_blocks(like, lambda _: threading.get_ident(), range(8)))


@pytest.mark.skipif(not threadpoolctl.threadpool_info(), reason="this BLAS has no limit to read")
def test_the_count_follows_blas_and_small_calls_start_none():
    caller = {threading.get_ident()}
    with threadpoolctl.threadpool_limits(1):
        assert threads_used() == caller
    with threadpoolctl.threadpool_limits(2):
        assert threads_used().isdisjoint(caller)
        assert threads_used(X[:1000]) == caller
        assert set(threads.map_in_order(lambda _: threads.thread_count(), range(4))) == {1}


def test_a_dask_task_starts_none():
    da = pytest.importorskip("dask.array")
    from robustcov._backend.kernels import reduce_rows

    with threadpoolctl.threadpool_limits(2):
        counts = reduce_rows([da.ones((6, 1), chunks=2)], lambda _: np.array([threads.thread_count()])).compute()
    assert counts.tolist() == [3]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_callers_threads_and_forks_agree(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    first = estimates()
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda _: estimates(), range(3))) == {first}
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(estimates).get(60) == first


def test_bad_values_are_named_without_numpys_warnings(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    with pytest.raises(ValueError, match=r"^residuals has a NaN.* row 50000"):
        rc.vcov_hc(X, np.where(np.arange(N) == 50_000, np.inf, E))


def textbook(X, e, codes):
    sums, bread = np.stack([np.bincount(codes, x * e) for x in X.T]), np.linalg.inv(X.T @ X)
    return bread @ sums @ sums.T @ bread


def test_two_ways_whose_cells_are_mostly_single_rows():
    right = textbook(X, E, GROUPS) + textbook(X, E, SECOND) - textbook(X, E, GROUPS * 300 + SECOND)
    assert_close(rc.vcov_cluster(X, E, (GROUPS, SECOND), kind="CR0"), right)
    assert_close(rc.vcov_cluster(X, E, np.arange(N), kind="CR0"), textbook(X, E, np.arange(N)))


@pytest.mark.parametrize("clusters", [30, 1500])
def test_many_outcomes_on_one_design(clusters):
    x, groups = X[:2000] + np.eye(9)[0] * 50, np.random.default_rng(1).integers(clusters, size=2000)
    e = rc.least_squares(x, np.random.default_rng(2).standard_normal((3, 400, 2000))).residuals
    found = rc.vcov_cluster(x, e, groups, kind="CR0")
    for member in [(0, 0), (1, 217), (2, 399)]:
        assert_close(found[member], textbook(x, e[member], groups))
    assert peak_bytes(lambda: rc.vcov_cluster(x, e, groups)) < 3 * e.nbytes


@pytest.mark.parametrize(
    "late",
    ["atexit.register(report)", "threading.Thread(target=lambda: (threading.main_thread().join(), report())).start()"],
)
def test_a_large_call_after_the_main_script_has_ended(late):
    code = """
import atexit, threading, numpy as np, robustcov as rc
scores = np.random.default_rng(0).normal(size=(200_000, 8))
def report():
    print(np.abs(rc.meat(scores) - scores.T @ scores / len(scores)).max())
"""
    threads = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.run([sys.executable, "-c", code + late], env=threads, capture_output=True, text=True).stdout
    assert float(printed) < 1e-12
