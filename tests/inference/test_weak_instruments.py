import pickle
import re

import numpy as np
import pytest

import robustcov as rc
from robustcov.models import Model
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields

N = 120
GROUPS = np.arange(N) % 20


def two_stages(strength, *, seed=0, excluded=3, endogenous=1, invalid=0.0, **specification):
    rng = np.random.default_rng(seed)
    z, u, control = rng.standard_normal((N, excluded)), rng.standard_normal(N), rng.standard_normal(N)
    x = strength * z @ (1 + np.eye(excluded, endogenous)) + u[:, None] + rng.standard_normal((N, endogenous))
    controls = [control] if "fixed_effects" in specification else [np.ones(N), control]
    X, Z = np.column_stack([*controls, x]), np.column_stack([z, *controls])
    y = x.sum(axis=1) + u * (1 + np.abs(z[:, 0])) + invalid * (z[:, 0] - z[:, -1])
    coef, e = rc.least_squares(X, y, instruments=Z, **specification)
    return {"X": X, "residuals": e, "coef": coef, "instruments": Z, **specification}


def without_coef(given):
    return {name: value for name, value in given.items() if name != "coef"}


@pytest.mark.parametrize("groups", [{}, {"groups": GROUPS}], ids=["rows", "clusters"])
@pytest.mark.parametrize(
    "options",
    [{}, {"excluded": 1}, {"endogenous": 2}, {"weights": 1.0 + np.arange(N) % 3, "fixed_effects": np.arange(N) % 7}],
    ids=["three", "one", "two endogenous", "weights and effects"],
)
def test_they_equal_explicit_regressions(on, groups, options):
    given = two_stages(0.5, **options) | groups
    found = on(rc.instrument_diagnostics, **without_coef(given))
    assert_fields(found, dense.expected("instrument_diagnostics", without_coef(given)))
    test, expected = on(rc.anderson_rubin, **given, null=0.8), dense.expected("anderson_rubin", given | {"null": 0.8})
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(test, name), value, rtol=1e-8)


def test_one_instrument_has_the_published_critical_value():
    found = rc.instrument_diagnostics(**without_coef(two_stages(1, excluded=1)))
    assert round(float(found.critical_value), 3) == 23.109  # Montiel Olea and Pflueger (2013)
    assert_close(found.f, found.effective_f)
    assert np.isnan([found.j, found.j_p_value]).all()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"strength": 1}, r"set: \[[\d.]+, [\d.]+\]$"),
        ({"strength": 0, "excluded": 1, "seed": 2}, r"set: \(-inf, .*\].*\[.*, inf\)"),
        ({"strength": 0, "excluded": 1, "seed": 0}, "whole line"),
        ({"strength": 1, "invalid": 3}, "empty"),
    ],
    ids=["interval", "rays", "line", "empty"],
)
def test_the_set_has_the_values_that_are_not_rejected_and_prints_as_it_is(options, text):
    given = two_stages(**options) | {"groups": GROUPS}
    found = rc.anderson_rubin(**given)
    assert re.search(text, str(found)), str(found)
    values = np.tan(np.linspace(-1.57, 1.57, 201))
    is_inside = np.any((found.intervals[:, :1] <= values) & (values <= found.intervals[:, 1:]), axis=0)
    assert (is_inside == (rc.anderson_rubin(**given, null=values[:, None]).p_value > 0.05)).all()


def test_batch_members_have_sets_of_their_own(on):
    members = [two_stages(0, excluded=1, seed=seed) for seed in (2, 0)] + [two_stages(1, excluded=1)]
    found = on(rc.anderson_rubin, **{name: np.stack([m[name] for m in members]) for name in members[0]})
    np.testing.assert_allclose(found.intervals, [dense.expected("anderson_rubin", m)["intervals"] for m in members])


def test_bad_input():
    given = two_stages(1)
    with pytest.raises(ValueError, match=r"3 excluded instruments.*more clusters"):
        rc.anderson_rubin(**given, groups=GROUPS % 3)
    coef, e = rc.least_squares(given["X"], given["residuals"])
    with pytest.raises(ValueError, match="endogenous"):
        rc.anderson_rubin(given["X"], e, coef, given["X"])
    with pytest.raises(ValueError, match="endogenous"):
        rc.instrument_diagnostics(given["X"], e, given["X"])


