"""Timing, memory and data for the benchmarks."""

import contextlib
import functools
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import dask
import numpy as np
import threadpoolctl

from tests.helpers import peak_bytes

RUNS = 5


class Row(NamedTuple):
    name: str
    ours: Callable
    peer_name: str
    peer: Callable
    """Prepares the peer, and returns a function that runs it once and returns its seconds."""


@functools.lru_cache(maxsize=1)
def regression(n, k):
    """A constant and standard normal regressors, with the residuals of a heteroskedastic response."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, k))
    X[:, 0] = 1
    y = rng.standard_normal(n) * (1 + np.abs(X[:, 1]))
    coef = np.linalg.solve(X.T @ X, X.T @ y)
    return SimpleNamespace(X=X, y=y, coef=coef, e=y - X @ coef)


def clusters(n, count):
    return np.random.default_rng(1).integers(count, size=n)


class Device:
    """The backend under test."""

    def __init__(self, backend):
        self.backend, self.library = backend, backend.xp.__name__

    def __call__(self, *arrays):
        """Move arrays to the device, keeping their type and layout."""
        if self.library == "numpy":
            return arrays
        place = {} if self.backend.device is None or self.library == "cupy" else {"device": self.backend.device}
        return [self.backend.xp.asarray(a, **place) for a in arrays]

    def wait(self, result):
        """Return when the device has finished."""
        if self.library == "jax.numpy":
            import jax

            jax.block_until_ready(result)
        elif self.library == "cupy":
            self.backend.xp.cuda.Device().synchronize()
        elif self.library == "torch" and self.backend.device is not None and self.backend.device.type != "cpu":
            self.backend.xp.accelerator.synchronize(self.backend.device)

    def timer(self, function):
        return timer(lambda: self.wait(function()))

    def megabytes(self, function):
        """Return the peak memory beyond the inputs, or None where it cannot be measured."""
        if self.library == "numpy":
            return peak_bytes(function) / 1e6
        if self.library == "torch" and getattr(self.backend.device, "type", "") == "cuda":
            cuda, device = self.backend.xp.cuda, self.backend.device
            cuda.reset_peak_memory_stats(device)
            before = cuda.memory_allocated(device)
            self.wait(function())
            return (cuda.max_memory_allocated(device) - before) / 1e6
        return None


def timer(function):
    """Return a function that times one run. A run repeats a call that is too short for the clock."""

    def run():
        time.sleep(0.1)  # BLAS's threads spin for a while after a product
        start, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < 0.02:
            function()
            calls += 1
        return elapsed / calls

    return run


def interleaved(*timers, runs=RUNS):
    """Return the median seconds of each timer, with their runs taken in turns. One that takes long runs once."""
    first = [run() for run in timers]  # it also warms the others up
    rounds = [[run() if once < 10 else once for run, once in zip(timers, first, strict=True)] for _ in range(runs)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


@contextlib.contextmanager
def threads(count):
    """Limit BLAS and OpenMP, and with them robustcov and PyTorch; and Dask's scheduler."""
    with threadpoolctl.threadpool_limits(count), dask.config.set(num_workers=count):
        yield


class PeerMissing(Exception):
    pass


def r_timer(columns, setup, timed):
    """Like `timer`, for R code on a data frame `d`. It is timed once, whatever the count of threads."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.bin"
        np.column_stack(list(columns.values())).astype(float).T.tofile(path)
        names, size = ", ".join(f'"{name}"' for name in columns), path.stat().st_size // 8
        code = (
            f'd <- as.data.frame(matrix(readBin("{path.as_posix()}", "double", {size}), ncol = {len(columns)}));'
            f"names(d) <- c({names}); {setup}; run <- function() system.time({timed})[[3]]; first <- run();"
            f"cat(if (first < 10) median(replicate({RUNS}, run())) else first)"
        )
        try:
            found = float(subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout)
        except (FileNotFoundError, subprocess.CalledProcessError) as error:
            raise PeerMissing from error
    return lambda: found


def duration(value):
    return "not run" if value is None else f"{value:.3g} s" if value >= 0.9995 else f"{1e3 * value:.3g} ms"


def memory(value):
    return "" if value is None else f"{value:.0f} MB" if value >= 0.5 else "< 1 MB"


def print_row(*cells, header=False):
    print(f"| {' | '.join(cells)} |" + ("\n|" + " --- |" * len(cells) if header else ""), flush=True)
