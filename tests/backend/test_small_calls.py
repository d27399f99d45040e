"""On a hundred rows the time goes to calls, and not to arithmetic. Unlike times, their number does not vary."""

import sys

import pytest

import robustcov as rc
from tests.helpers import regression

D = regression(100, 5)
MODEL = rc.models.Model(coef=D.coef, X=D.X, residuals=D.e)


@pytest.mark.parametrize(
    ("call", "most"),
    [
        (lambda: rc.vcov_hc(D.X, D.e), 250),
        (lambda: rc.vcov_cluster(D.X, D.e, D.g), 250),
        (lambda: rc.infer(MODEL, "cluster", groups=D.g), 2000),
    ],
)
def test_a_small_job_makes_few_calls(call, most):
    call()  # the first may import
    events, before = [], sys.getprofile()
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        call()
    finally:
        sys.setprofile(before)
    assert events.count("call") + events.count("c_call") < most
