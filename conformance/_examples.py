"""One call of one function: its arguments, its expected result, and the error that rounding explains."""

import dataclasses
import functools
import operator
import unittest.mock
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import robustcov
from robustcov._backend import tiling

from . import _dense
from ._arguments import DIMENSIONS, dimensions_of, is_float_array, is_label_array, largest_error
from ._backends import Backend
from ._dense import linear
from ._entries import Entry
from ._inputs import argument, refitted, required_by
from ._problems import Data, Layout, Problem, members


class Mismatch(AssertionError):
    """A result is not what it should be."""


def function_of(entry: Entry) -> Callable[..., Any]:
    return operator.attrgetter(entry.name)(robustcov)


def fields(entry: Entry, result: Any) -> Data:
    if isinstance(result, tuple):
        result = result._asdict()  # type: ignore[attr-defined]
    elif dataclasses.is_dataclass(result):
        result = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    found = result if isinstance(result, dict) else {entry.result: result}
    return {name: value for name, value in found.items() if value is not None}


def arguments(entry: Entry, problem: Problem, options: Data) -> list[Data]:
    """Return the arguments of each batch member."""
    named = [] if entry.call else required_by(function_of(entry))
    result = []
    for data in members(problem):
        chosen = dict(options)
        data, specification = refitted(data, chosen)
        given = (entry.inputs(data, chosen) if entry.inputs else {}) | chosen | specification
        given |= {name: argument(name, data) for name in named if name not in given}
        result.append({name: value for name, value in given.items() if value is not None})
    if unknown := [
        name for name, value in result[0].items() if isinstance(value, np.ndarray) and name not in DIMENSIONS
    ]:
        raise LookupError(f"the suite does not know the axes of {unknown[0]}: add it to _arguments.DIMENSIONS")
    return result


def _broadcastable(values: list[Any], batch: tuple[int, ...]) -> Any:
    """Stack the members' values, with length 1 along the batch axes where they are all the same."""
    if len(values) > 1 and all(np.array_equal(values[0], other) for other in values):
        return values[0]
    stacked = np.reshape(values, batch + values[0].shape)
    for axis in range(len(batch)):
        first = stacked.take([0], axis)
        stacked = first if (stacked == first).all() else stacked
    return stacked