def test_a_table_shows_the_first_stage_and_gives_both_results():
    given = two_stages(1)
    result = pickle.loads(pickle.dumps(rc.infer(Model(**given, names=["one", "w", "x"]), groups=GROUPS, level=0.9)))
    expected = dense.expected("instrument_diagnostics", without_coef(given) | {"groups": GROUPS})
    assert f"first-stage F = {expected['f']:.3g}" in str(result)
    assert_fields(result.instruments(), expected)
    test = result.anderson_rubin(1.0)
    assert_fields(test, dense.expected("anderson_rubin", given | {"groups": GROUPS, "null": 1.0, "level": 0.9}), 1e-8)
    assert "test of x = 1" in str(test)
    assert "90% confidence set" in test._repr_html_()


def test_a_table_warns_of_weak_instruments():
    with pytest.warns(rc.RobustCovWarning, match=r"instruments are weak.*anderson_rubin\(\)"):
        rc.infer(Model(**two_stages(0.05)))


@pytest.mark.filterwarnings("ignore::robustcov.RobustCovWarning")
def test_a_diagnostic_that_does_not_exist_is_nan_and_the_table_stands():
    result = rc.infer(Model(**two_stages(1, excluded=5)), "CR1S", groups=GROUPS % 4)
    assert np.isfinite(result.table.std_error).all()
    assert np.isnan([result.instruments().f, result.instruments().j]).all()


def test_a_table_without_instruments_or_for_a_series_says_so():
    given = two_stages(1)
    with pytest.raises(ValueError, match="independent rows or clusters"):
        rc.infer(Model(**given), "newey_west", lags=2).anderson_rubin()
    coef, e = rc.least_squares(given["X"], given["residuals"])
    with pytest.raises(ValueError, match="residuals and instruments"):
        rc.infer(Model(X=given["X"], residuals=e, coef=coef)).instruments()


@pytest.mark.parametrize("effects", [{}, {"fixed_effects": np.arange(N) % 7}], ids=["plain", "effects"])
@pytest.mark.parametrize("name", ["X", "instruments"])
def test_a_control_in_two_precisions_stays_exogenous(name, effects):
    given = two_stages(1, **effects)
    expected = dense.expected("anderson_rubin", given)
    assert_fields(rc.anderson_rubin(**given | {name: given[name].astype(np.float32)}), expected, 1e-4)


def test_an_instrument_in_one_cluster_has_no_known_strength():
    X = two_stages(0)["X"]
    Z = np.column_stack([X[:, :2], GROUPS == 3])
    e = rc.least_squares(X, np.cos(np.arange(N)), instruments=Z).residuals
    with pytest.warns(rc.RobustCovWarning, match="rest on a cluster or row that is fitted exactly"):
        found = rc.instrument_diagnostics(X, e, Z, GROUPS)
    assert np.isnan([found.f, found.effective_f]).all()


@pytest.mark.filterwarnings("ignore:the variance is negative")
def test_a_negative_multiway_variance_gives_no_f_and_no_alarm():
    rng = np.random.default_rng(65)
    (z, u), ways = rng.normal(size=(2, 200)), tuple(rng.integers(6, size=(2, 200)))
    X, Z = (np.column_stack([np.ones(200), last]) for last in (z + u, z))
    result = rc.infer(rc.least_squares(X, u, instruments=Z), X=X, groups=ways)
    assert "F =" not in str(result)
    assert np.isnan([result.instruments().effective_f, result.instruments().critical_value]).all()


def test_batch_members_must_have_the_same_endogenous_columns():
    given = two_stages(1)
    swapped = {"X": np.stack([given["X"], given["X"][:, [0, 2, 1]]]), "coef": given["coef"][[[0, 1, 2], [0, 2, 1]],]}
    with pytest.warns(rc.RobustCovWarning, match="endogenous in another batch member"):
        assert np.isnan(rc.anderson_rubin(**given | swapped).p_value).all()


def test_a_table_passes_on_its_working_model():
    given = two_stages(1, weights=np.exp(np.sin(np.arange(N))))
    options = {"groups": GROUPS, "working_model": "identity"}
    y = given["residuals"] + given["X"][:, 2] * (given["coef"][2] - 0.5)
    reduced_form = {"X": given["instruments"], "weights": given["weights"]}
    reduced_form |= dense.expected("least_squares", reduced_form | {"y": y})
    expected = dense.expected("cluster_wald_test", reduced_form | options | {"restrictions": np.eye(5)[:3]})
    assert_fields(rc.infer(Model(**given), **options).anderson_rubin(0.5), expected)
