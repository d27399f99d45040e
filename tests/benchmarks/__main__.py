"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import importlib
import re
import sys

from robustcov_conformance import Unavailable
from robustcov_conformance._backends import load
from tests.benchmarks.harness import Device

TABLES = ("main", "floor", "peers", "scaling", "beyond_memory")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("--backend", default="numpy", choices=["numpy", "torch", "cupy", "jax"])
    parser.add_argument("--device", help="such as cuda or gpu")
    parser.add_argument(
        "--table",
        choices=TABLES,
        help="default: all but main, which repeats their rows",
    )
    parser.add_argument("--only", default="", metavar="REGEX", help="the rows to run")
    args = parser.parse_args()
    try:
        (backend,) = load(args.backend, args.device, "float64")
    except Unavailable as error:
        sys.exit(str(error))
    with backend.active():
        for table in [args.table] if args.table else TABLES[1 : None if args.backend == "numpy" else -1]:
            print(f"\n## {table}\n")
            importlib.import_module(f"tests.benchmarks.{table}").run(Device(backend), re.compile(args.only).search)


if __name__ == "__main__":
    main()
