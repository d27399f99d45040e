"""Fixed effects on Dask, against regressions on explicit dummies."""

import numpy as np
import pytest

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close

dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")


@pytest.fixture(autouse=True)
def _in_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def panel(seed=0):
    """Units 30 to 38 and periods 8 to 16 form a chain of singletons, each of which appears once the last is dropped."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(rng.permutation(240)[:190], 8)
    unit, period = np.r_[unit, np.repeat(range(30, 39), 2), 39], np.r_[period, np.repeat(range(7, 17), 2)[1:-1], 2]
    n = len(unit)
    X = rng.standard_normal((n, 2)) + np.sin(unit)[:, None] * 100 + period[:, None]
    weights = rng.uniform(0.5, 2, n) * (rng.random(n) > 0.1)
    return X, X.sum(axis=1) + rng.standard_normal(n) * (1 + unit % 3), weights, unit, period


X, Y, WEIGHTS, UNIT, PERIOD = panel()
N = len(Y)
EFFECTS = {
    "one": (UNIT,),
    "two, the smaller first": (PERIOD, 7 * UNIT - 50),
    "text and floats": (UNIT.astype(str), PERIOD / 2),
    "three": (UNIT, PERIOD, np.arange(N) % 3),
    "one within another": (UNIT, UNIT // 4, PERIOD),
    "not connected": (UNIT, PERIOD + 20 * (UNIT % 2)),
}
SPECIFICATIONS = {
    "plain": {},
    "weights": {"weights": WEIGHTS},
    "frequencies": {"frequencies": np.arange(N) % 7 % 3 * 1.0},
    "instruments": {"instruments": np.column_stack([X + np.cos(np.arange(N))[:, None], X[:, 0] ** 2])},
}


def lazy(value, chunks=(40, 3, 0, 30, 36, 50, 50)):
    if isinstance(value, tuple):
        return tuple(lazy(part, 77) for part in value)
    return da.from_array(value, chunks=(chunks, 1)[: value.ndim])


def results(X, y, groups, given):
    coef, e = rc.least_squares(X, y, **given)
    counted = e * (given.get("weights", 1) * given.get("frequencies", 1) != 0)  # other rows' effects can be anything
    found = [coef, counted, *(rc.vcov_hc(X, e, kind=kind, **given) for kind in ("HC1", "HC3"))]
    return found + [rc.vcov_cluster(X, e, ways, **given) for ways in (groups[0], groups)]


@pytest.mark.filterwarnings("ignore::robustcov.RobustCovWarning")  # of the calls on NumPy
@pytest.mark.parametrize(
    ("effects", "specification"),
    [*((name, "plain") for name in EFFECTS), *(("three", name) for name in list(SPECIFICATIONS)[1:])],
)
def test_it_equals_numpy(effects, specification):
    given, groups = {"fixed_effects": EFFECTS[effects], **SPECIFICATIONS[specification]}, (UNIT // 2, PERIOD)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("the call computed something")):
        found = results(lazy(X), lazy(Y, 60), lazy(groups), {name: lazy(value) for name, value in given.items()})
    for got, expected in zip(dask.compute(*found), results(X, Y, groups, given), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-8, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_demeaned_columns_and_hat_values_are_those_of_dummies(dtype, tolerance):
    given = {"X": X.astype(dtype).astype(float), "fixed_effects": np.column_stack([UNIT, PERIOD]), "weights": WEIGHTS}
    on_dask = given | {
        "X": lazy(X.astype(dtype)),
        "weights": lazy(WEIGHTS.astype(dtype)),
    }  # the labels stay on the host
    for function in (rc.demean, rc.hat_values):
        found, counts = function(**on_dask).compute(), WEIGHTS != 0
        assert found.dtype == dtype
        np.testing.assert_allclose(found[counts], dense.expected(function.__name__, given)[counts], atol=tolerance)


def test_weights_with_a_batch_of_one():
    found = rc.demean(lazy(X), (UNIT, PERIOD), weights=lazy(WEIGHTS + 1)[None]).compute()
    np.testing.assert_allclose(found, rc.demean(X, (UNIT, PERIOD), weights=WEIGHTS + 1)[None], atol=1e-9)


def test_infer_takes_the_effects_of_a_lazy_fit_of_several_outcomes():
    def table(X, y, unit, period):
        fit = rc.least_squares(X, y, fixed_effects=(unit, period))
        return rc.infer(fit, "CR1S", X=X, groups=unit)

    outcomes = np.stack([Y, np.sin(Y)])
    (found,) = dask.compute(table(lazy(X), da.from_array(outcomes, (1, 90)), *lazy((UNIT, PERIOD))))
    expected = table(X, outcomes, UNIT, PERIOD)
    assert_close(np.array(found.table), np.array(expected.table), 1e-7)
    assert (found.n, found.n_clusters) == (190, 30)


def test_a_fit_and_its_covariance_share_passes_and_keep_no_chunk():
    from dask.callbacks import Callback

    reads, shapes = [], []

    def load(start):
        reads.append(start)
        return X[start : start + 19]

    chunks = da.concatenate([da.from_delayed(dask.delayed(load)(i), (19, 2), float) for i in range(0, N, 19)])
    fit = rc.least_squares(chunks, lazy(Y, 19), fixed_effects=(UNIT, PERIOD))
    with Callback(posttask=lambda key, result, *_: shapes.append(getattr(result, "shape", ()))):
        dask.compute(fit.coef, rc.vcov_cluster(chunks, fit.residuals, UNIT, fixed_effects=(UNIT, PERIOD)))
    assert sorted(reads) == sorted([*range(0, N, 19)] * 5)
    assert (19, 2) not in shapes


def test_what_cannot_be_known_at_the_call_is_nan_or_raises_when_computed():
    absorbed = np.column_stack([X[:, 0], np.sin(UNIT) + PERIOD / 3])
    assert np.isnan(rc.least_squares(lazy(absorbed), lazy(Y), fixed_effects=(UNIT, PERIOD)).coef.compute()).all()
    assert np.isnan(rc.demean(lazy(np.where(UNIT == 3, np.nan, Y)), UNIT).compute()).all()
    with pytest.raises(ValueError, match="fixed_effects has a missing or infinite label"):
        rc.demean(lazy(X), lazy(np.where(UNIT == 3, np.nan, UNIT))).compute()
    rows = da.arange(9000, chunks=3000)
    with pytest.raises(
        ValueError, match="2,001 levels beyond the largest factor, and the limit on Dask arrays is 2,000"
    ):
        rc.demean(rows * 1.0, (rows // 3, rows % 2001)).compute()
    with pytest.raises(TypeError, match="fixed_effects with a batch of weights cannot work on Dask arrays"):
        rc.demean(lazy(X), UNIT, weights=da.stack([lazy(WEIGHTS)] * 2))
