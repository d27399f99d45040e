"""The check `scale`: many realistic rows, a large batch, and inputs that are hard in float32.

The reference is robustcov on NumPy in float64, on the same rounded numbers. The other checks compare that with
the dense formulas, which cannot take so many rows.
"""

import functools
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import robustcov

from ._arguments import dimensions_of, is_float_array
from ._backends import NUMPY, Backend
from ._problems import Data

_TOLERANCES = {"float32": 1e-3, "float64": 1e-8}
_ROWS, _MEMBERS = 300_000, 33_000


class Case(NamedTuple):
    function: str
    data: Callable[[], Data]
    arguments: str
    """The keys of the data to pass, as `key` or `name=key`."""
    options: Data = {}  # noqa: RUF012
    may_warn: bool = False
    """Whether an inaccurate answer passes if it comes with a warning."""

    def given(self) -> Data:
        names = [(word.split("=")[0], word.split("=")[-1]) for word in self.arguments.split()]
        return {name: self.data()[key] for name, key in names} | self.options


def _fitted(X: Any, y: Any, weights: Any = None, **more: Any) -> Data:
    X, y = X.astype(np.float32).astype(float), y.astype(np.float32).astype(float)
    coef, e = robustcov.least_squares(X, y, weights=weights)
    return {"X": X, "y": y, "weights": weights, "coef": coef, "residuals": e} | more


