import numpy as np
import pandas as pd
import pytest
import scipy.stats

import robustcov as rc
from tests.helpers import assert_close, regression


@pytest.mark.parametrize("shift", [0, 30, 1e4])
def test_more_restrictions_than_clusters_allow(on, shift):
    for seed in range(10):
        d = regression(X=regression(k=5, seed=seed).X + np.array([0, shift, 0, 0, 0]))
        vcov = rc.vcov_cluster(d.X, d.e, d.g % 4)
        with pytest.raises(ValueError, match=r"singular.*at most G − 1"):
            on(rc.wald_test, d.coef, vcov, np.eye(5)[:4])


@pytest.mark.parametrize(
    ("vcov", "restrictions"),
    [(np.eye(2), [[1, 2], [0.1, 0.2]]), ([[1, 2], [2, 1]], np.eye(2)), ([[0.01, 0.03], [0.03, 0.09]], [3, -1])],
)
def test_singular_directions_give_no_number(vcov, restrictions):
    with pytest.raises(ValueError, match="singular or not positive definite"):
        rc.wald_test([1, 1], vcov, restrictions)


def test_units_do_not_make_a_covariance_singular():
    assert rc.wald_test([1e-20, 2e20], np.diag([1e-40, 1e40]), np.eye(2)).statistic == pytest.approx(5)


def test_one_restriction_is_the_t_test(on, d):
    vcov = rc.vcov_hc(d.X, d.e)
    joint = on(rc.wald_test, d.coef, vcov, [0, 1, -1], null=0.5, df=11)
    table = on(rc.coef_test, d.coef, vcov, contrast=[0, 1, -1], null=0.5, df=11)
    assert_close([joint.statistic, joint.p_value], [table.statistic[0] ** 2, table.p_value[0]])


def test_df_and_null_for_each_contrast_and_member():
    df = np.array([[3, 9, np.inf], [4, 5, 6]])
    table = rc.coef_test([30.0, 31, 32], np.eye(3), df=df, null=[0, 1, 2])
    assert_close(table.p_value, 2 * scipy.stats.t.sf(30, df))
    assert table.estimate.shape == (2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 0}, "df must be positive"),
        ({"df": [1, 2]}, r"df has shape \(2,\)"),
        ({"null": [1, 2]}, r"null has shape \(2,\)"),
        ({"null": np.nan}, "null has a NaN"),
        ({"contrast": [1, 0]}, r"contrast has shape \(1, 2\) and vcov has shape \(3, 3\)"),
        ({"contrast": [[1, 0, 0], [0, 0, 0]]}, "non-zero in every row, and row 1"),
    ],
)
def test_bad_hypotheses(options, message):
    with pytest.raises(ValueError, match=message):
        rc.coef_test([1, 2, 3], np.eye(3), **options)


def test_coefficients_in_another_order_are_an_error():
    with pytest.raises(ValueError, match="different orders"):
        rc.coef_test(pd.Series({"b": 1.0, "a": 2.0}), pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"]))


def test_a_negative_variance_spoils_one_row():
    with pytest.warns(rc.RobustCovWarning, match="negative for contrast 0"):
        assert np.isnan(rc.coef_test([1, 1], np.diag([-1, 1])).p_value).tolist() == [True, False]


def test_tables_print(on, capsys):
    table = rc.coef_test(on.array(np.array([1.96, 0.5])), on.array(np.eye(2)))
    assert table.summary(["a", "b"]).splitlines()[:2] == [
        "   Estimate  Std. Error  z value  Pr(>|z|)    CI lower  CI upper",
        "a    1.9600      1.0000    1.960    0.0500  3.6015e-05    3.9200",
    ]
    assert str(table) == table.summary([0, 1])
    assert capsys.readouterr().out == ""
    with pytest.raises(ValueError, match="names has 1 entries"):
        table.summary(["a"])


def test_a_large_batch_prints_its_first_members():
    assert str(rc.coef_test(np.ones((50, 2)), np.eye(2))).endswith("and 47 more batch members")


def test_a_column_of_nulls_is_one_hypothesis():
    assert rc.wald_test([1, 2], np.eye(2), np.eye(2), null=[[4], [6]]).statistic == pytest.approx(25)
