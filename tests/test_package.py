"""What a user of the package relies on besides its numbers: pickles, the version and static types."""

import importlib.metadata
import pickle
import pickletools
import subprocess
import sys

import pytest

import robustcov as rc
from tests.helpers import ROOT, assert_close

STORED = ROOT / "tests" / "stored" / "results-0.1.pickle"


def test_results_pickled_by_version_0_1_load_whole():
    fit, table, wald, factor, parts, warning, text = pickle.loads(STORED.read_bytes())
    classes = [rc.Fit, rc.CoefTable, rc.WaldResult, rc.Factor, rc.models.Parts, rc.RobustCovWarning]
    assert [type(result) for result in (fit, table, wald, factor, parts, warning)] == classes
    assert_close(fit.coef, [0.9, 1.4])
    assert_close(wald.statistic, table.statistic[1] ** 2)
    assert (factor.codes.tolist(), factor.n_levels, table.summary()) == ([1, 0, 1], 2, text)
    assert_close(parts.residuals, fit.residuals)


@pytest.mark.parametrize(("module", "name"), [("_covariance.parts", "Fit"), ("_array.columns", "Factor")])
def test_an_old_pickle_loads_before_robustcov_is_imported(module, name):
    code = f"import pickle; print(pickle.loads(b'crobustcov.{module}\\n{name}\\n.').__module__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "robustcov"


def test_new_pickles_name_only_public_modules():
    results = pickle.loads(STORED.read_bytes())[:6]
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(results)) if isinstance(word, str)}
    assert {word for word in words if word.startswith("robustcov")} == {"robustcov", "robustcov.models"}


def test_the_version_is_that_of_the_distribution():
    assert rc.__version__ == importlib.metadata.version("robustcov")


USER_CODE = """
import numpy as np, pandas as pd, polars as pl, torch
from numpy.typing import NDArray
import robustcov as rc

def on_numpy(X: NDArray[np.float64], y: NDArray[np.float64], g: list[str]) -> NDArray[np.float64]:
    coef, e = rc.least_squares(X, y)
    return rc.coef_test(coef, rc.vcov_cluster(X, e, (g, rc.factorize(g)), kind="CR2"), df=9).p_value

def on_torch(X: torch.Tensor, e: torch.Tensor) -> torch.Tensor:
    return rc.standard_errors(rc.vcov_hac(X, e, bandwidth="andrews")) + rc.models.nls(X, e).bread

def on_frames(X: pd.DataFrame, Z: pl.DataFrame) -> NDArray[np.floating]:
    return rc.vcov_cluster(X, X["e"], X[["a", "b"]]) + rc.vcov_hc(Z, Z["e"]) + rc.meat([[1, 2], [3, 4]])

def from_a_frame(X: pd.DataFrame) -> NDArray[np.floating]:
    return rc.bread(X)

def mistakes(X: torch.Tensor) -> NDArray[np.float64]:
    rc.vcov_hc(X, X, kind="HC9")  # type: ignore[arg-type]
    result = rc.bread(X)
    return result  # type: ignore[return-value]
"""


@pytest.mark.slow
def test_a_users_code_passes_strict_type_checks(tmp_path):
    for needed in ("mypy", "torch"):
        pytest.importorskip(needed)
    (tmp_path / "user.py").write_text(USER_CODE)
    (tmp_path / "robustcov").symlink_to(ROOT / "robustcov")  # mypy cannot follow an editable install
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "user.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
