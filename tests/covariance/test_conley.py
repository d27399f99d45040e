import numpy as np
import pandas as pd
import pytest

import robustcov as rc
from robustcov_conformance._dense import space as dense
from tests.helpers import assert_close, peak_bytes, regression

D = regression(600)
U, V = np.random.default_rng(3).random((2, 600))
LAYOUTS = {
    "a country": (np.column_stack([45 + 5 * U, 5 + 10 * V]), 100),
    "across the date line": (np.column_stack([10 * U - 5, (175 + 10 * V + 180) % 360 - 180]), 200),
    "longitudes from 0 to 360": (np.column_stack([10 * U - 5, (10 * V - 5) % 360]), 200),
    "on the pole": (np.column_stack([np.minimum(86 + 5 * U, 90), 360 * V - 180]), 150),
    "the globe": (np.column_stack([np.degrees(np.arcsin(2 * U - 1)), 360 * V - 180]), 6000),
    "a meridian": (np.column_stack([60 * U, 0 * V]), 100),
    "a parallel": (np.column_stack([0 * U + 20, 60 * V]), 100),
    "houses in far towns": (
        np.column_stack([np.arange(600) % 90 - 30 + U / 1e4, np.arange(600) % 90 + V / 1e4]),
        0.008,
    ),
}


@pytest.mark.parametrize("kernel", ["bartlett", "truncated"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_equals_the_matrix_of_distances(name, kernel):
    coords, cutoff = LAYOUTS[name]
    expected = dense.vcov_conley(D.X, D.e, coords, cutoff=cutoff, kernel=kernel)
    assert_close(rc.vcov_conley(D.X, D.e, coords, cutoff=cutoff, kernel=kernel), expected, 1e-9)
    single = rc.vcov_conley(D.X.astype("f4"), D.e.astype("f4"), coords, cutoff=cutoff, kernel=kernel)
    assert single.dtype == np.float32
    assert_close(single, expected, 1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("unit", [1, 0.1, 1000])
def test_pairs_at_exactly_the_cutoff_count(dtype, unit):
    grid, psi = np.column_stack(np.divmod(np.arange(600), 25)), D.X * D.e[:, None]
    near = ((grid[:, None] - grid) ** 2).sum(axis=-1) <= 25
    got = rc.meat_conley(psi.astype(dtype), grid * unit, cutoff=5 * unit, kernel="truncated", distance="euclidean")
    assert_close(got, psi.T @ near @ psi / 600, 1e-5)


def test_runs_on_the_backend_with_many_outcomes(on):
    coords, cutoff = LAYOUTS["a country"]
    got = on(lambda X, e: rc.vcov_conley(X, e, pd.DataFrame(coords), cutoff=cutoff), D.X, np.stack([D.e, 2 * D.e]))
    assert_close(got[1], dense.vcov_conley(D.X, 2 * D.e, coords, cutoff=cutoff))


def test_periods_may_be_text_without_lags():
    coords, cutoff = LAYOUTS["a country"]
    got = rc.vcov_conley(D.X, D.e, tuple(coords.T), cutoff=cutoff, time=D.g.astype(str))
    assert_close(got, dense.vcov_conley(D.X, D.e, coords, cutoff=cutoff, time=D.g))


def test_memory_does_not_grow_with_the_pairs():
    d, coords = regression(20_000), np.random.default_rng(0).random((20_000, 2))
    few, many = (
        peak_bytes(lambda c=c: rc.vcov_conley(d.X, d.e, coords, cutoff=c, distance="euclidean")) for c in (0.05, 0.3)
    )
    assert many < 2 * few


@pytest.mark.parametrize(
    ("coords", "options", "message"),
    [
        (np.column_stack([100 + U, 40 + V]), {}, "latitude 10.* in row .* swapped"),
        (pd.DataFrame({"lon": U, "lat": V}), {}, "look swapped"),
        (np.column_stack([U, 5e5 * V]), {}, 'longitude .* distance="euclidean"'),
        (np.column_stack([U, np.where(np.arange(600) == 7, np.nan, V)]), {}, "missing value, first in row 7"),
        (np.stack([U, V]), {}, r"shape \(2, 600\), and needs two columns"),
        (np.column_stack([U, V])[1:], {}, "needs two columns with a value for each of the 600 rows"),
        (np.column_stack([U, V]), {"cutoff": 0}, "cutoff must be positive"),
        (np.column_stack([U, V]), {"kernel": "quadratic-spectral"}, "kernel must be one of"),
        (np.column_stack([U, V]), {"groups": D.unit}, "need time"),
        (np.column_stack([U, V]), {"time": D.t, "lags": 1}, "lags needs groups"),
        (np.column_stack([U, V]), {"time": D.t, "groups": D.unit // 2, "lags": 1}, "pair is repeated"),
    ],
)
def test_bad_input(coords, options, message):
    with pytest.raises(ValueError, match=message):
        rc.vcov_conley(D.X, D.e, coords, **{"cutoff": 30} | options)


@pytest.mark.parametrize(("cutoff", "message"), [(0.01, "no pair of places.*kilometres"), (1000, "nearly all pairs")])
def test_a_cutoff_on_the_wrong_scale_warns(cutoff, message):
    with pytest.warns(rc.RobustCovWarning, match=message):
        rc.vcov_conley(D.X, D.e, LAYOUTS["a country"][0], cutoff=cutoff)


def test_a_dummy_for_one_place_is_blind():
    place = np.arange(600) % 100
    d = regression(X=np.column_stack([np.ones(600), place == 0]))
    with pytest.warns(rc.RobustCovWarning, match="coefficient 1 rests on a place"):
        rc.vcov_conley(d.X, d.e, LAYOUTS["a country"][0][place], cutoff=100)


def test_a_negative_variance_warns_and_is_fixed():
    e, line = np.resize([1.0, -1], 40), np.column_stack([np.arange(40), np.zeros(40)])
    options = {"cutoff": 1, "kernel": "truncated", "distance": "euclidean"}
    with pytest.warns(rc.RobustCovWarning, match="negative.*fix=True"):
        assert_close(rc.vcov_conley(np.ones(40), e, line, **options), [[(40 - 78) / 1600]])
    assert rc.vcov_conley(np.ones(40), e, line, fix=True, **options) == 0
