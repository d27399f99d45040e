"""The questions that are put to a stored result, by the release that stored it and by the tests."""

import numpy as np

import robustcov as rc


def _numbers(result):
    return {name: np.asarray(value, float).tolist() for name, value in result._asdict().items()}


def _further_tests(result):
    x, z = (next(name for name in result.names if name.split(".")[-1] == letter) for letter in "xz")
    equations = [f"`{x}` - `{z}` = 0.25", f"`{z}` = 0.1"]
    tests = {
        "table": result.table,
        "test of equations": result.test(equations),
        "test of a function": result.test(lambda coef: coef[x] * coef[z]),
        "wald of one": result.wald(equations[0]),
    }
    return equations, {name: _numbers(test) for name, test in tests.items()} | {
        "arrays": {"coef": result.coef.tolist(), "vcov": result.vcov.tolist()}
    }


def answers_of_inference(result, *, joint=None):
    """`joint` says whether to test jointly. The default is to do so if the method has such a test."""
    equations, numbers = _further_tests(result)
    try:
        numbers |= {} if joint is False else {"wald": _numbers(result.wald(equations))}
    except ValueError as error:
        if joint or "no joint test" not in str(error):
            raise
    return {"names": list(result.names), "text": str(result), "numbers": numbers}


def answers_of_model(model, groups):
    return {"groups": groups} | answers_of_inference(rc.infer(model, "cluster", groups=groups), joint=True)
