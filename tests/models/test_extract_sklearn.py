"""scikit-learn has no standard errors, so these are held to statsmodels' for the same models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import DATA, USED

sk = pytest.importorskip("sklearn.linear_model")

X = pd.get_dummies(USED[["x", "z", "kind"]], drop_first=True)
FULL, STATES = sm.add_constant(X.astype(float)), rc.factorize(USED.state).codes
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": STATES, "use_correction": False}}
EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
ANSWER = USED.yes.map({0: "no", 1: "yes"})


@pytest.mark.parametrize("weights", [None, USED.w])
@pytest.mark.parametrize(
    ("estimator", "y", "family"),
    [
        (sk.LinearRegression(), USED.y, sm.families.Gaussian()),
        (sk.Ridge(alpha=1e-9), USED.y, sm.families.Gaussian()),
        (sk.LogisticRegression(C=np.inf, **EXACT), ANSWER, sm.families.Binomial()),
        (sk.PoissonRegressor(alpha=0, **EXACT), USED["count"], sm.families.Poisson()),
        (sk.TweedieRegressor(power=1, alpha=0, **EXACT), USED["count"], sm.families.Poisson()),
        (sk.TweedieRegressor(power=0, alpha=0, **EXACT), USED.y, sm.families.Gaussian()),
    ],
)
def test_errors_are_those_of_statsmodels(estimator, y, family, weights):
    fit = estimator.fit(X, y, sample_weight=weights)
    expected = sm.GLM(USED.yes if y is ANSWER else y, FULL, family, var_weights=weights).fit(tol=1e-13, **CLUSTERED)
    result = rc.infer(fit, "cluster", X=X, y=y, weights=weights, groups=DATA.state, kind="CR0")
    assert result.names == ("Intercept", *X.columns)
    assert_close(result.coef, expected.params, 1e-6)
    assert_close(result.vcov, expected.cov_params(), 1e-6)


def test_gamma_has_the_expected_information():
    fit = sk.GammaRegressor(alpha=0, **EXACT).fit(X.to_numpy(float), USED.share)
    result = rc.infer(fit, X=X.to_numpy(float), y=USED.share.to_numpy(), kind="HC0")
    solver = np.linalg.pinv(FULL)
    assert_close(
        result.vcov, solver * (USED.share.to_numpy() / np.exp(FULL @ result.coef).to_numpy() - 1) ** 2 @ solver.T
    )
    assert result.names[:2] == ("Intercept", "x0")


def test_classes_are_compared_with_the_first():
    pytest.importorskip("sklearn", minversion="1.6")  # before, this solver fits each class against the rest
    fit = sk.LogisticRegression(C=np.inf, **EXACT).fit(X, USED.level)
    expected, result = sm.MNLogit(USED.level, FULL).fit(disp=0, cov_type="HC0"), rc.infer(fit, X=X, y=USED.level)
    assert_close(result.coef, np.ravel(expected.params, order="F"), 1e-6)
    assert_close(result.table.std_error, np.ravel(expected.bse, order="F"), 1e-6)
    assert result.names[5] == "2:Intercept"


def test_no_intercept_and_several_outcomes():
    y = USED[["y", "price"]]
    result = rc.infer(sk.LinearRegression(fit_intercept=False).fit(X, y), X=X, y=y, kind="HC3")
    assert_close(result.vcov[1], sm.OLS(USED.price, X.astype(float)).fit().cov_HC3)


@pytest.mark.parametrize("y", [USED.yes, USED.level])
def test_the_last_of_all_dummies_is_nan(y):
    every = pd.get_dummies(USED[["x", "kind"]], dtype=float)
    fit = sk.LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-12).fit(every, y)
    with pytest.warns(rc.RobustCovWarning, match="kind_c cannot be estimated"):
        table = rc.infer(fit, "HC0", X=every, y=y).to_frame()
    expected = sm.MNLogit(y, sm.add_constant(every.iloc[:, :3])).fit(disp=0, cov_type="HC0")
    assert table.index[table.estimate.isna()].str.endswith("kind_c").all()
    assert_close(table.dropna().estimate, np.ravel(expected.params, order="F"), 1e-6)
    assert_close(table.dropna().std_error, np.ravel(expected.bse, order="F"), 1e-6)


@pytest.mark.parametrize("sparse_threshold", [0, 1])
def test_a_pipeline_has_the_columns_that_its_last_step_got(sparse_threshold):
    from sklearn.compose import make_column_transformer
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    steps = ("passthrough", ["x", "z"]), (OneHotEncoder(drop="first"), ["kind"])
    columns = make_column_transformer(*steps, sparse_threshold=sparse_threshold, verbose_feature_names_out=False)
    fit = make_pipeline(columns, make_pipeline(sk.PoissonRegressor(alpha=0, **EXACT))).fit(USED, USED["count"])
    expected = sm.GLM(USED["count"], FULL, sm.families.Poisson()).fit(tol=1e-13, **CLUSTERED)
    for groups in ("state", DATA.state):
        result = rc.infer(fit, "CR0", X=USED, y=USED["count"], groups=groups)
        assert_close(result.vcov, expected.cov_params(), 1e-6)
    assert result.names == ("Intercept", *X.columns)
    with pytest.raises(ValueError, match="different pandas indexes"):
        rc.infer(fit, X=USED, y=USED["count"].sort_index())


def test_only_a_penalty_that_matters_is_refused():
    assert np.isfinite(rc.infer(sk.LogisticRegression(C=100).fit(X, USED.yes), X=X, y=USED.yes).vcov).all()
    for estimator, y in [
        (sk.LogisticRegression(C=0.1), USED.yes),
        (sk.PoissonRegressor(), USED["count"]),
        (sk.Lasso(0.1), USED.y),
    ]:
        with pytest.raises(ValueError, match="not the unpenalised fit"):
            rc.infer(estimator.fit(X, y), X=X, y=y)


def test_forgotten_weights_warn():
    with pytest.warns(rc.RobustCovWarning, match="not those of this fit"):
        rc.infer(sk.LinearRegression().fit(X, USED.y, sample_weight=USED.w), X=X, y=USED.y)


@pytest.mark.parametrize(
    ("estimator", "given", "message"),
    [
        (sk.LinearRegression(), {"X": None}, "keeps no data"),
        (sk.LinearRegression(), {"X": X.iloc[:, ::-1]}, "was fitted on x, z"),
        (sk.LinearRegression(), {"X": FULL.to_numpy()}, "was fitted on 4 columns"),
        (sk.LinearRegression(), {"X": X.assign(z=X.z.where(X.z < 2))}, "X has a NaN"),
        (sk.LogisticRegression(C=np.inf), {"y": USED.yes.sort_index()}, "different pandas indexes"),
        (sk.LogisticRegression(C=np.inf), {"y": ANSWER}, "not one of the classes"),
        (sk.LogisticRegression(class_weight="balanced"), {}, "class_weight"),
        (sk.LinearRegression(positive=True), {}, "positive=True"),
        (sk.HuberRegressor(), {}, "is a HuberRegressor"),
    ],
)
def test_what_is_not_understood_is_refused(estimator, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.infer(estimator.fit(X, USED.yes), **{"X": X, "y": USED.yes} | given)
