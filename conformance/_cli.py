"""The command robustcov-conformance."""

import argparse
import collections
import dataclasses
import importlib
import json
import platform
import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import hypothesis.configuration

import robustcov

from . import _speed
from ._backends import Backend, Unavailable, load
from ._checks import NAMES
from ._runner import NOT_APPLICABLE, Check, Outcome, checks

_STATUSES = ("passed", "failed", "skipped")
_CELLS = {"failed": "FAIL", "passed": "ok", "skipped": "skip", "n/a": "n/a"}
"""The text for each status. A cell of the table shows the first of these that occurs in it."""


def _non_negative_integer(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"{text!r} is not a non-negative integer")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustcov-conformance", description="Check that robustcov is right on an array library and device."
    )
    add = parser.add_argument
    add(
        "--backend", default="numpy", help="numpy, torch, cupy, jax, dask, strict, or an importable Array API namespace"
    )
    add("--device", help="such as cuda:0 or gpu (default: the backend's own)")
    add("--dtype", choices=["float64", "float32"], help="default: each that the device has")
    add("--only", "--filter", "-k", default="", metavar="REGEX", help="the functions, or function-check pairs, to run")
    add("--seed", type=_non_negative_integer, default=0, help="the seed of the examples (default: 0)")
    add(
        "--examples",
        type=_non_negative_integer,
        default=3,
        help="random examples for each check, beyond the fixed ones (default: 3)",
    )
    add("--speed", action="store_true", help="also time the main calls here, beside NumPy")
    add("--json", nargs="?", const="-", metavar="FILE", help="write the outcomes to FILE, or instead of the table")
    return parser


def _run(selected: list[Check]) -> list[Outcome]:
    """Run the checks, and show progress on standard error."""
    functions = list(dict.fromkeys(check.function for check in selected))
    outcomes = []
    for number, function in enumerate(functions, start=1):
        print(f"[{number:2}/{len(functions)}] {function} ", end="", file=sys.stderr, flush=True)
        for check in selected:
            if check.function == function:
                outcomes.append(check.run())
                print(
                    {"passed": ".", "failed": "F", "skipped": "s"}[outcomes[-1].status],
                    end="",
                    file=sys.stderr,
                    flush=True,
                )
        print(file=sys.stderr)
    return outcomes


def _report(outcomes: list[Outcome]) -> str:
    """Return the failures, the reasons for skips, and the table of function by check."""
    lines = [f"FAILED {o.function} [{o.check}, {o.dtype}] {o.message}\n    {o.command}" for o in outcomes if o.command]
    for reason in dict.fromkeys(o.message for o in outcomes if o.status == "skipped"):
        cases = {(o.function, o.dtype) for o in outcomes if o.message == reason}
        names = sorted({function for function, _ in cases})
        lines.append(f"skipped {names[0] if len(names) == 1 else f'{len(names)} functions'}: {reason}")
    cells = collections.defaultdict(set)
    for outcome in outcomes:
        cells[outcome.function, outcome.check].add("n/a" if outcome.message == NOT_APPLICABLE else outcome.status)
    rows = [["function", *NAMES]]
    for function in dict.fromkeys(outcome.function for outcome in outcomes):
        found = [cells[function, name] for name in NAMES]
        rows.append([function, *(next((_CELLS[s] for s in _CELLS if s in statuses), "-") for statuses in found)])
    width = max(len(row[0]) for row in rows)
    return "\n".join(
        [*lines, "", *(row[0].ljust(width) + "".join(cell.rjust(10) for cell in row[1:]) for row in rows), ""]
    )


def _environment(backend: Backend) -> dict[str, object]:
    """Name the device and the versions, for a report that others will read."""
    names = ["numpy", "scipy", "array_api_compat", "array_api_extra", backend.xp.__name__.split(".")[0]]
    versions = {name: getattr(importlib.import_module(name), "__version__", "unknown") for name in names}
    about = {"python": platform.python_version(), "robustcov": robustcov.__version__, **versions}
    return {"device_name": backend.device_description(), "platform": platform.platform(), "versions": about}


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if all checks passed, 1 if any failed or none ran, and 2 if the suite could not start."""
    options = _parser().parse_args(arguments)
    chosen = {name: getattr(options, name) for name in ("backend", "device", "dtype", "only", "seed", "examples")}
    try:
        selected, backends = checks(**chosen), load(options.backend, options.device, options.dtype)
        if options.json not in (None, "-"):
            Path(options.json).touch()
    except (Unavailable, OSError, re.error) as error:
        print(f"robustcov-conformance: {'--only: ' if isinstance(error, re.error) else ''}{error}", file=sys.stderr)
        return 2
    with tempfile.TemporaryDirectory() as scratch:
        hypothesis.configuration.set_hypothesis_home_dir(scratch)  # leave nothing in the working directory
        outcomes = _run(selected)
        hypothesis.configuration.set_hypothesis_home_dir(None)
    totals = {status: sum(outcome.status == status for outcome in outcomes) for status in _STATUSES}
    timings = [timing for backend in backends for timing in _speed.measure(backend)] if options.speed else []
    if options.json:
        about = {"robustcov": robustcov.__version__, **_environment(backends[0]), **chosen, **totals}
        details = {"outcomes": list(map(dataclasses.asdict, outcomes)), "speed": [row._asdict() for row in timings]}
        text = json.dumps(about | details, indent=1)
        print(text) if options.json == "-" else Path(options.json).write_text(text + "\n", "utf-8")
    if options.json != "-" and outcomes:
        print(_report(outcomes))
        if timings:
            print(_speed.table(timings))
        print(f"{options.backend}: " + ", ".join(f"{count} {status}" for status, count in totals.items()))
    if not totals["passed"] + totals["failed"]:
        print(f"robustcov-conformance: nothing ran for --only {options.only!r}", file=sys.stderr)
    return 0 if totals["passed"] and not totals["failed"] else 1
