"""The jackknife tests, and the diagnostics that call for them."""

import pickle

import numpy as np
import pytest
from scipy import stats

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields, regression
from tests.report.fits import NAMES, D, fitted, model_of

FITS = [{}, {"weights": True}, {"fixed_effects": True}, {"instruments": True, "weights": True}]
TWO_WAYS = np.column_stack([D.g, D.t])


def without_each(X, y, groups):
    return np.array([np.linalg.lstsq(X[groups != g], y[groups != g])[0] for g in np.unique(groups)])


def test_hansens_variance_sums_the_squared_moves(on, d):
    table = on(rc.jackknife_test, d.X, d.e, d.coef, d.g)
    assert_close(table.std_error, np.linalg.norm(without_each(d.X, d.y, d.g) - d.coef, axis=0))


def test_for_a_mean_of_equal_clusters_it_is_students_test(d):
    means = np.bincount(d.g, d.y) / 6
    table = rc.jackknife_test(np.ones(d.n), d.y - d.y.mean(), [d.y.mean()], d.g)
    expected = stats.ttest_1samp(means, 0)
    assert_close([table.p_value[0], table.ci_lower[0]], [expected.pvalue, expected.confidence_interval().low])


def test_two_ways_take_the_largest_of_three(on):
    d = regression(120, k=8)
    g, h = np.arange(120) % 10, d.rng.integers(0, 7, 120)
    first, second, cells = (
        (1 - 1 / len(set(way))) * np.sum((without_each(d.X, d.y, way) - d.coef) ** 2, axis=0)
        for way in (g, h, 7 * g + h)
    )
    three = np.array([first, second, first + second - cells])
    assert len(set(three.argmax(axis=0))) > 1
    table = on(rc.jackknife_test, d.X, d.e, d.coef, (g, h))
    assert_close(table.std_error**2, three.max(axis=0))
    assert (table.df == 6).all()


@pytest.mark.parametrize("specification", FITS, ids=str)
@pytest.mark.parametrize("options", [{"groups": D.g, "method": "hansen"}, {"groups": TWO_WAYS}], ids=["one", "two"])
@pytest.mark.filterwarnings("ignore:.*(negative|not positive semi)")
def test_infer_has_both(specification, options):
    fit = fitted(**specification)
    result = rc.infer(model_of(fit), "jackknife", **options)
    given = fit | {"groups": options["groups"], "contrast": np.eye(3)}
    assert_fields(result.table, dense.expected("jackknife_test", given))
    assert_fields(
        result.test("b = c"), dense.expected("jackknife_test", given | {"contrast": np.array([[0.0, 1, -1]])})
    )


@pytest.mark.parametrize("specification", FITS, ids=str)
def test_diagnostics_equal_refits(on, specification):
    given = fitted(**specification) | {"groups": D.g}
    found, expected = (
        on(rc.cluster_diagnostics, **given),
        dense.expected("cluster_diagnostics", given | {"contrast": np.eye(3)}),
    )
    for name, value in expected.items():
        assert_close(np.sort(getattr(found, name)).T, value)


def test_diagnostics_follow_the_sorted_labels(d):
    labels = np.array(list("hgfedcba"))[d.g]
    found = rc.cluster_diagnostics(d.X, d.e, d.coef, labels, contrast=[0, 1, -1])
    assert list(found.labels) == list("abcdefgh")
    assert_close(found.leave_one_out[0], without_each(d.X, d.y, labels) @ [0, 1, -1])
    assert_close(found.leverage, np.bincount(7 - d.g, np.diag(d.X @ np.linalg.pinv(d.X))))


def test_a_cluster_of_no_weight_is_not_listed(d):
    weights = 1.0 * (d.g != 2)
    coef, e = rc.least_squares(d.X, d.y, weights=weights)
    found = rc.cluster_diagnostics(d.X, e, coef, d.g, weights=weights)
    assert list(found.labels) == [0, 1, 3, 4, 5, 6, 7]
    assert_close(found.leave_one_out.T, without_each(d.X[d.g != 2], d.y[d.g != 2], d.g[d.g != 2]))


def test_a_table_gives_its_diagnostics_with_names():
    fit = fitted()
    found = pickle.loads(pickle.dumps(rc.infer(model_of(fit), groups=D.g).diagnostics()))
    assert_close(found.leave_one_out.T, without_each(D.X, D.y, D.g))
    for text in (str(found), found._repr_html_()):
        assert "8 clusters" in text
        assert all(f"{name}: partial leverage" in text for name in NAMES)
    with pytest.raises(ValueError, match="residuals and groups"):
        rc.infer(model_of(fit)).diagnostics()
    with pytest.raises(ValueError, match="one at a time"):
        rc.cluster_diagnostics(**fit, groups=TWO_WAYS)
