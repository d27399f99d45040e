import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import robustcov as rc
from tests.helpers import assert_close, assert_fields

V = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-7, 1e6, 1e-9], [1e5, 1e-6, 1]])
@pytest.mark.parametrize("t", [2, 1e4])
def test_the_delta_method_in_any_units(on, units, t):
    coef, vcov = np.array([0.3, -2, 1.5]) * units, V * np.outer(units, units) / t**2
    a, b, c = coef
    jacobian = np.array([[1 / b, -a / b**2, 0], [0, 0, 3 * c**2], [1, 0, 0]])
    found = on(
        lambda *given: rc.Fit(*rc.delta_method(lambda b: [b[0] / b[1], b[2] ** 3, b[0] + 0], *given)), coef, vcov
    )
    assert_close(found[0], [a / b, c**3, a])
    assert_close(found[1], jacobian @ vcov @ jacobian.T, 1e-8)


def test_the_delta_method_takes_batches_names_and_a_zero():
    coef = np.array([[0, 1, 2], [1, 2, 3.0]])
    estimate, vcov = rc.delta_method(lambda b: np.exp(b[..., 0]), coef, V)
    assert_close(estimate, [[1], [math.e]])
    assert_close(vcov[:, 0, 0], [1, math.e**2], 1e-8)
    assert_close(
        rc.delta_method(lambda b: b["p"] * b["r"], pd.Series(coef[1], list("pqr")), V)[1], [[9 + 1 + 1.2]], 1e-8
    )


@pytest.mark.parametrize(
    ("function", "coef", "message"),
    [
        (lambda b: b[0] / b[1], np.ones((5, 3)), r"b\[..., 0\]"),
        (lambda b: np.log(b[0]), [-1, 0, 0], "not finite at coef"),
        (lambda b: b[0], [1, np.nan, 0], "coef has a NaN"),
        (lambda b: b["s"], pd.Series([1, 2, 3], list("pqr")), "asks for 's'"),
        ("a / b", [1, 2, 3], "must be a function"),
    ],
)
def test_bad_functions(function, coef, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.delta_method(function, coef, V)


@pytest.mark.parametrize("df", [None, 6])
def test_simultaneous_intervals_cover_by_scipys_integral(df):
    table = rc.simultaneous_test([2.5, -1, 0.3], V, df=df, rng=0)
    law = scipy.stats.multivariate_t(shape=V, df=df or 1e7, seed=0)
    for bound, coverage in [(table.ci_upper[0] - 2.5, 0.95), (2.5, 1 - table.p_value[0]), (1, 1 - table.p_value[1])]:
        assert abs(law.cdf([bound] * 3, lower_limit=[-bound] * 3, maxpts=20_000) - coverage) < 0.005
    edge = rc.simultaneous_test([2.5, -1, 0.3], V, df=df, rng=0, null=table.ci_lower + np.array([-1e-9, 1e-9, 0]))
    assert edge.p_value[0] <= 0.05 < edge.p_value[1]


def test_one_contrast_or_copies_of_it_need_no_adjustment():
    assert_fields(rc.simultaneous_test([2], [[1]], df=5), rc.coef_test([2], [[1]], df=5))
    assert abs(rc.simultaneous_test([2, 2], np.ones((2, 2)), rng=0).ci_upper[0] - 3.96) < 0.02


def test_a_far_tail_is_not_zero_and_the_least_df_counts():
    table = rc.simultaneous_test([40, 0, 0], V, df=[9, 30, 12], rng=0)
    assert (table.df == 9).all()
    assert 1 <= table.p_value[0] / (2 * scipy.stats.t.sf(40, 9)) + 1e-9 <= 3.1


def test_an_indefinite_covariance_is_refused():
    with pytest.raises(ValueError, match="not positive semi-definite"):
        rc.simultaneous_test([1, 2], [[1, 2], [2, 1]])


def test_a_function_needs_only_a_backward_derivative_and_may_write_to_its_argument():
    torch = pytest.importorskip("torch")

    class Square(torch.autograd.Function):
        forward = staticmethod(lambda x: x**2)
        setup_context = staticmethod(lambda context, inputs, _: context.save_for_backward(*inputs))
        backward = staticmethod(lambda context, slope: 2 * context.saved_tensors[0] * slope)

    coef = torch.tensor([[1.0, 3.0], [2.0, 5.0]])
    estimate, vcov = rc.delta_method(lambda b: Square.apply(b.add_(1))[..., 1], coef, torch.eye(2))
    assert (estimate.flatten().tolist(), vcov.flatten().tolist()) == ([16, 36], [8**2, 12**2])
    assert coef.tolist() == [[1, 3], [2, 5]]


def test_a_function_may_have_more_values_than_coefficients(on):
    estimate, vcov = on(
        lambda *given: rc.Fit(*rc.delta_method(lambda b: [b[0], b[0] ** 2], *given)), np.ones(1) * 3, np.eye(1)
    )
    assert_close(estimate, [3, 9])
    assert_close(vcov, [[1, 6], [6, 36]], 1e-8)
