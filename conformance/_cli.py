"""The command robustcov-conformance: its options."""

import argparse
import importlib
import sys
from collections.abc import Sequence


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


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 if all checks passed, 1 if any failed or none ran, and 2 if the suite could not start."""
    options = _parser().parse_args(arguments)
    try:
        importlib.import_module(__package__).checks  # noqa: B018 - it needs the extra, which the help does not
    except ImportError as error:
        print(f"robustcov-conformance: {error}", file=sys.stderr)
        return 2
    return int(importlib.import_module("._report", __package__).run_and_report(options))
