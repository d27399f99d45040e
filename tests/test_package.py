"""What a user of the package relies on besides its numbers: the version and static types."""

import importlib.metadata
import subprocess
import sys

import pytest

import robustcov as rc
from tests.helpers import ROOT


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

def from_a_fit(fit: object, X: torch.Tensor) -> tuple[NDArray[np.floating], torch.Tensor]:
    result = rc.infer(fit, "cluster", groups="state")
    return result.vcov, rc.infer(fit, X=X).test("x").p_value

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
