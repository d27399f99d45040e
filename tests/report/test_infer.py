"""What `infer` accepts and refuses: backends, batches, functions of the coefficients, and bad calls."""

import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov.models import Model
from robustcov_conformance._dense import inference, linear
from tests.helpers import assert_close, assert_fields, regression
from tests.models.data import USED

D = regression(120)
FIT, NAMES = (D.X, D.e), ["const", "a", "b"]
TESTED = (*FIT, D.coef)
PSI, BREAD = linear.estfun(*FIT), linear.bread(D.X)
MODEL, SCORES = Model(coef=D.coef, X=D.X, residuals=D.e, names=NAMES), Model(coef=D.coef, estfun=PSI, bread=BREAD)


def test_a_function_is_tested_by_its_linear_approximation():
    result, (_, a, b) = rc.infer(MODEL, "cluster", groups=D.g), D.coef
    table = result.test(lambda c: c["a"] / c["b"])
    gradient = inference.cluster_test(*TESTED, D.g, contrast=[0, 1 / b, -a / b**2])
    std_error, df = gradient["std_error"], gradient["df"]
    half = scipy.stats.t.isf(0.025, df) * std_error
    expected = [[a / b], std_error, a / b / std_error, df, a / b - half, a / b + half]
    assert_close([*table[:4], *table[5:]], expected, 1e-8)
    joint = inference.cluster_wald_test(*TESTED, D.g, np.array([[0, 1, -1], [1, 0, 0]]))
    assert_fields(result.wald(lambda c: [c[1] - c[2], c[0]]), joint, 1e-8)


def test_arrays_stay_on_their_backend_with_a_batch(on):
    y = np.stack([D.y, D.y + D.X[:, 1]])

    def table(X, y):
        result = rc.infer(rc.least_squares(X, y), "cluster", X=X, groups=D.g)
        assert type(result.vcov) is type(result.coef) is type(result.test(lambda b: b[..., 1] ** 2).df) is type(X)
        assert result.to_frame().loc[1, "x1"].std_error > 0
        return result.test("x1 - x2")

    fits = [linear.least_squares(D.X, outcome) for outcome in y]
    expected = [inference.cluster_test(D.X, **fit, groups=D.g, contrast=[0, 1, -1])["p_value"] for fit in fits]
    assert_close(on(table, D.X, y).p_value, expected, 1e-8)


def test_dask_models_stay_lazy():
    da = pytest.importorskip("dask.array")
    X, y, g = (da.from_array(a, chunks=50) for a in (D.X, D.y, D.g))
    table = rc.infer(rc.least_squares(X, y), "cluster", X=X, groups=g, kind="CR1S").table
    expected = inference.coef_test(D.coef, linear.vcov_cluster(*FIT, D.g), 7)
    assert_close(table.p_value.compute(), expected["p_value"], 1e-8)


def test_a_warning_comes_once_with_the_name_at_the_callers_line():
    data = USED.assign(treated=USED.state == "s1")
    with pytest.warns(rc.RobustCovWarning, match=r"'treated\[T.True\]'.* rests on a cluster") as caught:
        rc.infer(smf.ols("y ~ treated", data).fit(), "cluster", groups="state")
    assert [warning.filename for warning in caught] == [__file__]


def test_a_class_joins_by_one_method():
    class Mean:
        def __robustcov__(self):
            return Model(coef=pd.Series({"mean": D.y.mean()}), estfun=D.y - D.y.mean(), bread=[[1]])

    assert_close(rc.infer(Mean()).to_frame().std_error["mean"], D.y.std() / 120**0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rc.infer(MODEL, "robust"), "vcov must be one of hc, cluster"),
        (lambda: rc.infer(MODEL, "cluster"), "needs groups"),
        (lambda: rc.infer(MODEL, "hc", groups=D.g), "has no option groups"),
        (lambda: rc.infer(MODEL, "pcse", groups=D.unit), "needs time"),
        (lambda: rc.infer(MODEL, "hac", method="fixed-b", prewhite=1), "has no option prewhite"),
        (lambda: rc.infer(MODEL, "cluster", groups=(D.g, D.t), method="exact"), "one way of clustering"),
        (lambda: rc.infer(MODEL, kind="HC3", method="wild"), "has HC1 standard errors"),
        (lambda: rc.infer(MODEL, "pcse", method="wild"), "method must be one of t, normal"),
        (lambda: rc.infer(MODEL, method="exact").wald("a, b"), "no joint test"),
        (lambda: rc.infer(MODEL, weights=D.w), "has its own data"),
        (lambda: rc.infer(MODEL, "opg"), "has no estfun"),
        (lambda: rc.infer(SCORES, "jackknife"), "which give hc, cluster, hac"),
        (lambda: rc.infer(SCORES, kind="HC3"), "which give HC0, HC1"),
        (lambda: rc.infer(SCORES, method="satterthwaite"), "needs X and residuals"),
        (lambda: rc.infer(rc.least_squares(D.X, D.y)), "pass its X"),
        (lambda: rc.infer(rc.models.nls(*FIT)), "put them in a models.Model"),
        (lambda: rc.infer("y ~ x"), "fit is a str"),
        (lambda: Model(coef=D.coef), "needs X and residuals, or estfun and bread"),
        (lambda: Model(coef=D.coef, X=D.X), "with X needs residuals"),
        (lambda: Model(coef=D.coef, estfun=PSI, bread=BREAD, weights=D.w), "weights belongs with X"),
        (lambda: dataclasses.replace(MODEL, names=["a"]), "each of the 3 coefficients"),
        (lambda: dataclasses.replace(MODEL, index=[1]), "index has 1 entries"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_no_extra_is_imported_until_it_is_needed():
    code = (
        "import sys, robustcov as rc; X = [[1, 0], [1, 1], [1, 2], [1, 4], [1, 5]];"
        "str(rc.infer(rc.least_squares(X, [1, 3, 2, 5, 4]), X=X).test('x1'));"
        "print({'pandas', 'formulaic', 'matplotlib', 'statsmodels', 'sklearn', 'pyfixest'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
