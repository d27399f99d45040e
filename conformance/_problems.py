"""Synthetic data sets. Each is made from a `Problem`, which Hypothesis draws and shrinks, and a failure reports."""

from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st

Data = dict[str, Any]


class Layout(NamedTuple):
    """Where the labels are stored, and how the rows are split into blocks. No result may depend on it."""

    labels: str = "device"
    block_rows: int | None = None
    """The number of rows in each of robustcov's blocks; None for its default."""
    chunk_edges: tuple[float, ...] = (0.5, 0.57)
    """Where Dask's chunks end, as shares of the rows."""


class Problem(NamedTuple):
    seed: int = 0
    n: int = 30
    k: int = 3
    design: str = "plain"
    cluster_sizes: tuple[int, ...] = (1,) * 8
    """The relative sizes of the clusters, among the rows that are not `singletons`."""
    singletons: float = 0
    """The share of rows that are each a cluster of their own."""
    weights: str = "none"
    shuffled: bool = False
    """Whether the rows are out of time order."""
    batch: tuple[int, ...] = ()
    x_varies_along: str = "none"
    """The batch axes along which X differs: "none", the "first", or "all"."""
    layout: Layout = Layout()


# Each strategy shrinks towards its simplest value.
PROBLEMS = st.builds(
    Problem,
    seed=st.integers(0, 9999),
    n=st.integers(24, 90),
    k=st.integers(1, 4),
    design=st.sampled_from(["plain", "high leverage", "off centre", "badly scaled"]),
    cluster_sizes=st.lists(st.integers(1, 9), min_size=6, max_size=12).map(tuple),
    singletons=st.sampled_from([0, 0.25, 0.5]),
    weights=st.sampled_from(["none", "positive", "some zero"]),
    shuffled=st.booleans(),
    batch=st.lists(st.integers(1, 3), max_size=2).map(tuple),
    x_varies_along=st.sampled_from(["none", "all", "first"]),
    layout=st.builds(
        Layout,
        labels=st.sampled_from(["device", "host"]),
        block_rows=st.integers(5, 20),
        chunk_edges=st.lists(st.integers(0, 20), max_size=4).map(lambda edges: tuple(e / 20 for e in sorted(edges))),
    ),
)

HARD = Problem(
    design="high leverage",
    cluster_sizes=(1, 1, 1, 1, 1, 1, 1, 7),
    weights="some zero",
    shuffled=True,
    batch=(2,),
    x_varies_along="all",
    layout=Layout(block_rows=13),
)

LARGE = Problem(n=400, k=2, cluster_sizes=(1, 1), singletons=0.75)
"""Enough rows and clusters for the FFT and for the power series of CR2."""


def _design(problem: Problem, rng: np.random.Generator) -> Any:
    X = rng.standard_normal((problem.n, problem.k))
    if problem.design == "high leverage":
        X[rng.integers(problem.n), -1] = 40
    elif problem.design == "off centre":
        X += 30
    if problem.k > 1:
        X[:, 0] = 1
    return X * 1e3 ** np.arange(problem.k) / 1e3 if problem.design == "badly scaled" else X


def _clusters(problem: Problem) -> Any:
    """Give each cluster one row, and divide the other rows in proportion to `cluster_sizes`."""
    count, singletons = len(problem.cluster_sizes), int(problem.singletons * problem.n)
    edges = np.cumsum(problem.cluster_sizes) / sum(problem.cluster_sizes)
    others = problem.n - singletons - count
    of_others = np.searchsorted(edges, (np.arange(others) + 0.5) / max(others, 1))
    return np.concatenate([np.arange(count + singletons), of_others])


def _labels(problem: Problem, rng: np.random.Generator) -> Data:
    n, row = problem.n, np.arange(problem.n)
    # Units enter and leave; periods 0 and 1 have them all, and period 5 is skipped.
    units, periods = 4 + n // 40, 2 * n // (4 + n // 40)
    cells = np.concatenate([np.arange(2 * units), 2 * units + rng.permutation(units * (periods - 2))])[:n]
    labels = {
        "groups": 3 * _clusters(problem) - 5,
        "second_way": rng.integers(5, size=n),
        "time": np.cumsum(1 + (row % 9 == 8) * 3),
        "unit": cells % units,
        "period": cells // units + (cells // units > 4),
        # Each worker has six rows, but for the last three, who have one. Every second one moves to the next firm.
        "worker": np.where(row < n - 3, row // 6, row),
        "firm": np.minimum((row + 3) // 12, (n - 7) // 12),
        "may_have_zero_weight": row >= 2 * units,
    }
    order = rng.permutation(n)
    labels = {name: values[order] for name, values in labels.items()}
    return labels if problem.shuffled else labels | {"time": np.sort(labels["time"])}


def _weights(problem: Problem, may_have_zero_weight: Any, rng: np.random.Generator) -> Any:
    weights = np.ones(problem.n) if problem.weights == "none" else rng.uniform(0.3, 3, problem.n)
    if problem.weights == "some zero":
        weights[np.flatnonzero(may_have_zero_weight)[[2, 7, 11]]] = 0
    return weights


def members(problem: Problem) -> list[Data]:
    """Return the data of each batch member, in C order: labels, a design, and a fit with serially correlated errors."""
    rng = np.random.default_rng(problem.seed)
    labels, result = _labels(problem, rng), []
    varying_axes = {"none": 0, "first": 1, "all": len(problem.batch)}[problem.x_varies_along]
    for index in np.ndindex(problem.batch):
        if not any(index[varying_axes:]):
            X, w = _design(problem, rng), _weights(problem, labels["may_have_zero_weight"], rng)
        noise = np.convolve(rng.standard_normal(problem.n + 1), [1, 0.5], "valid")
        noise = noise[np.argsort(np.argsort(labels["time"]))]
        size = np.abs(X).max(axis=0)
        y = X @ (rng.standard_normal(problem.k) / size) + noise * rng.uniform(0.5, 1.5, problem.n)
        coef = np.linalg.lstsq(X / size * np.sqrt(w)[:, None], y * np.sqrt(w))[0] / size
        data = {"X": X, "y": y, "coef": coef, "residuals": y - X @ coef, "column_sizes": size, **labels}
        result.append(data | {"weights": None if problem.weights == "none" else w, "uniform": rng.random(problem.n)})
    return result
