import inspect
import json
import shlex

import array_api_strict as strict
import numpy as np
import pytest

import robustcov as rc
from robustcov_conformance import checks
from robustcov_conformance._cli import main
from robustcov_conformance._entries import ENTRIES

ARRAY = type(strict.asarray(0))


def test_every_public_function_has_an_entry():
    public = [name for name in rc.__all__ if inspect.isfunction(getattr(rc, name))]
    public += [f"models.{name}" for name in rc.models.__all__ if inspect.isfunction(getattr(rc.models, name))]
    assert sorted(entry.name for entry in ENTRIES) == sorted(public)


@pytest.mark.parametrize("check", checks("numpy", examples=2), ids=str)
def test_numpy_conforms(check):
    outcome = check.run()
    assert outcome.status != "failed", outcome.message


def round_products(patch):
    original = ARRAY.__matmul__
    patch.setattr(
        ARRAY, "__matmul__", lambda a, b: strict.astype(strict.astype(original(a, b), strict.float32), a.dtype)
    )


def sort_wrongly(patch):
    original = strict.argsort
    patch.setattr(strict, "argsort", lambda x, **options: strict.roll(original(x, **options), 1, axis=-1))


def drop_the_device(patch):
    original = strict.sqrt
    patch.setattr(strict, "sqrt", lambda x: original(x).to_device(strict.Device("CPU_DEVICE")))


@pytest.mark.parametrize(
    ("fault", "function", "message"),
    [
        (round_products, "vcov_hc", "differs from the dense formula by"),
        (sort_wrongly, "vcov_cluster", "differs from the dense formula by"),
        (drop_the_device, "standard_errors", "not array_api_strict.Device('device1')"),
    ],
)
def test_a_broken_namespace_fails_by_name(capsys, fault, function, message):
    arguments = ["--backend", "array_api_strict", "--device", "device1", "--dtype", "float64", "-k", f"^{function}$"]
    with pytest.MonkeyPatch.context() as patch:
        fault(patch)
        assert main(arguments) == 1
        report = capsys.readouterr().out
        assert f"FAILED {function}" in report
        assert message in report
        assert any(line.startswith(function) and "FAIL" in line for line in report.splitlines())

        failure, command = report.splitlines()[:2]
        assert main(shlex.split(command)[1:]) == 1
        assert capsys.readouterr().out.splitlines()[0] == failure
    assert main(arguments) == 0


@pytest.mark.parametrize(
    ("fault", "failing"),
    [
        (lambda result, estfun: result * (1 + 1e-8), "known dense"),
        (lambda result, estfun: result + 1e-6 * estfun[..., :1, :1], "laws"),
        (lambda result, estfun: result.astype(np.float32), "contract"),
        (lambda result, estfun: (estfun.fill(0), result)[1], "contract"),
    ],
)
def test_each_check_can_fail(monkeypatch, fault, failing):
    original = rc.meat

    def broken(estfun, *, adjust=False):
        return fault(original(estfun, adjust=adjust), estfun)

    monkeypatch.setattr(rc, "meat", broken)
    for name in failing.split():
        (check,) = checks(dtype="float64", only=f"^meat-{name}$")
        with pytest.raises(AssertionError, match=r"^meat .*\nrobustcov-conformance --backend numpy"):
            check()


@pytest.mark.parametrize(
    "arguments",
    [
        ["--backend", "no_such_library"],
        ["--backend", "json"],
        ["--device", "cuda"],
        ["--backend", "strict", "--device", "device9"],
        ["--backend", "strict", "--device", "no_float64", "--dtype", "float64"],
        ["--backend", "torch", "--device", "cuda:99"],
        ["--only", "("],
        ["--only", "no_such_function"],
    ],
)
def test_what_cannot_run_gets_one_line(capsys, arguments):
    assert main(arguments) != 0
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)


def test_json_output(capsys, tmp_path):
    assert main(["--only", "^bread$", "--seed", "3", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["passed"], printed["seed"], printed["outcomes"][0]["function"]) == (8, 3, "bread")
    assert main(["--only", "^bread$", "--seed", "3", "--json", str(tmp_path / "out.json")]) == 0
    assert json.loads((tmp_path / "out.json").read_text()) == printed
