"""Frequencies against repeated rows, and sampling weights against the dense residual covariance."""

import numpy as np
import pytest

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields, peak_bytes, regression, residuals, with_dummies

D = regression(60)
F = np.random.default_rng(1).integers(0, 5, 60)
E = residuals(D.X, D.y, D.w * F)


def repeated(*arrays):
    return [np.repeat(a, F, axis=0) for a in arrays]


@pytest.mark.parametrize(
    "options",
    [
        *({"kind": kind} for kind in ("const", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")),
        {"omega": lambda e, h, df: e**2 / (1 - h) ** 3 / df},
    ],
)
def test_hc_with_frequencies_is_hc_on_repeated_rows(on, options):
    X, e, w = repeated(D.X, E, D.w)
    got = on(rc.vcov_hc, D.X, E, weights=D.w, frequencies=F * 1.0, **options)
    assert_close(got, rc.vcov_hc(X, e, weights=w, **options))


def test_given_hat_values_are_those_of_one_copy():
    X, e, w = repeated(D.X, E, D.w)
    hat = rc.hat_values(D.X, weights=D.w * F) / np.maximum(F, 1)
    got = rc.meat_hc(D.X, E, kind="HC4", weights=D.w, frequencies=F, hat=hat)
    assert_close(got, rc.meat_hc(X, e, kind="HC4", weights=w))


@pytest.mark.parametrize("kind", ["CR1S", "CR2"])
def test_a_repeated_row_is_no_singleton(kind):
    level = np.where(np.arange(60) < 12, np.arange(60) + 10, D.unit)
    assert {0, 1, 2} <= set(F[:12])
    X, y, levels, g = repeated(D.X[:, 1:], D.y, level, D.g)
    e = rc.least_squares(X, y, fixed_effects=levels).residuals
    terms = {"fixed_effects": level, "frequencies": F}
    compressed = rc.least_squares(D.X[:, 1:], D.y, **terms).residuals
    expected = rc.vcov_cluster(X, e, g, kind=kind, fixed_effects=levels)
    assert_close(rc.vcov_cluster(D.X[:, 1:], compressed, D.g, kind=kind, **terms), expected)
    assert_close(rc.vcov_hc(D.X[:, 1:], compressed, **terms), rc.vcov_hc(X, e, fixed_effects=levels))


def test_a_billion_copies_of_fewer_rows_than_that_need():
    X, y, counts = [[1, 0], [1, 0], [1, 1], [1, 1]], [0, 1, 0, 1], np.array([3, 1, 1, 1]) * 10**9
    e = rc.least_squares(X, y, frequencies=counts).residuals
    assert_close(rc.vcov_hc(X, e, kind="HC0", frequencies=counts)[1, 1], 3 / 16 / 4e9 + 1 / 4 / 2e9)


@pytest.mark.parametrize(("bad", "message"), [(0.5, "whole numbers.* row 3"), (-1, "negative"), (np.nan, "NaN")])
def test_frequencies_must_be_counts(bad, message):
    with pytest.raises(ValueError, match=f"frequencies .*{message}"):
        rc.vcov_hc(D.X, E, frequencies=np.where(np.arange(60) == 3, bad, F))


def sampled(X, groups, weights, **terms):
    coef, e = rc.least_squares(X, np.cos(np.arange(len(X)) ** 2), weights=weights, **terms)
    return {
        "X": X,
        "residuals": e,
        "coef": coef,
        "groups": groups,
        "weights": weights,
        "working_model": "identity",
        **terms,
    }


ROWS = np.arange(900)
WIDE = np.exp(np.random.default_rng(2).normal(0, 1.5, 900))
BIG = regression(900).X
SAMPLES = {
    "light clusters of both shapes": sampled(BIG[:, :2], np.minimum(ROWS, 600 + ROWS % 20), WIDE**0.2),
    "wide weights": sampled(BIG[:200], ROWS[:200] % 7, WIDE[:200]),
    "one weight for each cluster": sampled(D.X, D.g, WIDE[D.g]),
    "nested effects, even weights": sampled(D.X[:, 1:], D.g, WIDE[D.g], fixed_effects=D.g),
    "nested effects, uneven weights": sampled(D.X[:, 1:], D.g, D.w, fixed_effects=np.column_stack([D.g, D.unit])),
}


@pytest.mark.parametrize(
    ("kind", "method"), [("CR2", "exact"), ("CR2", "saddlepoint"), ("CR3", "exact"), ("CR0", "satterthwaite")]
)
@pytest.mark.parametrize("name", SAMPLES)
def test_identity_tests_equal_the_dense_formula(name, kind, method):
    given = SAMPLES[name] | {"kind": kind, "method": method, "contrast": np.eye(len(SAMPLES[name]["coef"]))[-1:]}
    assert_fields(rc.cluster_test(**given), dense.expected("cluster_test", given), 1e-7)


@pytest.mark.parametrize("name", SAMPLES)
def test_identity_htz_equals_the_dense_formula(name):
    given = SAMPLES[name] | {"restrictions": np.eye(len(SAMPLES[name]["coef"]))[-2:]}
    assert_fields(rc.cluster_wald_test(**given), dense.expected("cluster_wald_test", given), 1e-8)


@with_dummies
def test_identity_cr2_with_dummies_in_x(on):
    given = sampled(np.column_stack([D.X[:, 1:], np.eye(8)[D.g]]), D.g, D.w)
    del given["coef"]
    assert_close(
        on(rc.vcov_cluster, **given, kind="CR2")[:2, :2],
        dense.expected("vcov_cluster", given | {"kind": "CR2"})[:2, :2],
    )


def test_identity_cr2_forms_no_matrix_of_a_clusters_size():
    d = regression(40_000)
    options = {"kind": "CR2", "weights": d.w, "working_model": "identity"}
    assert peak_bytes(lambda: rc.vcov_cluster(d.X, d.we, d.g, **options)) < 20 * d.X.nbytes


def test_identity_cr2_carries_gradients():
    torch = pytest.importorskip("torch")

    def vcov(X, w):
        e = rc.least_squares(X, torch.asarray(D.y), weights=w).residuals
        return rc.vcov_cluster(X, e, D.g, kind="CR2", weights=w, working_model="identity")

    for w in (D.w, WIDE[D.g]):
        assert torch.autograd.gradcheck(vcov, [torch.tensor(a, requires_grad=True) for a in (D.X, w)], fast_mode=True)
