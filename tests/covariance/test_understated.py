"""Variances that are too small by construction get a warning, and those that are not get none."""

import re

import numpy as np
import pytest

import robustcov as rc
from tests.helpers import assert_close, residuals

RNG = np.random.default_rng(0)


def bartlett(distances, bandwidth):
    return np.maximum(1 - np.abs(distances) / bandwidth, 0)


def cosines(n, terms):
    basis = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(1, terms + 1)) / n)
    return 2 / terms * basis @ basis.T


def expected_share(X, K):
    """The expectation of the last coefficient's estimate over its variance, for independent, equal errors."""
    g = np.linalg.pinv(X)[-1]
    return g @ (K * (np.eye(len(X)) - X @ np.linalg.pinv(X))) @ g / (g @ g)


TIME, PERIOD = np.arange(120), np.arange(120) // 4
PLACES = np.column_stack([TIME // 12, TIME % 12]) * 1.0
LAGS, SHUFFLE = TIME[:, None] - TIME, RNG.permutation(120)
CASES = {
    "cosines": (lambda X, e: rc.vcov_ewc(X, e, terms=9), cosines(120, 9), TIME >= 108),
    "shuffled": (lambda X, e: rc.vcov_ewc(X[SHUFFLE], e[SHUFFLE], terms=9, time=SHUFFLE), cosines(120, 9), TIME >= 108),
    "Newey-West": (lambda X, e: rc.vcov_newey_west(X, e, lags=9), bartlett(LAGS, 10), TIME // 6 == 7),
    "fixed-b": (lambda X, e: rc.hac_test(X, e, [0, 0], method="fixed-b"), bartlett(LAGS, 15), TIME >= 112),
    "Driscoll-Kraay": (
        lambda X, e: rc.vcov_driscoll_kraay(X, e, PERIOD, lags=3, adjust=False),
        bartlett(PERIOD[:, None] - PERIOD, 4),
        PERIOD >= 27,
    ),
    "Conley": (
        lambda X, e: rc.vcov_conley(X, e, PLACES, cutoff=4, distance="euclidean"),
        bartlett(np.linalg.norm(PLACES[:, None] - PLACES, axis=-1), 4),
        (PLACES < 2).all(axis=1),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_dummy_for_a_short_spell(name):
    call, K, dummy = CASES[name]
    X = np.column_stack([np.ones(120), dummy])
    with pytest.warns(rc.RobustCovWarning, match="coefficient 1 is too small by construction") as caught:
        call(X, residuals(X, RNG.normal(size=120)))
    assert re.search(r"(\d+)% of the true", str(caught[0].message))[1] == f"{100 * expected_share(X, K):.0f}"


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("x", [TIME, TIME >= 60, np.sin(TIME)])
def test_a_trend_a_midway_break_and_noise_are_sound(name, x):
    X = np.column_stack([np.ones(120), x])
    assert expected_share(X, CASES[name][1]) > 0.45 * expected_share(X[:, :1], CASES[name][1])
    CASES[name][0](X, residuals(X, RNG.normal(size=120)))


@pytest.mark.parametrize("start", [0, 70_001, 99_980])
def test_a_spell_between_the_sampled_rows_of_a_long_series(on, start):
    X = np.column_stack([np.ones(100_000), RNG.normal(size=100_000), np.isin(range(100_000), range(start, start + 20))])
    with pytest.warns(rc.RobustCovWarning, match="coefficient 2 is too small by construction"):
        on(rc.vcov_newey_west, X, residuals(X, RNG.normal(size=100_000)), lags=30)


def short_panel(periods):
    unit, time = np.divmod(np.arange(300 * periods), periods)
    x, y = RNG.normal(size=(2, len(unit)))
    return x, rc.least_squares(x, y, fixed_effects=unit).residuals, unit, time, RNG.uniform(40, 50, (300, 2))[unit]


def test_effects_that_an_estimator_does_not_correct_for():
    x, e, unit, time, coords = short_panel(2)
    for call in [
        lambda **kw: rc.vcov_conley(x, e, coords, cutoff=50, time=time, **kw),
        lambda **kw: rc.vcov_bootstrap(x, e, method="wild", rng=0, **kw),
        lambda **kw: rc.vcov_hc(x, e, kind="HC0", **kw),
        lambda **kw: rc.vcov_cluster(x, e, np.arange(600) % 75, kind="CR1", **kw),
        lambda **kw: rc.vcov_panel_hac(x, e, unit, time, lags=0, adjust=False, **kw),
    ]:
        with pytest.warns(rc.RobustCovWarning, match="take 50% of the degrees of freedom.*29% too small"):
            call(fixed_effects=unit)
    rc.vcov_conley(x, e, coords, cutoff=50, fixed_effects=unit)
    rc.vcov_conley(x, e, coords, cutoff=50, time=time, adjust=True, fixed_effects=unit)
    rc.vcov_bootstrap(x, e, unit, method="wild", rng=0, fixed_effects=unit)
    rc.vcov_cluster(x, e, unit // 3, kind="CR0", fixed_effects=unit)


def test_lags_cover_the_effects_of_units():
    x, e, unit, time, coords = short_panel(2)
    rc.vcov_conley(x, e, coords, cutoff=50, groups=unit, time=time, lags=100, fixed_effects=unit)
    rc.vcov_panel_hac(x, e, unit, time, lags=0, kernel="truncated", adjust=False, fixed_effects=unit)


def test_pooled_conley_does_not_count_effects_within_places():
    x, e, unit, _, coords = short_panel(3)
    plain, adjusted = (rc.vcov_conley(x, e, coords, cutoff=30, adjust=a, fixed_effects=unit) for a in (False, True))
    assert_close(adjusted, plain * 900 / (900 - 2))


def test_conley_takes_lags_beyond_the_panel():
    x, e, unit, time, coords = short_panel(5)
    by_period, both = (
        rc.vcov_conley(x, e, coords, cutoff=30, time=time, **lags, fixed_effects=unit)
        for lags in ({}, {"groups": unit, "lags": 10**12})
    )
    within_units = rc.vcov_cluster(x, e, unit, kind="CR0", fixed_effects=unit)
    assert_close(both, by_period + within_units - rc.vcov_hc(x, e, kind="HC0", fixed_effects=unit))


def test_few_periods():
    x, e, unit, time, _ = short_panel(4)
    with pytest.warns(rc.RobustCovWarning, match="only 4 periods"):
        rc.vcov_pcse(x, e, unit, time, fixed_effects=unit)
    with pytest.warns(rc.RobustCovWarning, match="only 4 periods"):
        rc.vcov_driscoll_kraay(x, e, time, fixed_effects=unit)
