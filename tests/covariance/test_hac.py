import datetime

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import robustcov as rc
from robustcov._backend import tiling
from robustcov_conformance._dense import series
from tests.helpers import assert_close, peak_bytes, regression, with_dummies

KERNELS = ["truncated", "bartlett", "parzen", "tukey-hanning", "quadratic-spectral"]


@pytest.mark.parametrize("lags", [0, 1, 9, 128, 129, 700])
def test_long_series_equal_a_loop_over_lags(lags):
    psi = np.random.default_rng(0).standard_normal((30_011, 8))
    half = psi.T @ psi / 2 + sum((1 - lag / (lags + 1)) * psi[lag:].T @ psi[:-lag] for lag in range(1, lags + 1))
    assert_close(rc.meat_hac(psi, kernel="bartlett", bandwidth=lags + 1, adjust=False), (half + half.T) / len(psi))


@pytest.mark.filterwarnings("ignore:the variance is negative", "ignore:.* lags (exceed|reach)")
@given(
    seed=st.integers(0, 99),
    n=st.sampled_from([5, 300, 900]),
    kernel=st.sampled_from(KERNELS),
    bandwidth=st.sampled_from([0.5, 3.0, 200.0, 1e7]),
    gaps=st.sampled_from([(1, 1), (1, 3), (40, 90), (1,) * 300 + (10**6,), (1,) * 50 + (10**12,)]),
)
def test_gaps_of_any_width(seed, n, kernel, bandwidth, gaps):
    rng = np.random.default_rng(seed)
    psi, time = rng.standard_normal((n, 2)) + 0.3, rng.permutation(np.cumsum(rng.choice(gaps, n)))
    options = {"kernel": kernel, "bandwidth": bandwidth, "time": time, "time_step": 1}
    assert_close(rc.meat_hac(psi, **options), series.meat_hac(psi, **options), 1e-9)


def test_two_long_runs_on_every_backend(on):
    psi, time = regression(800).X, np.arange(800) + (np.arange(800) > 350) * 10**5
    options = {"bandwidth": 3e4, "time": time, "time_step": 1}
    assert_close(on(rc.meat_hac, psi, **options), series.meat_hac(psi, **options))


@pytest.mark.parametrize("options", [{}, {"kernel": "bartlett"}, {"prewhite": 2}])
def test_memory_is_free_of_the_width_of_a_gap(options):
    d = regression(4000)
    time = np.arange(4000) + (np.arange(4000) > 2000) * 10**14
    assert peak_bytes(lambda: rc.vcov_hac(d.X, d.e, time=time, time_step=1, **options)) < 5e6


STEPS = np.array([0, 1, 2, 4, 5, 9, 10, 11, 12, 14, 15, 16])


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (1990 + 5 * STEPS, 5),
        (1990 + STEPS / 12, 1 / 12),
        (np.datetime64("2020-02-25") + STEPS, np.timedelta64(1, "D")),
        (np.datetime64("2020-02-25") + STEPS, 1),
        (pd.date_range("2020-03-25", periods=20, tz="Europe/Paris")[STEPS], datetime.timedelta(days=1)),
        (pd.date_range("2020-03-28 20:00", periods=20, freq="h", tz="Europe/Paris")[STEPS], pd.Timedelta(hours=1)),
        (pd.date_range("2020-01-01", periods=20, freq="ME")[STEPS], np.timedelta64(1, "M")),
        (pd.date_range("2020-01-01", periods=20, freq="QS")[STEPS], np.timedelta64(3, "M")),
        (pd.date_range("2000-01-01", periods=20, freq="YE")[STEPS], np.timedelta64(1, "Y")),
        (pd.period_range("2020Q1", periods=20, freq="Q")[STEPS], 1),
    ],
)
def test_steps_of_every_kind_fill_gaps_with_zero_scores(time, step):
    psi, filled = regression(12).X, np.zeros((17, 3))
    filled[STEPS] = psi
    options = {"kernel": "parzen", "bandwidth": 5, "adjust": False}
    assert_close(rc.meat_hac(psi, time=time, time_step=step, **options) * 12, rc.meat_hac(filled, **options) * 17)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time": STEPS // 2}, ValueError, r"time repeats.*vcov_driscoll_kraay or vcov_panel_hac"),
        ({"time": STEPS, "time_step": 2}, ValueError, "the value 1, which is off the grid"),
        ({"time": STEPS, "time_step": 0}, ValueError, "time_step must be positive"),
        ({"time": STEPS, "time_step": "1D"}, TypeError, "timedelta64"),
        ({"time": pd.to_datetime(STEPS), "time_step": 1}, TypeError, "must be a duration"),
        ({"time": rc.factorize(STEPS), "time_step": 1}, ValueError, "needs the times themselves"),
        ({"time_step": 1}, ValueError, "time_step needs time"),
        ({"bandwidth": -1}, ValueError, "bandwidth must be positive"),
        ({"bandwidth": 2, "lag_weights": [1]}, ValueError, "pass one of them"),
        ({"bandwidth": "newey-west", "kernel": "truncated"}, ValueError, "defined for the kernels"),
        ({"column_weights": [0, 0, 0]}, ValueError, "must not all be zero"),
        ({"column_weights": [1, 1]}, ValueError, r"column_weights has shape \(2,\)"),
        ({"lag_weights": [1, np.nan]}, ValueError, "lag_weights has a NaN"),
        ({"prewhite": 4}, ValueError, "12 rows are too few"),
    ],
)
def test_bad_options(options, error, message):
    d = regression(12)
    with pytest.raises(error, match=message):
        rc.vcov_hac(d.X, d.e, **options)


