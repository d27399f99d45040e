import dataclasses
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from robustcov_conformance._arguments import largest_error

ROOT = Path(__file__).parents[1]


class On:
    """Calls a function on a backend. Float arrays go to its device; labels stay on the host."""

    def __init__(self, backend):
        self.backend, self.array, self.name = backend, backend.array, backend.name

    def __call__(self, function, *args, **kwargs):
        def there(value):
            return self.array(value) if isinstance(value, np.ndarray) and value.dtype.kind == "f" else value

        return self.back(function(*map(there, args), **{name: there(value) for name, value in kwargs.items()}))

    def back(self, result):
        if isinstance(result, tuple):
            return type(result)(*map(self.back, result))
        if dataclasses.is_dataclass(result):
            arrays = [field.name for field in dataclasses.fields(result) if field.name != "labels"]
            return dataclasses.replace(result, **{name: self.back(getattr(result, name)) for name in arrays})
        return None if result is None else self.backend.to_numpy(result)


def regression(n=48, k=3, seed=0, X=None):
    """A fit, with clusters g and a balanced panel of 6 units. `we` are the residuals under the weights `w`."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, k - 1))]) if X is None else X
    n = len(X)
    y = X[:, -1] / np.abs(X[:, -1]).max() + rng.standard_normal(n) * rng.uniform(0.5, 2, n)
    size = np.abs(X).max(axis=0)
    coef = np.linalg.lstsq(X / size, y)[0] / size
    rows = np.arange(n)
    labels = {"g": np.random.default_rng(seed).permutation(rows % 8), "unit": rows % 6, "t": rows // 6}
    w = rng.uniform(0.5, 2, n)
    return SimpleNamespace(X=X, y=y, coef=coef, e=y - X @ coef, w=w, we=residuals(X, y, w), n=n, rng=rng, **labels)


def residuals(X, y, weights=1):
    root, X = np.sqrt(weights * np.ones(len(y))), X / np.abs(X).max(axis=0)
    return y - X @ np.linalg.lstsq(X * root[:, None], y * root)[0]


# For tests of what holds for any residuals, and of designs with dummies for rows or clusters.
any_residuals = pytest.mark.filterwarnings("ignore:the residuals are not those of this fit")
with_dummies = pytest.mark.filterwarnings(
    "ignore:the variance of .* rests on a", "ignore:the residuals hold no information", "ignore:X has a dummy for each"
)


def assert_close(got, expected, tolerance=1e-10):
    """Compare a covariance on the scale of its standard errors, and anything else entry by entry."""
    got, expected = np.asarray(got), np.asarray(expected)
    assert got.shape == expected.shape
    assert not np.isnan(expected).any()
    if expected.ndim == 2 and expected.shape[0] == expected.shape[1]:
        assert largest_error({"vcov": got}, {"vcov": expected})[0] <= tolerance
    else:
        np.testing.assert_allclose(got, expected, rtol=tolerance)


def assert_fields(got, expected, tolerance=1e-9):
    def fields(result):
        if dataclasses.is_dataclass(result):
            return {name: value for name, value in dataclasses.asdict(result).items() if name != "labels"}
        return result if isinstance(result, dict) else result._asdict()

    error, field = largest_error(fields(got), fields(expected))
    assert error <= tolerance, field


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} belongs to its authors, and is not distributed with the project")
    return path
