"""Synthetic data sets, from a short description that Hypothesis draws and a failure prints."""

from typing import Any, NamedTuple

import numpy as np
from hypothesis import strategies as st

Data = dict[str, Any]


class Problem(NamedTuple):
    seed: int = 0
    n: int = 30
    k: int = 3
    design: str = "plain"
    clusters: str = "even"
    weights: str = "none"
    batch: str = "none"
    labels: str = "device"


# Few shapes, because JAX compiles every operation anew for each.
PROBLEMS = st.builds(
    Problem,
    seed=st.sampled_from(range(10_000)),
    n=st.just(30),
    k=st.sampled_from([3, 1]),
    design=st.sampled_from(["plain", "high leverage", "off centre", "odd units"]),
    clusters=st.sampled_from(["even", "lopsided", "singletons"]),
    weights=st.sampled_from(["none", "positive", "some zero"]),
    batch=st.sampled_from(["none", "designs", "responses"]),
    labels=st.sampled_from(["device", "host"]),
)

HARD = Problem(design="high leverage", clusters="lopsided", weights="some zero", batch="designs")

LARGE = Problem(n=400, k=2, clusters="singletons")
"""Enough rows and clusters for the FFT and for the power series of CR2."""


def _design(problem: Problem, rng: np.random.Generator) -> Any:
    X = rng.standard_normal((problem.n, problem.k))
    if problem.design == "high leverage":
        X[rng.integers(problem.n), -1] = 40
    elif problem.design == "off centre":
        X += 30
    if problem.k > 1:
        X[:, 0] = 1
    return X * 1e3 ** np.arange(problem.k) / 1e3 if problem.design == "odd units" else X


def _labels(problem: Problem, rng: np.random.Generator) -> Data:
    n, row = problem.n, np.arange(problem.n)
    groups = {
        "even": row % 8,
        "lopsided": np.where(row < n // 2, 7, row % 7),
        "singletons": np.where(row < n // 4, row % 2, row),
    }[problem.clusters]
    # Units enter and leave; periods 0 and 1 have them all, and period 5 is skipped.
    units, periods = 4 + n // 40, 2 * n // (4 + n // 40)
    cells = np.concatenate([np.arange(2 * units), 2 * units + rng.permutation(units * (periods - 2))])[:n]
    labels = {
        "groups": 3 * groups - 5,
        "second_way": rng.integers(5, size=n),
        "time": np.cumsum(1 + (row % 9 == 8) * 3),
        "unit": cells % units,
        "period": cells // units + (cells // units > 4),
        "droppable": row >= 2 * units,
    }
    order = rng.permutation(n)
    return {name: values[order] for name, values in labels.items()}


def members(problem: Problem) -> list[Data]:
    """Return the data of each batch member: labels, a design, and a fit with serially correlated errors."""
    rng = np.random.default_rng(problem.seed)
    labels, result = _labels(problem, rng), []
    for member in range(1 if problem.batch == "none" else 2):
        if member == 0 or problem.batch == "designs":
            X, w = _design(problem, rng), np.ones(problem.n)
            if problem.weights != "none":
                w = rng.uniform(0.3, 3, problem.n)
            if problem.weights == "some zero":
                w[np.flatnonzero(labels["droppable"])[[2, 7, 11]]] = 0
        noise = np.convolve(rng.standard_normal(problem.n + 1), [1, 0.5], "valid")[
            np.argsort(np.argsort(labels["time"]))
        ]
        size = np.abs(X).max(axis=0)
        y = X @ (rng.standard_normal(problem.k) / size) + noise * rng.uniform(0.5, 1.5, problem.n)
        coef = np.linalg.lstsq(X / size * np.sqrt(w)[:, None], y * np.sqrt(w))[0] / size
        data = {"X": X, "y": y, "coef": coef, "residuals": y - X @ coef, "column_sizes": size, **labels}
        result.append(data | {"weights": None if problem.weights == "none" else w, "uniform": rng.random(problem.n)})
    return result