class Example:
    """The arguments of each batch member, rounded to the type under test so that the reference gets them too."""

    def __init__(
        self, entry: Entry, given: list[Data], dtype: str, batch: tuple[int, ...] = (), layout: Layout | None = None
    ) -> None:
        self.entry, self.dtype, self.batch, self.layout = entry, dtype, batch, layout or Layout()
        self._results: dict[Backend, list[Data]] = {}
        self.members = [
            {name: v.astype(dtype).astype(float) if is_float_array(v) else v for name, v in member.items()}
            for member in given
        ]

    @classmethod
    def of(cls, entry: Entry, problem: Problem, options: Data, dtype: str) -> "Example":
        if "effects" in options:  # fixed effects use up degrees of freedom, and singleton clusters are dropped
            problem = problem._replace(n=problem.n + 30, singletons=problem.singletons / 4)
        if "working_model" in options and problem.weights == "none":
            problem = problem._replace(weights="positive")
        # The tests of infer repeat the rows by their frequencies, which must then have no batch axes.
        if not entry.batches or (entry.name == "infer" and "with_frequencies" in options):
            problem = problem._replace(batch=())
        return cls(entry, arguments(entry, problem, options), dtype, problem.batch, problem.layout)

    def with_members(self, given: list[Data]) -> "Example":
        return Example(self.entry, given, self.dtype, self.batch, self.layout)

    def one_by_one(self) -> list["Example"]:
        return [Example(self.entry, [member], self.dtype, (), self.layout) for member in self.members]

    def in_default_layout(self) -> "Example":
        return Example(self.entry, self.members, self.dtype, self.batch)

    def on(self, backend: Backend) -> Data:
        """Return the arguments of one call. An array that all members share gets no batch axes."""
        result, edges = {}, self.layout.chunk_edges
        for name, value in self.members[0].items():
            axes = dimensions_of(name).axes
            if name == "coords":  # like labels, they have no batch, and may stay on the host
                value = value if self.layout.labels == "host" else backend.array(value, 0, edges)
            elif is_float_array(value):
                stacked = _broadcastable([member[name] for member in self.members], self.batch)
                if name == "params":  # the batch shape of a loss or estimating function comes from params
                    stacked = np.broadcast_to(stacked, self.batch + value.shape)
                value = backend.array(stacked, -len(axes) if axes[:1] == "n" else None, edges)
            elif is_label_array(value) and value.dtype.kind == "i" and not self._stays_on_host(name, value, backend):
                value = backend.array(value, 0, edges)
            result[name] = value
        return result

    def _stays_on_host(self, name: str, labels: Any, backend: Backend) -> bool:
        # A series cannot be sorted by times that are a Dask array.
        is_series = backend.is_dask and name == "time" and len(set(labels)) == len(labels)
        return name != "labels" and (self.layout.labels == "host" or (is_series and (np.diff(labels) < 0).any()))

    def call(self, given: Data) -> Data:
        function = function_of(self.entry)
        rows = self.layout.block_rows
        sizes = tiling.SIZES if rows is None else tiling.tiny(rows, given.get("draws", 0))
        with warnings.catch_warnings(), unittest.mock.patch.object(tiling, "SIZES", sizes):
            warnings.simplefilter("ignore", robustcov.RobustCovWarning)
            given = {"groups": None} | given if self.entry.name == "wild_wald_test" else given  # it has no default
            return fields(self.entry, self.entry.call(function, **given) if self.entry.call else function(**given))

    def results(self, backend: Backend) -> list[Data]:
        """Make the call, and return each member's fields as NumPy arrays."""
        if backend not in self._results:
            self._results[backend] = self._compute(backend)
        return self._results[backend]

    def _compute(self, backend: Backend) -> list[Data]:
        given = self.on(backend)
        found = {name: backend.to_numpy(value) for name, value in backend.computed(self.call(given)).items()}
        numeric = {name: value for name, value in self.members[0].items() if is_float_array(value)}
        batch = np.broadcast_shapes(*(given[name].shape[: -value.ndim] for name, value in numeric.items()))
        for name, value in found.items():
            if value.shape[: len(batch)] != batch:
                raise Mismatch(f"returns {name} in the shape {value.shape}, for the batch shape {batch}")
        found = {name: np.broadcast_to(value, self.batch + value.shape[len(batch) :]) for name, value in found.items()}
        return [{name: value[index] for name, value in found.items()} for index in np.ndindex(self.batch)]

    def _dense(self, member: Data) -> Data:
        with np.errstate(all="ignore"):
            return fields(self.entry, _dense.expected(self.entry.name, member))

    @functools.cached_property
    def expected(self) -> list[Data]:
        return [self._dense(member) for member in self.members]

    @functools.cached_property
    def tolerances(self) -> list[float]:
        """Return, for each member, the error to allow.

        It is the sum of two parts. One is the change in the dense formula's result when its inputs are perturbed
        by a few eps. The other is the error of a stable algorithm: eps times X's condition number, divided by one
        minus the largest hat value.
        """
        eps, rng, result = float(np.finfo(self.dtype).eps), np.random.default_rng(0), []
        for member, expected in zip(self.members, self.expected, strict=True):
            perturbed = {
                name: v * (1 + 16 * eps * _perturbation(name, v, rng)) if is_float_array(v) else v
                for name, v in member.items()
            }
            sensitivity = min(largest_error(self._dense(perturbed), expected)[0], 1e5 * eps)
            condition, one_minus_leverage = _conditioning(member)
            # Errors grow with the squared condition number in the dense formulas, which run in float64, and in
            # the entries with a `call`, whose models may invert X'X in the type under test.
            eps_of_squared = eps if self.entry.call else np.finfo(float).eps
            method_error = max(10**-self.entry.digits, eps ** (self.entry.digits / 16) / 4)
            result.append(
                8 * sensitivity
                + (64 * (eps * condition + eps_of_squared * condition**2) + method_error) / one_minus_leverage
            )
        return result


def _perturbation(name: str, value: Any, rng: np.random.Generator) -> Any:
    """Return standard normal noise that is the same for equal values, so that ties and constant columns remain."""
    if name in ("event", "frequencies", "coords", "entry", "population") or (name == "y" and not (value % 1).any()):
        return 0
    distinct, where = np.unique(value, return_inverse=True)
    return rng.standard_normal(len(distinct))[where].reshape(value.shape)


def _conditioning(member: Data) -> tuple[float, float]:
    """Return the condition number of the column-scaled design, and one minus its largest hat value."""
    X = next((member[name] for name in ("X", "estfun", "jacobian") if name in member), None)
    if X is None:
        square = next((member[name] for name in ("hessian", "vcov", "bread") if name in member), np.eye(1))
        size = np.sqrt(np.abs(square.diagonal()))
        return float(np.linalg.cond(square / np.outer(size, size))), 1.0
    X = linear.whiten(X, X[:, 0], member.get("weights"))[0]
    condition, hat = float(np.linalg.cond(X / np.linalg.norm(X, axis=0))), linear.hat_values(X)
    specification = {name: member[name] for name in ("fixed_effects", "instruments", "weights") if name in member}
    if set(specification) - {"weights"} and "params" not in member:
        # Demeaning and the first stage shrink the columns, and relative errors grow by the same factor.
        bread = _dense.expected("bread", {"X": member["X"]} | specification) / len(X)
        condition += float(np.sqrt(np.sum(X**2, axis=0) @ np.diag(bread)))
        hat = _dense.expected("hat_values", {"X": member["X"]} | specification)
    return condition, float(1 - hat[hat < 1 - 1e-12].max())  # rows that are fitted exactly are dropped