def test_uneven_integer_times_warn():
    d = regression(12)
    with pytest.warns(rc.RobustCovWarning, match="jumps from 5 to 9.*time_step"):
        result = rc.vcov_newey_west(d.X, d.e, lags=2, time=STEPS)
    assert_close(result, rc.vcov_newey_west(d.X, d.e, lags=2))


def test_each_member_has_its_own_bandwidth(on):
    d = regression(300)
    e = np.stack([d.e, np.convolve(d.e, np.ones(12), "same")])
    psi = rc.estfun(d.X, e)
    bandwidths = rc.bandwidth_andrews(psi, kernel="parzen")
    assert bandwidths[1] > 17 > bandwidths[0]
    for result in (on(rc.meat_hac, psi, kernel="parzen"), on(rc.meat_hac, psi, kernel="parzen", bandwidth=bandwidths)):
        for member in range(2):
            assert_close(result[member], series.meat_hac(psi[member], "parzen"))


@pytest.mark.parametrize("options", [{}, {"prewhite": 2}, {"prewhite": 1, "bandwidth": "newey-west"}])
def test_a_column_of_zero_scores_changes_nothing(on, d, options):
    psi = rc.estfun(d.X, d.e)
    result = on(rc.meat_hac, np.column_stack([0 * d.e, psi]), adjust=False, **options)
    assert_close(result[1:, 1:], rc.meat_hac(psi, adjust=False, **options))
    assert np.abs(result[0]).max() < 1e-14
    assert not on(rc.meat_hac, 0 * psi, **options).any()


@with_dummies
def test_prewhitening_with_a_dummy_for_one_row(d):
    full = regression(X=np.column_stack([np.arange(d.n) == 20, d.X]))
    inverse = np.linalg.inv(np.delete(d.X, 20, axis=0).T @ np.delete(d.X, 20, axis=0))
    meat = series.meat_hac(d.X * full.e[:, None], "bartlett", 3, prewhite=1, adjust=False)
    assert_close(rc.vcov_newey_west(full.X, full.e, lags=2, prewhite=1)[1:, 1:], d.n * inverse @ meat @ inverse)


def test_unit_roots_are_named():
    walk = np.random.default_rng(0).standard_normal(2000).cumsum()
    with pytest.warns(rc.RobustCovWarning, match="near unit root"):
        rc.variance_of_mean(walk, prewhite=1)
    with pytest.raises(ValueError, match="unit root"):
        rc.meat_hac(np.ones(50), prewhite=1, bandwidth=2)
    with pytest.warns(rc.RobustCovWarning, match="bandwidth exceeds the 100 periods"):
        rc.variance_of_mean(np.arange(100.0) ** 2)


def test_a_negative_variance_names_safe_kernels():
    with pytest.warns(rc.RobustCovWarning, match="negative.*bartlett"):
        rc.variance_of_mean([1, -1] * 9, kernel="truncated", bandwidth=1)


def test_the_quadratic_spectral_kernel_is_smooth_at_zero(on):
    x = np.concatenate([[0], np.logspace(-12, 0, 60)])
    assert_close(on(rc.kernel_weights, -x, "quadratic-spectral"), series.kernel_weights(x, "quadratic-spectral"), 1e-13)
    with pytest.raises(ValueError, match="first in entry 1"):
        rc.kernel_weights([0, np.nan], "parzen")


def test_variance_of_mean_refuses_a_frame_of_series(d):
    with pytest.raises(ValueError, match="must have one column"):
        rc.variance_of_mean(pd.DataFrame(d.X))


@pytest.mark.parametrize("n", [97, 200])
def test_a_long_window_is_transformed_in_folds(on, monkeypatch, n):
    monkeypatch.setattr(tiling, "SIZES", tiling.tiny(10))
    psi = np.random.default_rng(0).standard_normal((n, 2))
    weights = rc.kernel_weights(np.subtract.outer(range(n), range(n)) / 6, "quadratic-spectral")
    assert_close(on(rc.meat_hac, psi, bandwidth=6, adjust=False), psi.T @ weights @ psi / n)


def test_an_automatic_bandwidth_forms_the_scores_only_in_blocks():
    d = regression(300_000, 20)
    with threadpoolctl.threadpool_limits(1):
        assert peak_bytes(lambda: rc.vcov_newey_west(d.X, d.e)) < d.X.nbytes / 2
