"""A softmax or a last layer that is not identified gets a message that says what to do, and that works."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import logsumexp, softmax

import robustcov as rc
from tests.helpers import assert_close, regression

D = regression(150, 2)
CLASSES = np.digitize(D.y, [-0.5, 0.5])
FIT = sm.MNLogit(CLASSES, D.X).fit(disp=0, cov_type="HC0")


def cross_entropy(logits):
    return logsumexp(logits, axis=1) - logits[np.arange(D.n), CLASSES]


def test_a_softmax_with_weights_for_every_class():
    weights = np.vstack([[0, 0], FIT.params.T]) + 0.3
    with pytest.raises(ValueError, match=r"only 4 of the parameters 0 \('w\[0,0\]'\).*hold its own at zero"):
        rc.models.from_loss(lambda p: cross_entropy(D.X @ p["w"].T), {"w": weights})
    free = {"w": (weights - weights[0])[1:]}
    parts = rc.models.from_loss(lambda p: cross_entropy(np.pad(D.X @ p["w"].T, [(0, 0), (1, 0)])), free)
    assert_close(rc.sandwich(parts.bread, rc.meat(parts.estfun), D.n), FIT.cov_params(), 1e-6)


@pytest.mark.parametrize(
    ("extra", "message"),
    [(np.zeros(D.n), "parameter 2 is not identified"), (1e3 * D.X[:, 1], "only 1 of the parameters 1, 2 can")],
)
def test_a_last_layer_with_a_constant_or_collinear_input(extra, message):
    inputs = np.column_stack([D.X, extra])
    with pytest.raises(ValueError, match=f"{message}.*constant or collinear"):
        rc.models.from_loss(lambda b: (D.y - inputs @ b) ** 2, [*D.coef, 0])


def test_the_delta_method_warns_of_a_direction_with_no_information():
    with pytest.warns(rc.RobustCovWarning, match="not identified.*hold one class's at zero"):
        rc.delta_method(softmax, [1, 2, 3], np.eye(3) / 10 + 1e15)


def test_a_joint_test_of_all_probabilities():
    with pytest.raises(ValueError, match="probabilities from a softmax, leave one out"):
        rc.wald_test(*rc.delta_method(softmax, [1, 2, 3], np.eye(3) / 10), np.eye(3), null=1 / 3)
