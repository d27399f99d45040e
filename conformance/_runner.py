"""Which checks there are for a backend, and how one runs."""

import dataclasses
import functools
import importlib.util
import re
import shlex
from collections.abc import Callable, Iterator
from typing import Any

import hypothesis
from hypothesis import strategies as st

from . import _checks
from ._backends import Backend, load
from ._entries import ENTRIES, Entry
from ._examples import Example, arguments
from ._problems import HARD, LARGE, PROBLEMS, Data, Problem


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The result of one check. `status` is "passed", "failed" or "skipped"."""

    function: str
    check: str
    dtype: str
    status: str
    examples: int
    message: str = ""
    command: str = ""


@functools.lru_cache(maxsize=1)  # both types see the same problems
def _drawn(name: str, seed: int, count: int) -> list[tuple[Problem, Data]]:
    """Return problems and options: every alternative once, a hard and a large problem, and `count` from Hypothesis."""
    lists = next(entry.options for entry in ENTRIES if entry.name == name)

    def merged(choices: Any) -> Data:
        return {key: value for choice in choices for key, value in choice.items()}

    rounds = range(max(map(len, lists), default=1))
    found = [(Problem(seed + i), merged(each[i % len(each)] for each in lists)) for i in rounds]
    found.append((HARD._replace(seed=seed), found[0][1]))
    found.append((LARGE._replace(seed=seed), found[min(1, len(rounds) - 1)][1]))

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=count + 1,  # the first is the plainest problem, which is there already
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(PROBLEMS, st.tuples(*map(st.sampled_from, lists)))
    def collect(problem: Problem, choices: Any) -> None:
        found.append((problem, merged(choices)))

    plain = len(found)
    collect()
    return found[:plain] + found[plain + 1 :]


class _Examples:
    """The examples of one function in one type. Its checks share them, and with them their results."""

    def __init__(self, entry: Entry, dtype: str, seed: int, count: int) -> None:
        self._entry, self._dtype, self.seed, self.count = entry, dtype, seed, count

    @functools.cached_property
    def described(self) -> list[tuple[str, Example]]:
        result = []
        for problem, options in _drawn(self._entry.name, self.seed, self.count):
            if self._entry.name == "models.from_statsmodels":
                problem = problem._replace(batch="none")
            given = arguments(self._entry, problem, options)
            example = Example(self._entry, given, self._dtype, host_labels=problem.labels == "host")
            result.append((f"{problem}, {options}", example))
        return result


class Check:
    """One check of one function in one floating type. `str` of it suits a test's id."""

    def __init__(self, entry: Entry, name: str, backend: Backend, examples: _Examples) -> None:
        self.function, self.name = entry.name, name
        self._entry, self._backend, self._examples = entry, backend, examples

    def __str__(self) -> str:
        return f"{self.function}-{self.name}-{self._backend.dtype}"

    def __call__(self) -> None:
        """Run the check, and raise `AssertionError` if it fails."""
        outcome = self.run()
        if outcome.status == "failed":
            raise AssertionError(f"{self.function} {outcome.message}\n{outcome.command}")

    def run(self) -> Outcome:
        """Run the check. A failure is an outcome, not an exception."""
        outcome = functools.partial(Outcome, self.function, self.name, self._backend.dtype)
        if self.function == "models.from_statsmodels":
            if (self._backend.xp.__name__, self._backend.dtype) != ("numpy", "float64"):
                return outcome("skipped", 0, "statsmodels is NumPy in float64")
            if importlib.util.find_spec("statsmodels") is None:
                return outcome("skipped", 0, "statsmodels is not installed")
        done = 0
        with self._backend.active():
            for described, step in self._steps():
                try:
                    step()
                    done += 1
                except Exception as error:
                    if (
                        self._backend.is_dask
                        and isinstance(error, TypeError)
                        and "These take Dask arrays" in str(error)
                    ):
                        continue
                    what = (
                        str(error) if isinstance(error, _checks.Mismatch) else f"raises {type(error).__name__}: {error}"
                    )
                    return outcome("failed", done + 1, f"{what} ({described})", self._command())
        if done:
            return outcome("passed", done)
        if self._backend.is_dask and not self._entry.dask:
            return outcome("skipped", 0, "it refuses Dask arrays")
        return outcome("failed", 0, "has no example that ran", self._command())

    def _steps(self) -> Iterator[tuple[str, Callable[[], None]]]:
        if self.name == "known":
            for example, expected, source in _checks.known_answers(self._entry, self._backend.dtype):
                yield "a known answer", functools.partial(_checks.check_known, example, self._backend, expected, source)
            return
        for described, example in self._examples.described:
            yield described, functools.partial(_checks.ON_EXAMPLES[self.name], example, self._backend)

    def _command(self) -> str:
        device = [] if self._backend.device_name is None else ["--device", self._backend.device_name]
        only = f"^{self.function}-{self.name}$"
        words = ["--backend", self._backend.name, *device, "--dtype", self._backend.dtype, "--only", only]
        return shlex.join(
            [
                "robustcov-conformance",
                *words,
                "--seed",
                str(self._examples.seed),
                "--examples",
                str(self._examples.count),
            ]
        )


def checks(
    backend: Any = "numpy",
    *,
    device: str | None = None,
    dtype: str | None = None,
    only: str = "",
    seed: int = 0,
    examples: int = 3,
) -> list[Check]:
    """Return the suite's checks for a backend. Each can be called as a test.

    Parameters
    ----------
    backend : str or module
        "numpy", "torch", "cupy", "jax", "dask", "strict", or any Array API namespace or its import name.
    device : str, optional
        Such as "cuda:0". The default is the backend's own.
    dtype : {"float64", "float32"}, optional
        The default is each of them that the device has.
    only : str
        A regular expression. It is searched for in "function" and in "function-check".
    seed, examples : int
        The seed and number of the examples that Hypothesis adds to the fixed ones.

    Raises
    ------
    Unavailable
        If the backend, device or type does not exist here.
    """
    backends, pattern = load(backend, device, dtype), re.compile(only)
    return [
        Check(entry, name, each, shared)
        for entry in ENTRIES
        for each in backends
        for shared in [_Examples(entry, each.dtype, seed, examples)]
        for name in _checks.NAMES
        if pattern.search(entry.name) or pattern.search(f"{entry.name}-{name}")
    ]
