"""float32, on the route that a device takes too: within 0.1% of float64 on the same numbers, or a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import robustcov as rc
from robustcov._backend import tiling
from robustcov_conformance._dense import linear, models
from tests.helpers import assert_close, regression, residuals


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def single(*arrays):
    return [np.asarray(a, "f4") for a in arrays]


@pytest.mark.slow
def test_four_million_rows_in_one_block_with_gradients(torch):
    n, rng = 4_000_000, np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.integers(2, size=n), rng.integers(1990, 2020, n)])
    e, groups = residuals(X, np.sort(rng.random(n) < 0.3)).astype("f4"), np.arange(n) % 10
    influence = (X - [0, 0, 2005]) @ np.linalg.inv((X - [0, 0, 2005]).T @ (X - [0, 0, 2005]))[:, 1:] * e[:, None]
    sums = np.stack([np.bincount(groups, column) for column in influence.T])
    given = [torch.tensor(a, requires_grad=True) for a in single(X, e)]
    assert_close(rc.vcov_hc(*given, kind="HC0").detach()[1:, 1:], influence.T @ influence, 1e-4)
    assert_close(rc.vcov_cluster(*given, groups, kind="CR0").detach()[1:, 1:], sums @ sums.T, 1e-3)


@pytest.mark.parametrize("dummies_only", [False, True])
@pytest.mark.parametrize("mean", [1980, 1e6])
def test_least_squares_when_y_has_a_large_mean(mean, dummies_only):
    n, rng = 200_000, np.random.default_rng(0)
    d, x = rng.integers(2, size=n), rng.standard_normal(n).astype("f4")
    X, noise = np.column_stack([1 - d * dummies_only, d, x]), np.round(10 * rng.standard_normal(n))
    coef, e = rc.least_squares(*single(X, mean + noise))
    assert abs(coef[2] - np.linalg.lstsq(X, noise)[0][2]) < 1e-3 * 10 / n**0.5
    assert np.abs(e - residuals(X, noise)).max() < 1e-3


@pytest.mark.parametrize("weight", [0.1, 1 / 60_000])
def test_the_dummy_trap_is_seen_among_many_weighted_rows(torch, weight):
    X = np.column_stack([np.ones(60_000), np.eye(4)[np.random.default_rng(0).integers(4, size=60_000)]])
    with pytest.raises(ValueError, match="columns 0, 1, 2, 3, 4 are linearly dependent"):
        rc.bread(torch.tensor(X, dtype=torch.float32, requires_grad=True), weights=torch.full((60_000,), weight))


def test_tolerances_follow_the_least_precise_input(d):
    (X,) = single(np.column_stack([d.X, 0.3 * d.X[:, 1]]))
    for given in (X, pd.DataFrame(X).astype({0: "f8"})):
        with pytest.raises(ValueError, match=r"columns 1.*, 3.* are linearly dependent in float32"):
            rc.vcov_hc(given, d.e)
    (singular,) = single(np.outer([1, 0.3], [1, 0.3]))
    with pytest.raises(ValueError, match="singular"):
        rc.wald_test(np.ones(2), singular, np.eye(2))
    d = regression(X=np.column_stack([d.X, np.arange(d.n) == 7]))
    hat = np.minimum(linear.hat_values(d.X), 1 - 1e-7).astype("f4")
    with pytest.warns(rc.RobustCovWarning, match="hat value is 1 in row 7"):
        assert_close(rc.vcov_hc(d.X, d.e + 1e-6, hat=hat), linear.vcov_hc(d.X, d.e), 1e-5)


def test_a_precise_design_is_not_judged_by_its_residuals():
    d = regression(X=np.vander(np.arange(1960.0, 2020), 3))
    assert_close(rc.vcov_hc(d.X, d.e.astype("f4")), linear.vcov_hc(d.X, d.e), 1e-6)


@pytest.mark.parametrize("income", [3e7, 1e9, 1e12])
@pytest.mark.parametrize(
    "call",
    [
        lambda X, e, coef: rc.vcov_hc(X, e, kind="HC2"),
        lambda X, e, coef: rc.vcov_cluster(X, e, np.arange(300) // 10, kind="CR3"),
        lambda X, e, coef: rc.vcov_jackknife(X, e),
        lambda X, e, coef: rc.cluster_test(X, e, coef, np.arange(300) // 10),
    ],
)
def test_leverage_that_float32_cannot_tell_from_one_is_told(income, call):
    d = regression(X=np.column_stack([np.ones(300), np.append(income, 3e4 * np.exp(regression(299).X[:, 1] / 2))]))
    with pytest.warns(rc.RobustCovWarning, match="lost digits|fitted exactly"):
        call(*single(d.X, d.e, d.coef))


def test_a_dropped_direction_is_told_also_where_it_is_a_small_part():
    d = regression(X=np.column_stack([np.ones(300), np.append(1e9, 3e4 * np.exp(regression(299).X[:, 1] / 2))]))
    with pytest.warns(rc.RobustCovWarning, match="may have lost digits"):
        rc.cluster_test(*single(d.X, d.e, d.coef), np.arange(300) // 10, kind="CR3", contrast=[1, 0])


@pytest.mark.parametrize(
    "call",
    [
        rc.vcov_hc,
        lambda X, e: rc.vcov_cluster(X, e, np.arange(2000) % 40),
        lambda X, e: rc.vcov_newey_west(X, e, lags=4),
        lambda X, e: rc.vcov_driscoll_kraay(X, e, np.arange(2000) // 50),
        lambda X, e: rc.vcov_bootstrap(X, e, draws=50, rng=0),
    ],
)
def test_a_quiet_group_keeps_its_digits(call):
    X = np.column_stack([np.ones(2000), np.arange(2000) % 2])
    e = residuals(X, regression(2000).e * (1 + 3000 * X[:, 1])).astype("f4")
    scale = np.array([1, 3000])  # the same numbers in float64
    assert_close(call(*single(X, e)).diagonal() / scale, call(X, e.astype(float)).diagonal() / scale, 1e-3)


def test_cancellation_is_told():
    d = regression(X=np.column_stack([np.ones(48), 2019 + np.arange(48) % 2]))
    X, e, coef = single(d.X, d.e, d.coef)
    vcov = rc.vcov_hc(X, e)
    assert_close(vcov, linear.vcov_hc(d.X, d.e), 2e-3)
    for call in (
        lambda: rc.sandwich(rc.bread(X), rc.meat(rc.estfun(X, e)), 48),
        lambda: rc.coef_test(coef, vcov, contrast=[1, 2030]),
        lambda: rc.bread(X + np.float32([0, 18_000])),
        lambda: rc.bread_from_hessian(np.float32([[1, 0.99999], [0.99999, 1]]), 1),
        lambda: rc.wald_test(coef, np.float32([[1, 0.99999], [0.99999, 1]]), np.eye(2)),
    ):
        with pytest.warns(rc.RobustCovWarning, match="lost digits"):
            call()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frames_large_integers_are_not_rounded(d, frame):
    x, seconds = d.X[:, 1].astype("f4"), 2 * np.arange(d.n)
    coef = rc.least_squares(frame({"const": np.ones(d.n, int), "x": x, "t": 1_700_000_000 + seconds}), d.y).coef
    assert_close(coef[1:], np.linalg.lstsq(np.column_stack([np.ones(d.n), x, seconds]), d.y)[0][1:], 1e-6)
    assert rc.bread(frame({"x": x, "t": seconds})).dtype == np.float32


@pytest.mark.filterwarnings("ignore:the coefficients are not a solution")
@pytest.mark.parametrize("on_host", [True, False])
def test_cox_times_are_not_rounded_into_ties(torch, d, on_host):
    time = 1_700_000_000 + d.rng.permutation(d.n)
    X = torch.tensor(d.X[:, 1:], dtype=torch.float32)
    parts = rc.models.coxph(X, time.tolist() if on_host else torch.tensor(time), [1] * d.n, [0.5, 0])
    assert_close(parts.bread, models.coxph(d.X[:, 1:], time, np.ones(d.n), np.array([0.5, 0]))["bread"], 1e-5)


@pytest.mark.parametrize("rule", [rc.bandwidth_andrews, rc.bandwidth_newey_west])
@pytest.mark.parametrize("unit", [1e25, 1e-25])
def test_bandwidths_in_any_unit(rule, unit):
    psi = np.cumsum(regression(200).X[:, 1:], axis=0) % 3
    assert_close(rule(*single(psi * unit)), rule(psi), 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda X, y, w, g: rc.vcov_hc(X, rc.least_squares(X, y, weights=w).residuals, weights=w),
        lambda X, y, w, g: rc.vcov_cluster(X, rc.least_squares(X, y, weights=w).residuals, g, weights=w, kind="CR2"),
        lambda X, y, w, g: rc.hc_test(X, *rc.least_squares(X, y, weights=w)[::-1], weights=w).df,
        lambda X, y, w, g: rc.vcov_weave(X, rc.least_squares(X, y, weights=w).residuals, weights=w),
    ],
)
def test_gradients_with_zero_weights_are_those_without_the_rows(torch, d, call):
    gradients = []
    for rows in (slice(None), slice(3, None)):
        X, theta = torch.tensor(d.X[rows]), torch.zeros((), dtype=torch.float64, requires_grad=True)
        w = torch.tensor(np.arange(d.n)[rows] >= 3) * torch.exp(theta * X[:, 1])
        call(X, torch.tensor(d.y[rows]), w, d.g[rows]).sum().backward()
        gradients.append(theta.grad)
    assert_close(*gradients, 1e-8)


def test_autocast_changes_nothing(torch, d):
    X, y = (torch.tensor(a) for a in single(d.X, d.y))

    def errors():
        coef, e = rc.least_squares(X, y)
        parts = rc.models.from_loss(lambda b: (y - X @ b) ** 2, coef)
        return rc.cluster_test(X, e, coef, d.g).std_error, rc.vcov_hac(X, e), parts.bread

    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = errors()
        assert (X @ X.T).dtype == torch.bfloat16
    assert all(map(torch.equal, inside, errors()))


def test_products_of_fewer_bits_are_right_or_told(torch, recwarn):
    d = regression(4000, 8)
    torch.set_float32_matmul_precision("medium")
    try:
        found = rc.vcov_hc(*(torch.tensor(a) for a in single(d.X, d.e)))
    finally:
        torch.set_float32_matmul_precision("highest")
    if not any("TF32 or bfloat16" in str(warning.message) for warning in recwarn):
        assert_close(found, rc.vcov_hc(d.X, d.e), 1e-5)


def test_only_the_bad_member_takes_the_slow_road(monkeypatch):
    X, factorised, original = np.stack([regression(seed=seed).X for seed in range(9)]), [], np.linalg.qr
    X[4, :, 2] = X[4, :, 1]
    monkeypatch.setattr(np.linalg, "qr", lambda a, mode: (factorised.append(a.shape), original(a, mode))[1])
    with pytest.warns(rc.RobustCovWarning, match="NaN for batch member 4"):
        assert_close(rc.bread(X)[5], linear.bread(X[5]))
    assert factorised == [(1, 48, 3)]


def test_sums_by_group_in_short_runs(torch, monkeypatch):
    monkeypatch.setattr(tiling, "SIZES", tiling.tiny(16))
    d = regression(300)
    groups = np.minimum(np.arange(300) % 50, 9)
    for convert in (np.asarray, torch.tensor):
        found = rc.vcov_cluster(*map(convert, single(d.X, d.e)), groups)
        assert_close(found, linear.vcov_cluster(d.X, d.e, groups), 1e-5)
