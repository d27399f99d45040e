"""Fixed effects against explicit dummies: counting, every route of the projection, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcov as rc
from robustcov._design import effects, iteration, projection
from robustcov_conformance._dense import expected, linear
from tests.helpers import assert_close, assert_fields, peak_bytes, with_dummies


def workers(seed=0, count=120, firms=40, years=5, moving=0.15, k=2):
    """A matched panel with stayers, singletons and several connected components. `region` nests the workers."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(count * years), years)
    steps = rng.integers(-2, 3, (count, years)) * (rng.random((count, years)) < moving)
    firm = (rng.integers(firms, size=(count, 1)) + steps.cumsum(axis=1)).ravel() % firms
    rows = rng.permutation(np.flatnonzero(rng.random(len(year)) < 0.7))
    factors = np.column_stack([worker, firm, year])[rows]
    X = rng.standard_normal((len(rows), k)) + factors[:, 1:2] / firms
    y = X.sum(axis=1) + np.sin(factors).sum(axis=1) + rng.standard_normal(len(rows))
    return X, y, factors, factors[:, 0] % 9, rng.uniform(0.5, 2, len(rows))


@pytest.fixture(params=["direct", "iterated"])
def route(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(projection, "_FEW_LEVELS", 0)


@pytest.mark.parametrize("labels_on_device", [False, True])
def test_three_factors_equal_dummies(on, route, labels_on_device):
    X, y, factors, region, w = workers()
    terms = {"weights": w, "fixed_effects": factors}
    there = terms | {"fixed_effects": on.array(factors)} if labels_on_device else terms
    fit = on(rc.least_squares, X, y, **there)
    assert_fields(fit, expected("least_squares", {"X": X, "y": y, **terms}))
    given = {"X": X, "residuals": fit.residuals}
    for name, options in [("vcov_hc", {"kind": "HC4"}), ("vcov_cluster", {"groups": region})]:
        assert_close(on(getattr(rc, name), **given, **options, **there), expected(name, given | options | terms), 1e-8)


@given(
    seed=st.integers(0, 999), factors=st.sampled_from([[0], [1, 0], [2, 0], [1, 2], [0, 1, 2]]), ways=st.integers(1, 2)
)
@pytest.mark.filterwarnings("ignore:the variance")
def test_parameters_are_counted_as_the_rank(seed, factors, ways):
    X, y, labels, region, w = workers(seed, count=50, firms=12)
    terms = {"weights": w * (w > 0.6), "fixed_effects": labels[:, factors]}
    given = {"X": X, "residuals": rc.least_squares(X, y, **terms).residuals, **terms}
    groups = np.column_stack([region, labels[:, 1] // 2])[:, :ways]
    assert_close(rc.vcov_hc(**given, kind="HC1"), expected("vcov_hc", given | {"kind": "HC1"}))
    assert_close(rc.vcov_cluster(**given, groups=groups), expected("vcov_cluster", given | {"groups": groups}))


def test_two_nested_factors_are_projected_out_and_count_for_nothing(route, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_COLUMNS", 5)
    X, y, factors, region, w = workers()
    factors[:, 1] = factors[:, 1] // 10 * 9 + region
    terms = {"weights": w, "fixed_effects": factors}
    coef, e = rc.least_squares(X, y, **terms)
    given = {"X": X, "residuals": e, "coef": coef, "groups": region, "contrast": np.eye(2), **terms}
    assert_fields(rc.cluster_test(**given), expected("cluster_test", given), 1e-8)


@pytest.mark.parametrize("fill", [0, 16])
def test_poorly_connected_levels_equal_dummies(monkeypatch, fill):
    monkeypatch.setattr(iteration, "_MOST_FILL", fill)
    X, _, factors, _, w = workers(count=900, firms=300, moving=0.3)
    given = {"X": X, "fixed_effects": factors, "weights": w * (w > 0.6)}
    kept = given["weights"] > 0
    assert abs(rc.demean(**given) - expected("demean", given))[kept].max() < 1e-9 * X.std()


def test_a_chain_of_singletons_is_absent():
    first, second = [0, 0, 0, 0, 1, 1, 2, 2, 3], [0, 0, 1, 1, 1, 2, 2, 3, 3]
    x, y = np.array([1.0, 2, 4, 8, 3, 5, 7, 1, 9]), np.array([1.0, 3, 2, 9, 5, 4, 6, 7, 8])
    coef, e = rc.least_squares(x, y, fixed_effects=(first, second))
    assert not e[4:].any()
    assert not rc.demean(x, (first, second))[4:].any()
    assert (rc.hat_values(x, fixed_effects=(first, second))[4:] == 1).all()
    kept = np.column_stack([x[:4], np.eye(2)[second[:4]]])
    assert_close(coef, np.linalg.lstsq(kept, y[:4])[0][:1])
    assert_close(
        rc.vcov_hc(x, e, kind="HC1", fixed_effects=(first, second)), linear.vcov_hc(kept, e[:4], "HC1")[:1, :1]
    )


def test_labels_of_every_kind_and_batches(route):
    X, y, factors, region, w = workers()
    frame = pd.DataFrame({"worker": factors[:, 0].astype(str), "firm": pd.Categorical(factors[:, 1], range(99))})
    frame["year"] = pd.to_datetime(factors[:, 2] + 2000, format="%Y")
    weights = np.stack([w, w * (factors[:, 1] != 3)])[:, None]
    e = rc.least_squares(X, np.stack([y, y**2, np.cos(y)]), weights=weights, fixed_effects=frame).residuals
    together = rc.vcov_cluster(X, e, region, weights=weights, fixed_effects=frame)
    for i, j in [(0, 1), (1, 2)]:
        given = {"X": X, "residuals": e[i, j], "groups": region, "weights": weights[i, 0], "fixed_effects": factors}
        assert_close(together[i, j], expected("vcov_cluster", given), 1e-8)


@pytest.mark.parametrize("labels_on_device", [False, True])
def test_float32(route, labels_on_device):
    strict = pytest.importorskip("array_api_strict")
    X, y, factors, region, _ = workers(count=2000, firms=150)
    X, y = (X + np.array([0, 2000])).astype("f4"), y.astype("f4")
    e = rc.least_squares(X.astype(float), y, fixed_effects=factors).residuals
    right = rc.vcov_cluster(X.astype(float), e, region, fixed_effects=factors)
    X, y, factors = map(strict.asarray if labels_on_device else np.asarray, (X, y, factors))
    e = rc.least_squares(X, y, fixed_effects=factors).residuals
    assert_close(rc.vcov_cluster(X, e, region, fixed_effects=factors), right, 1e-3)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("column", "named"),
    [
        (lambda X, f: 0.1 + 0 * f[:, 0], "column 2"),
        (lambda X, f: np.sqrt(f[:, 0]), "column 2"),
        (lambda X, f: 2000 + np.sin(f[:, 1]) + f[:, 2], "column 2"),
        (lambda X, f: 100 * np.sin(f[:, 1]) - X[:, 0], r"columns 0 \('0'\), 2"),
    ],
)
def test_a_column_that_the_effects_absorb_is_named(route, dtype, column, named):
    X, y, factors, *_ = workers(count=600, firms=200)
    X = pd.DataFrame(np.column_stack([X, column(X, factors)]).astype(dtype)).rename(columns=str)
    with pytest.raises(ValueError, match=f"fixed effects absorb {named} \\('2'\\) of X"):
        rc.least_squares(X, y.astype(dtype), fixed_effects=factors)


def test_an_outcome_that_the_effects_explain_is_a_perfect_fit(route):
    X, _, factors, *_ = workers()
    assert not rc.least_squares(X, np.sin(factors).sum(axis=1), fixed_effects=factors).residuals.any()


def test_residuals_that_still_hold_an_effect_get_a_warning():
    X, y, factors, _, w = workers()
    terms = {"weights": w, "fixed_effects": factors}
    coef, e = rc.least_squares(X, y, **terms)
    for wrong in (y - X @ coef, e + factors[:, 2]):
        with pytest.warns(rc.RobustCovWarning, match="do not sum to zero within the levels of fixed_effects"):
            rc.vcov_hc(X, wrong, kind="HC1", **terms)
    with pytest.warns(rc.RobustCovWarning, match="residuals in batch member 1 are not those"):
        rc.vcov_hc(X, np.stack([e, y - X @ coef]), kind="HC1", **terms)


def test_limits_are_named(monkeypatch):
    X, y, factors, region, _ = workers()
    coef, e = rc.least_squares(X, y, fixed_effects=factors)
    monkeypatch.setattr(projection, "MOST_SOLVED_LEVELS", 20)
    monkeypatch.setattr(effects, "_MOST_COLUMNS", 20)
    for call, message in [
        (
            lambda **kw: rc.vcov_hc(X, e, **kw),
            "42 levels beyond the largest factor, and the limit for hat values is 20",
        ),
        (lambda **kw: rc.vcov_cluster(X, e, region, kind="CR2", **kw), "42 levels in factors that are not nested"),
        (lambda **kw: rc.hc_test(X, e, coef, method="exact", **kw), r"1\d\d levels in all.*choose HC1"),
        (lambda **kw: rc.vcov_bootstrap(X, e, region, **kw), "42 levels in factors that are not nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(fixed_effects=factors)
    assert np.isfinite(rc.vcov_cluster(X, e, region % 3, fixed_effects=factors)).all()
    monkeypatch.setattr(projection, "_FEW_LEVELS", 0)
    monkeypatch.setattr(iteration, "_MOST_STEPS", 2)
    with pytest.raises(ValueError, match="did not converge in 2 steps"):
        rc.demean(X, factors)


def test_too_few_rows_for_the_effects():
    with pytest.raises(ValueError, match="n = 4 rows are too few for k = 2 columns and 2 absorbed"):
        rc.least_squares(np.eye(4)[:, ::2], [1, 2, 3, 5], fixed_effects=[0, 0, 1, 1])


@pytest.mark.parametrize("name", ["X", "y", "weights"])
def test_bad_values_are_located(route, name):
    X, y, factors, _, w = workers()
    given = {"X": X, "y": y, "weights": w}
    given[name][17] = np.nan
    with pytest.raises(ValueError, match=f"^{name} has a NaN.* row 17"):
        rc.least_squares(**given, fixed_effects=factors)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, e, coef, unit, **kw: rc.vcov_cluster(x, e, unit, **kw),
        lambda x, e, coef, unit, **kw: rc.vcov_jackknife(x, e, unit, **kw),
        lambda x, e, coef, unit, **kw: rc.cluster_test(x, e, coef, unit, **kw),
        lambda x, e, coef, unit, **kw: rc.wild_bootstrap_test(x, e, coef, unit, rng=0, **kw),
    ],
)
def test_one_treated_unit_is_seen_behind_the_effects(call):
    unit, period = np.divmod(np.arange(180), 6)
    y, terms = np.random.default_rng(0).standard_normal(180), {"fixed_effects": (unit, period)}
    x = (unit < 10) & (period > 2)
    call(x, *rc.least_squares(x, y, **terms)[::-1], unit, **terms)
    x = (unit == 0) & (period > 2)
    with pytest.warns(rc.RobustCovWarning, match="coefficient 0 rests on a cluster"):
        call(x, *rc.least_squares(x, y, **terms)[::-1], unit, **terms)


def test_a_dummy_for_one_row_is_seen_behind_the_effects():
    x, unit = np.arange(180) == 7, np.arange(180) // 6
    e = rc.least_squares(x, np.cos(np.arange(180.0) ** 2), fixed_effects=unit).residuals
    with pytest.warns(rc.RobustCovWarning, match="hat value is 1 in row 7"):
        rc.vcov_hc(x, e, kind="HC1", fixed_effects=unit)


def test_memory_is_free_of_the_largest_factor():
    X, y, factors, region, _ = workers(count=20_000, firms=8)
    coef, e = rc.least_squares(X, y, fixed_effects=factors)
    dummies = 8 * len(y) * 20_000
    for call in (rc.hc_test, lambda *given, **kw: rc.cluster_test(*given, region, **kw)):
        assert peak_bytes(lambda call=call: call(X, e, coef, fixed_effects=factors)) < dummies / 100


def differentiable(labels):
    def estimates(X, y, w):
        terms = {"weights": w, "fixed_effects": labels[:2]}
        e = rc.least_squares(X, y, **terms).residuals
        clustered = [rc.vcov_cluster(X, e, labels[2], kind=kind, **terms) for kind in ("CR1S", "CR2")]
        return rc.vcov_hc(X, e, **terms) + sum(clustered)

    return estimates


def small_panel():
    X, y, factors, region, w = workers(count=18, years=4)
    return (X, y, w), tuple(map(rc.factorize, (factors[:, 0], factors[:, 2], region)))


@with_dummies
def test_gradients():
    torch = pytest.importorskip("torch")
    arrays, labels = small_panel()
    assert torch.autograd.gradcheck(
        differentiable(labels), [torch.tensor(a, requires_grad=True) for a in arrays], fast_mode=True
    )


@pytest.mark.jax
def test_tracing_with_labels_as_constants_and_as_arguments():
    jax = pytest.importorskip("jax")
    arrays, labels = small_panel()
    with jax.enable_x64():
        assert_close(jax.jit(differentiable(labels))(*arrays), differentiable(labels)(*arrays), 1e-8)
        traced = jax.jit(lambda labels, *arrays: differentiable(labels)(*arrays))(labels, *arrays)
        assert_close(traced, differentiable(labels)(*arrays), 1e-8)


@pytest.mark.slow
def test_torch_compiles_to_one_graph():
    torch = pytest.importorskip("torch")
    (X, y, _), (*effects, groups) = small_panel()

    def errors(X, y):
        return rc.vcov_cluster(
            X, rc.least_squares(X, y, fixed_effects=effects).residuals, groups, fixed_effects=effects
        )

    torch.compiler.reset()
    assert_close(torch.compile(errors, fullgraph=True, backend="eager")(torch.tensor(X), torch.tensor(y)), errors(X, y))
