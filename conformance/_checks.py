"""The checks. Each takes an example and a backend, and raises `Mismatch` with the size of any error."""

import functools
import importlib.resources
import json
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat
import numpy as np

from . import _scale
from ._arguments import dimensions_of, is_by_row, is_float_array, is_label_array, largest_error, reordered, rescaled
from ._backends import NUMPY, Backend
from ._entries import Entry
from ._examples import Example, Mismatch
from ._problems import Data

_AUTOMATIC_BANDWIDTH = ("meat_hac", "vcov_hac", "vcov_newey_west")


def compare(got: list[Data], expected: list[Data], tolerances: list[float], reference: str) -> None:
    for found, wanted, tolerance in zip(got, expected, tolerances, strict=True):
        if found.keys() != wanted.keys():
            raise Mismatch(f"has the fields {', '.join(found)}, and {reference} has {', '.join(wanted)}")
        error, field = largest_error(found, wanted)
        if not error <= tolerance:
            where = "" if field == "unitless" else f" in {field}"
            raise Mismatch(f"differs from {reference} by {error:.1e}{where}, and {tolerance:.1e} is allowed")


@functools.cache
def _known_answers_file() -> Any:
    return json.loads(importlib.resources.files(__package__).joinpath("known_answers.json").read_text("utf-8"))


def known_answers(entry: Entry, dtype: str) -> Iterator[tuple[Example, Data, str]]:
    """Yield the examples with an answer from R, that answer, and the R code that gave it."""
    known = _known_answers_file()
    for case in known["cases"]:
        if case["function"] == entry.name:
            arrays = {name: known["data"][key] for name, key in (case["arrays"] or {}).items()}
            labels = {name for name, key in (case["arrays"] or {}).items() if key in known["labels"]}
            given = {name: np.array(value, dtype=int if name in labels else float) for name, value in arrays.items()}
            expected = {entry.result if name == "value" else name: v for name, v in case["expected"].items()}
            expected = {name: np.array(value, dtype=float) for name, value in expected.items()}
            yield Example(entry, [given | (case["options"] or {})], dtype), expected, case["source"]


def check_known(example: Example, backend: Backend, expected: Data, source: str) -> None:
    # R gives only some fields. The added tolerance is for its iterative fits, and for the 15 digits in the file.
    found = {name: value for name, value in example.results(backend)[0].items() if name in expected}
    compare([found], [expected], [example.tolerances[0] + 1e-9], f"R's {source}")


def check_dense(example: Example, backend: Backend) -> None:
    compare(example.results(backend), example.expected, example.tolerances, "the dense formula")


def check_numpy(example: Example, backend: Backend) -> None:
    reference = example.in_default_layout().results(NUMPY)
    compare(example.results(backend), reference, example.tolerances, "NumPy in float64")


def _should_be_semidefinite(entry: Entry, given: Data) -> bool:
    may_be_indefinite = (
        given.get("kernel") in ("truncated", "tukey-hanning")
        or "lag_weights" in given
        or given.get("pairwise", False)
        or np.ndim(given.get("groups", 0)) == 2
    )
    return bool(entry.semidefinite and (given.get("fix", False) or not may_be_indefinite))


def _relabelled(given: Data, keep_order: bool) -> Data:
    """Replace group labels by text, and shift and stretch times.

    Random draws are assigned to clusters in sorted order, so `keep_order` keeps that order for methods that draw.
    """
    result = dict(given)
    for name, value in given.items():
        if dimensions_of(name).are_names:
            result[name] = np.char.zfill((value + 100 if keep_order else value * 37 % 9973).astype(str), 6)
        elif name == "labels" or (name == "time" and is_label_array(value)):
            result[name] = value * (1 if "time_step" in given else 7) + 10**6
    return result