@functools.cache
def survey() -> Data:
    """A constant, a dummy, a year and an income; weights of three values; a binary outcome and a year of birth."""
    rng, row = np.random.default_rng(0), np.arange(_ROWS)
    income = np.exp(10.5 + 0.7 * rng.standard_normal(_ROWS)).round()
    X = np.column_stack([np.ones(_ROWS), rng.integers(2, size=_ROWS), rng.integers(1990, 2020, _ROWS), income])
    y = 1.0 * (rng.random(_ROWS) < 0.3 + 0.1 * np.sin(row / 2))
    labels = {"regions": rng.integers(12, size=_ROWS), "firms": row // 300, "unit": row // 20, "period": row % 20}
    birth = np.round(1980 + 10 * rng.standard_normal(_ROWS))
    data = _fitted(X, y, rng.choice([0.75, 1.25, 2.125], _ROWS), birth=birth, **labels)
    data["coords"] = rng.uniform([30, -120], [48, -75], (_ROWS // 10, 2))[row // 10]
    return data | {"estfun": X * (data["weights"] * data["residuals"])[:, None], "restrictions": np.eye(4)[1:]}


@functools.cache
def large_batch() -> Data:
    """A batch of small regressions, with more members than some devices can factorise in one call."""
    rng = np.random.default_rng(0)
    X = np.stack([np.ones((_MEMBERS, 24)), rng.random((_MEMBERS, 24))], axis=-1)
    data = _fitted(X, rng.standard_normal((_MEMBERS, 24)), groups=np.arange(24) % 6, restrictions=np.eye(2))
    one_collinear = data["X"].copy()
    one_collinear[7, :, 1] = 2
    return data | {"vcov": robustcov.vcov_hc(data["X"], data["residuals"]), "one_collinear": one_collinear}


@functools.cache
def one_huge_income() -> Data:
    rng = np.random.default_rng(0)
    income = np.append(1e9, np.exp(10.5 + 0.7 * rng.standard_normal(999)).round())
    return _fitted(np.column_stack([np.ones(1000), income]), rng.standard_normal(1000), groups=np.arange(1000) // 20)


@functools.cache
def unequal_variances() -> Data:
    has_high_variance = np.arange(2000) % 2
    noise = np.random.default_rng(0).standard_normal(2000) * np.where(has_high_variance, 3000, 1)
    return _fitted(np.column_stack([np.ones(2000), has_high_variance]), noise, groups=np.arange(2000) % 40)


@functools.cache
def large_magnitudes() -> Data:
    series = np.apply_along_axis(np.convolve, 1, np.random.default_rng(0).standard_normal((2, 240)), [1, 1, 1], "same")
    return _fitted(np.column_stack([np.ones(240), 1e10 * series[0]]), 1e9 * series[1])


@functools.cache
def nearly_constant_year() -> Data:
    rng = np.random.default_rng(0)
    data = _fitted(np.column_stack([np.ones(5000), rng.integers(2019, 2021, 5000)]), rng.standard_normal(5000))
    X, e = data["X"], data["residuals"]
    return data | {"bread": robustcov.bread(X), "meat": robustcov.meat_hc(X, e, kind="HC0"), "n": 5000}


@functools.cache
def firms_in_a_chain() -> Data:
    """Of ten workers in each of 120 firms, one moves on to the next. The weights keep the job on the device."""
    rng, worker = np.random.default_rng(0), np.arange(4800) // 4
    firm = np.minimum(worker // 10 + ((worker % 10 == 0) & (np.arange(4800) % 4 >= 2)), 119)
    X = (firm + rng.standard_normal(4800))[:, None].astype(np.float32).astype(float)
    y = (X[:, 0] + 2 * firm + rng.standard_normal(4800)).astype(np.float32).astype(float)
    given = {"weights": rng.choice([0.75, 1.25], 4800), "fixed_effects": np.column_stack([worker, firm])}
    return given | {"X": X, "y": y, "residuals": robustcov.least_squares(X, y, **given).residuals}


_FIT, _TEST = "X residuals weights", "X residuals coef weights"
CASES = [
    Case("least_squares", survey, "X y=birth weights"),
    Case("bread", survey, "X weights"),
    Case("hat_values", survey, "X weights"),
    Case("meat", survey, "estfun"),
    Case("meat_cluster", survey, "estfun groups=regions"),
    Case("vcov_hc", survey, _FIT),
    Case("vcov_hc", survey, _FIT, {"kind": "HC1"}),
    Case("vcov_cluster", survey, f"{_FIT} groups=regions"),
    Case("vcov_cluster", survey, f"{_FIT} groups=firms", {"kind": "CR2"}),
    Case("vcov_newey_west", survey, _FIT, {"lags": 10}),
    Case("vcov_hac", survey, _FIT, {"prewhite": 1}),
    Case("vcov_driscoll_kraay", survey, f"{_FIT} time=period"),
    Case("vcov_panel_hac", survey, f"{_FIT} groups=unit time=period"),
    Case("vcov_pcse", survey, f"{_FIT} groups=unit time=period"),
    Case("vcov_jackknife", survey, f"{_FIT} groups=regions"),
    Case("vcov_bootstrap", survey, f"{_FIT} groups=regions", {"draws": 99, "rng": 0}),
    Case("vcov_ewc", survey, _FIT),
    Case("cluster_test", survey, f"{_TEST} groups=regions", {"working_model": "identity"}),
    Case("vcov_conley", survey, f"{_FIT} coords", {"cutoff": 15}),
    Case("hac_test", survey, _TEST, {"method": "fixed-b"}),
    Case("hc_test", survey, _TEST),
    Case("cluster_test", survey, f"{_TEST} groups=regions"),
    Case("cluster_wald_test", survey, f"{_TEST} groups=firms restrictions"),
    Case("least_squares", firms_in_a_chain, "X y weights fixed_effects"),
    Case("vcov_hc", firms_in_a_chain, f"{_FIT} fixed_effects"),
    Case("least_squares", large_batch, "X y"),
    Case("vcov_hc", large_batch, "X=one_collinear residuals"),
    Case("vcov_cluster", large_batch, "X residuals groups", {"kind": "CR2"}),
    Case("wald_test", large_batch, "coef vcov restrictions"),
    Case("vcov_hc", unequal_variances, "X residuals"),
    Case("vcov_cluster", unequal_variances, "X residuals groups"),
    Case("vcov_hac", large_magnitudes, "X residuals"),
    Case("vcov_newey_west", large_magnitudes, "X residuals"),
    Case("vcov_hc", nearly_constant_year, "X residuals"),
    Case("sandwich", nearly_constant_year, "bread meat n", may_warn=True),
    Case("vcov_hc", one_huge_income, "X residuals", may_warn=True),
    Case("vcov_cluster", one_huge_income, "X residuals groups", {"kind": "CR3"}, may_warn=True),
    Case("cluster_test", one_huge_income, "X residuals coef groups", may_warn=True),
]


def cases_of(function: str) -> Iterator[Case]:
    return (case for case in CASES if case.function == function)


def on_backend(given: Data, backend: Backend) -> Data:
    """Move the arrays of a call to the device."""

    def moved(name: str, value: Any) -> Any:
        axes = dimensions_of(name).axes
        return backend.array(value, -len(axes) if axes[:1] == "n" else None, (0.3, 0.5))

    return {name: moved(name, value) if isinstance(value, np.ndarray) else value for name, value in given.items()}


def _run(case: Case, given: Data, backend: Backend) -> tuple[Data, bool]:
    """Return the result's fields, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = operator.attrgetter(case.function)(robustcov)(**on_backend(given, backend))
    fields = result._asdict() if hasattr(result, "_asdict") else {"result": result}
    has_warned = any(warning.category is robustcov.RobustCovWarning for warning in caught)
    return {name: backend.to_numpy(value).astype(float) for name, value in fields.items()}, has_warned


def _errors(name: str, found: Any, expected: Data, given: Data) -> Any:
    """Return the errors of a field, each relative to the size for which float32 is promised to be within 0.1%."""
    wanted = expected[name]
    if name == "coef":  # in tens of standard errors
        spread = np.linalg.norm(expected["residuals"], axis=-1, keepdims=True) / np.sqrt(given["X"].shape[-2])
        scale = 10 * spread * np.linalg.norm(np.linalg.pinv(given["X"]), axis=-1)
    elif name == "result" and wanted.ndim > 1:
        roots = np.sqrt(np.diagonal(wanted, axis1=-2, axis2=-1))
        scale = 2 * roots[..., :, None] * roots[..., None, :]
    elif name in ("estimate", "ci_lower", "ci_upper"):
        scale = np.abs(wanted) + 4 * expected["std_error"]
    else:
        scale = np.abs(wanted) + (name in ("statistic", "p_value", "residuals"))
    with np.errstate(all="ignore"):
        is_same = (found == wanted) | (np.isnan(found) & np.isnan(wanted))
        return np.where(is_same, 0, np.nan_to_num(np.abs(found - wanted) / scale, nan=np.inf))


def describe_mismatch(case: Case, backend: Backend) -> str | None:
    """Describe how a backend's answer differs from the reference; None if it is within the tolerance."""
    given = {
        name: v.astype(backend.dtype).astype(float) if is_float_array(v) else v for name, v in case.given().items()
    }
    (found, has_warned), (expected, reference_has_warned) = _run(case, given, backend), _run(case, given, NUMPY)
    # Dask's values cannot be read during the call, so it cannot warn, and these inputs are exempt in float32.
    if case.may_warn and (has_warned or (backend.is_dask and backend.dtype == "float32")):
        return None
    if has_warned and not reference_has_warned:
        return "warns of ordinary data"
    error, field = max((float(np.max(_errors(name, found[name], expected, given))), name) for name in expected)
    allowed = _TOLERANCES[backend.dtype]
    return (
        None if error <= allowed else f"differs from NumPy in float64 by {error:.1e} in {field}; {allowed} is allowed"
    )
