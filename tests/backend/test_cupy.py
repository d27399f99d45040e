"""What can be checked of CuPy without a GPU."""

import ast
import functools
import inspect
import sys

import numpy as np
import pytest

from robustcov._backend._cupy import CUPY
from tests.helpers import ROOT, assert_close


def namespace_uses():
    """Yield each attribute of `xp` or of `namespace(...)` in the source, with the call that it is part of."""
    for path in sorted((ROOT / "robustcov").rglob("*.py")):
        tree = ast.parse(path.read_text("utf-8"))
        calls = {id(node.func): node for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            names, base = [], node
            while isinstance(base, ast.Attribute) and base.attr != "xp":
                names, base = [base.attr, *names], base.value
            text = ast.unparse(base) if names else ""
            if (
                text == "xp"
                or text.endswith(".xp")
                or (isinstance(base, ast.Call) and ast.unparse(base.func) == "namespace")
            ):
                yield f"{path.name}:{node.lineno}", names, calls.get(id(node))


def test_every_call_fits_cupys_signature():
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed: nox -s cupy runs this")
    import array_api_compat.cupy as xp

    problems, checked = [], 0
    for place, names, call in namespace_uses():
        try:
            function = functools.reduce(getattr, names, xp)
            if isinstance(function, cupy.ufunc) and call is not None:
                assert (len(call.args), call.keywords) == (function.nin, [])
            elif call is not None:
                inspect.signature(function).bind(*call.args, **{word.arg: None for word in call.keywords})
            checked += 1
        except (AttributeError, TypeError, AssertionError) as error:
            problems.append(f"{place} {'.'.join(names)}: {error}")
    assert problems == []
    assert checked > 300
    assert all(hasattr(cupy.ndarray, name) for name in ("mT", "device", "get", "__matmul__", "__abs__"))
    assert callable(cupy.add.at)


def test_cupys_route_for_sums_by_group_with_numpy_in_its_place(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", np)
    values, codes = np.random.default_rng(0).random((2, 9, 3)), np.arange(9) % 4
    assert_close(CUPY._sum_by_code(values, codes, 4), np.eye(4)[codes].T @ values)
