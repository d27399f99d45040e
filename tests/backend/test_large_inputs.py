"""The routes that only large inputs take: frames that are not copied, and tensors that go to NumPy's kernels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import threadpoolctl

import robustcov as rc
from robustcov._backend import tiling
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields, peak_bytes, regression

N = 300
ROWS = np.arange(N)
FRAME = pd.DataFrame(regression(N).X, columns=list("abc")).assign(count=ROWS % 7, flag=ROWS % 5 == 0)
D = regression(X=FRAME.to_numpy(float))
CALLS = {
    "least_squares": {"y": D.y, "weights": D.w},
    "estfun": {"residuals": D.e},
    "vcov_hc": {"residuals": D.e},
    "vcov_cluster": {"residuals": D.we, "groups": D.g, "weights": D.w},
    "vcov_newey_west": {"residuals": D.e, "lags": 3},
    "vcov_hac": {"residuals": D.e},
    "vcov_jackknife": {"residuals": D.e, "center": "mean"},
    "vcov_pcse": {"residuals": D.e, "groups": D.unit, "time": D.t},
    "hc_test": {"residuals": D.e, "coef": D.coef},
    "cluster_test": {"residuals": D.e, "coef": D.coef, "groups": D.g},
    "wild_bootstrap_test": {"residuals": D.e, "coef": D.coef, "groups": D.g},
}


@pytest.fixture
def _as_if_large(monkeypatch):
    monkeypatch.setattr(tiling, "SIZES", tiling.tiny(20)._replace(threaded_elements=100))


def assert_dense(name, found, given):
    expected = dense.expected(name, given)
    (assert_fields if isinstance(found, tuple) else assert_close)(found, expected, 1e-8)


@pytest.mark.usefixtures("_as_if_large")
@pytest.mark.parametrize("frame", [FRAME, pl.from_pandas(FRAME)], ids=["pandas", "polars"])
@pytest.mark.parametrize("name", CALLS)
def test_a_frame_of_mixed_types_in_blocks(frame, name):
    found = getattr(rc, name)(frame, **CALLS[name])
    assert all(type(field) is np.ndarray for field in (found if isinstance(found, tuple) else [found]))
    assert_dense(name, found, {"X": D.X} | CALLS[name])


@pytest.mark.usefixtures("_as_if_large")
def test_a_frame_in_blocks_with_effects_instruments_and_a_missing_value():
    slopes, given = FRAME.assign(a=np.cos(ROWS)), {"y": D.y, "fixed_effects": D.g}
    given["instruments"] = np.column_stack([slopes, np.sin(ROWS)]).astype(float)
    assert_dense("least_squares", rc.least_squares(slopes, **given), {"X": slopes.to_numpy(float)} | given)
    with pytest.raises(ValueError, match="X has a NaN, infinite or missing value, first in row 250"):
        rc.vcov_hc(FRAME.assign(b=FRAME.b.where(ROWS != 250)), D.e)


def test_a_large_frame_is_not_copied():
    rows = np.arange(1_500_000)
    frame = pd.DataFrame({f"x{j}": rows % (j + 2) == 0 for j in range(10)}).assign(z=np.sin(rows))
    e = rc.least_squares(frame, np.cos(rows)).residuals
    assert peak_bytes(lambda: rc.vcov_hc(frame, e)) < 8 * frame.size / 4


@pytest.mark.usefixtures("_as_if_large")
@pytest.mark.parametrize("name", CALLS)
def test_large_tensors_on_the_cpu(name):
    torch = pytest.importorskip("torch")
    given = {"X": D.X} | CALLS[name]
    found = getattr(rc, name)(**{key: torch.asarray(a) if np.ndim(a) else a for key, a in given.items()})
    assert_dense(name, type(found)(*[a.numpy() for a in found]) if isinstance(found, tuple) else found.numpy(), given)


@pytest.mark.usefixtures("_as_if_large")
def test_large_tensors_keep_their_gradients():
    torch = pytest.importorskip("torch")
    X, e, influence = torch.asarray(D.X), torch.asarray(D.e).requires_grad_(), np.linalg.pinv(D.X)[1]

    def variance(e):
        return rc.vcov_cluster(X, e, D.g, kind="CR0")[1, 1]

    for gradient in (torch.autograd.grad(variance(e), e)[0], torch.func.grad(variance)(e.detach())):
        assert_close(gradient, 2 * influence * np.bincount(D.g, influence * D.e)[D.g], 1e-8)


def test_three_factors_keep_their_bits_across_thread_counts():
    rng, n = np.random.default_rng(0), 600_000
    effects, X = (np.arange(n) // 10, rng.integers(3000, size=n), np.arange(n) % 10), rng.standard_normal((n, 2))
    found = []
    for count in (1, 2):
        with threadpoolctl.threadpool_limits(count):
            found.append(rc.demean(X, effects))
    assert np.array_equal(*found)
    assert max(np.abs(np.bincount(factor, found[0][:, 0])).max() for factor in effects) < 1e-7


def test_the_jackknife_of_rows_forms_no_array_of_outcomes_by_rows_by_columns():
    d = regression(20_000, 10)
    e = rc.least_squares(d.X, d.rng.standard_normal((200, d.n))).residuals
    assert peak_bytes(lambda: rc.vcov_jackknife(d.X, e, center="mean")) < 4 * e.nbytes


@pytest.mark.parametrize("groups", [None, np.arange(120) % 9])
def test_satterthwaite_by_pairs_of_units(on, tile, groups):
    """With many columns that costs less than a Gram matrix for each coefficient."""
    tile(4000)
    d = regression(120, 40)
    given = {"X": d.X, "residuals": d.we, "coef": d.coef, "weights": d.w} | (
        {} if groups is None else {"groups": groups}
    )
    name = "hc_test" if groups is None else "cluster_test"
    assert_fields(on(getattr(rc, name), **given), dense.expected(name, given))


@pytest.mark.usefixtures("_as_if_large")
def test_many_small_fits_with_one_that_is_collinear():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((250, 12, 3)), rng.standard_normal((250, 12))
    X[7, :, 2] = X[7, :, 0]
    with pytest.warns(rc.RobustCovWarning, match="NaN for batch member 7: X has collinear columns"):
        coef, e = rc.least_squares(X, y)
    others = np.arange(250) != 7
    assert np.isnan(coef[7]).all()
    expected = [dense.expected("vcov_hc", {"X": a, "residuals": b}) for a, b in zip(X[others], e[others], strict=True)]
    np.testing.assert_allclose(coef[others], (np.linalg.pinv(X) @ y[..., None])[others, :, 0], atol=1e-12)
    np.testing.assert_allclose(rc.vcov_hc(X[others], e[others]), expected, atol=1e-11)