def check_invariances(example: Example, backend: Backend) -> None:
    """Reorder the rows, relabel, rescale the columns and split the batch. Check symmetry and definiteness too."""
    entry, first, results = example.entry, example.members[0], example.results(backend)
    tolerances = [2 * tolerance for tolerance in example.tolerances]

    def check_under(name: str, change: Callable[[Data], Data], effect: Callable[[Data], Data] = dict) -> None:
        changed = example.with_members([change(member) for member in example.members])
        compare(changed.results(backend), [effect(result) for result in results], tolerances, f"itself under {name}")

    rows = [len(value) for name, value in first.items() if is_by_row(name)]
    if rows and ("rng" not in first or "groups" in first or "time" in first):
        reorder = functools.partial(reordered, order=np.random.default_rng(1).permutation(rows[0]))
        check_under("a new row order", reorder, reorder)
    if any(map(is_label_array, first.values())):
        check_under("new labels", functools.partial(_relabelled, keep_order="rng" in first))
    columns = [value.shape[-1] for name, value in first.items() if dimensions_of(name).scale_power]
    if columns:
        # Automatic bandwidths and `fix` are invariant only if all columns are rescaled by the same factor.
        function = first.get("estimator", entry.name)
        has_automatic_bandwidth = function.startswith("bandwidth") or function in _AUTOMATIC_BANDWIDTH
        k = min(columns)  # the instruments, or a model's parameters, can outnumber the columns of X
        scales = np.full(k, 3.0) if has_automatic_bandwidth or first.get("fix") else 3.0 * 10.0 ** -np.arange(k)
        check_under(
            "rescaled columns", functools.partial(rescaled, scales=scales), functools.partial(rescaled, scales=scales)
        )
    if len(example.members) > 1:
        alone = [single.results(backend)[0] for single in example.one_by_one()]
        compare(results, alone, tolerances, "its batch members one by one")

    for result, tolerance in zip(results, tolerances, strict=True):
        if entry.result in ("vcov", "meat"):
            matrix = result[entry.result].astype(float)
            compare([{"vcov": matrix}], [{"vcov": matrix.T}], [4 * float(np.finfo(example.dtype).eps)], "its transpose")
            size = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
            lowest = np.linalg.eigvalsh(matrix / np.outer(size, size))[0]
            if _should_be_semidefinite(entry, first) and lowest < -tolerance:
                raise Mismatch(f"is not positive semi-definite: on the correlation scale an eigenvalue is {lowest:.1e}")


def check_contract(example: Example, backend: Backend) -> None:
    """Results must have the inputs' namespace, device and type, and the inputs must be unchanged."""
    given = example.on(backend)
    arrays = {
        name: given[name]
        for name, value in example.members[0].items()
        if is_float_array(value) or is_label_array(value)
    }
    before = {name: backend.to_numpy(array).copy() for name, array in arrays.items()}
    ones = backend.array(np.ones(2))
    found = {name: value for name, value in example.call(given).items() if name != "n_levels"}
    computed = backend.computed(found)
    for name, value in found.items():
        if array_api_compat.array_namespace(value) is not array_api_compat.array_namespace(ones):
            raise Mismatch(f"returns {name} as a {type(value).__module__}.{type(value).__name__}")
        if array_api_compat.device(value) != array_api_compat.device(ones):
            raise Mismatch(f"returns {name} on {array_api_compat.device(value)}, not {array_api_compat.device(ones)}")
        if name != "codes" and (value.dtype != ones.dtype or backend.to_numpy(computed[name]).dtype != backend.dtype):
            raise Mismatch(f"returns {name} in {backend.to_numpy(computed[name]).dtype}, not {backend.dtype}")
    for name, array in arrays.items():
        if not np.array_equal(backend.to_numpy(array), before[name]):
            raise Mismatch(f"changes its input {name}")


def check_scale(case: _scale.Case, backend: Backend) -> None:
    if message := _scale.describe_mismatch(case, backend):
        raise Mismatch(message)


def check_refusal(example: Example, backend: Backend) -> None:
    """A call that the entry does not list as working on Dask must raise at once, and not when it is computed."""
    try:
        example.call(example.on(backend))
    except TypeError as error:
        if "cannot work on Dask arrays" in str(error):
            return
        raise
    raise Mismatch("takes Dask arrays with options that its entry does not list as supported")


ON_EXAMPLES = {"dense": check_dense, "numpy": check_numpy, "laws": check_invariances, "contract": check_contract}
NAMES = ("known", *ON_EXAMPLES, "mixed", "scale")
