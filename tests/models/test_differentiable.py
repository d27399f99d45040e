import numpy as np
import pytest
from array_api_compat import array_namespace

import robustcov as rc
from robustcov import models
from tests.helpers import assert_close, assert_fields, peak_bytes, regression

pytestmark = pytest.mark.filterwarnings("ignore:the coefficients are not a solution")


@pytest.mark.parametrize("coef", [[0.0, 0, 0], [0.3, -0.5, 0.2]])
def test_parameters_in_any_units(on, d, coef):
    units = np.array([1e-6, 1, 1e7])
    X, y, coef = d.X * units, (d.e > 0) * 1.0, coef / units
    expected = models.glm(X, y, coef, family="binomial")

    def by_loss(X, y, coef):
        xp = array_namespace(X)
        return models.from_loss(lambda b: xp.log1p(xp.exp(X @ b)) - y * (X @ b), coef)

    def by_scores(X, y, coef):
        xp = array_namespace(X)
        return models.from_estimating_function(lambda b: X * (y - 1 / (1 + xp.exp(-X @ b)))[:, None], coef)

    for parts in (on(by_loss, X, y, coef), on(by_scores, X, y, coef)):
        assert_fields(parts, {"estfun": expected.estfun, "bread": expected.bread}, 1e-8)


def test_finite_differences_on_a_quadratic_in_calendar_years():
    X = np.vander(np.arange(1960.0, 2020), 3)
    y = np.floor(np.exp(regression(60).e))
    coef = rc.least_squares(X, np.log1p(y)).coef
    parts = models.from_loss(lambda b: np.exp(X @ b) - y * (X @ b), coef)
    assert_close(parts.bread, models.glm(X, y, coef, family="poisson").bread, 1e-5)


def test_a_parameter_that_fits_one_row_exactly(d):
    d = regression(X=np.column_stack([np.arange(d.n) == 3, d.X]))
    assert_close(models.from_loss(lambda b: (d.y - d.X @ b) ** 2 / 2, d.coef).bread, rc.bread(d.X), 1e-8)


def test_a_small_variance_is_not_stepped_past_zero(d):
    y = d.e * 1e-3
    variance = y.var()
    parts = models.from_loss(lambda p: np.log(p[1]) / 2 + (y - p[0]) ** 2 / (2 * p[1]), [y.mean(), variance])
    assert_close(parts.bread, np.diag([variance, 2 * variance**2]), 1e-8)


def test_instrumental_variables_equal_two_stage_least_squares(on, d):
    Z = d.X + d.rng.standard_normal(d.X.shape) * [0, 1, 1]
    coef = np.linalg.solve(Z.T @ d.X, Z.T @ d.y)
    parts = on(
        lambda X, Z, y, b: models.from_estimating_function(lambda b: Z * (y - X @ b)[:, None], b), d.X, Z, d.y, coef
    )
    assert not np.allclose(parts.bread, parts.bread.T)
    expected = rc.vcov_cluster(Z @ np.linalg.lstsq(Z, d.X)[0], d.y - d.X @ coef, d.g)
    assert_close(rc.sandwich(parts.bread, rc.meat_cluster(parts.estfun, d.g), d.n), expected)


def test_cost_is_linear_in_the_rows(on):
    d = regression(200_000)  # an n x n Jacobian would take 320 GB
    parts = on(lambda X, y, b: models.from_loss(lambda b: (y - X @ b) ** 2 / 2, b), d.X, d.y, d.coef)
    assert_close(parts.bread, rc.bread(d.X), 1e-8)
    assert peak_bytes(lambda: models.from_loss(lambda b: (d.y - d.X @ b) ** 2, d.coef)) < 10 * d.X.nbytes


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: models.from_loss(lambda b: np.sum((d.y - d.X @ b) ** 2), d.coef), ValueError, "not their sum"),
        (lambda d: models.from_loss(lambda b: np.log(d.X @ b - 9), d.coef), ValueError, "NaN|finite"),
        (lambda d: models.from_loss(lambda b: (d.y - b[0]) ** 2, d.coef), ValueError, "singular"),
        (lambda d: models.from_loss(lambda b: np.cosh(d.y - 0.3 * b[0] - b[1]), [1, 2]), ValueError, "singular"),
        (
            lambda d: models.from_estimating_function(
                lambda b: d.X[:, :2] * np.tanh(d.y - 0.3 * b[0] - b[1])[:, None], [1, 0]
            ),
            ValueError,
            "singular",
        ),
        (lambda d: models.from_loss(d.y, d.coef), TypeError, "must be a function"),
        (lambda d: models.from_estimating_function(lambda b: d.X[:, 1:], d.coef), ValueError, r"must return \(n, 3\)"),
    ],
)
def test_bad_functions(d, call, error, message):
    with pytest.raises(error, match=message):
        call(d)


def test_parameters_may_be_a_nested_dict(on):
    d = regression()

    def parts(X, y, coef):
        params = {"layer": {"slopes": coef[1:, None]}, "bias": coef[0]}

        def errors(p):
            return y - (X[:, 1:] @ p["layer"]["slopes"])[:, 0] - p["bias"]

        def psi(p):
            return {"bias": errors(p), "layer": {"slopes": X[:, 1:] * errors(p)[:, None]}}

        found = rc.models.from_loss(lambda p: errors(p) ** 2 / 2, params)
        model = rc.models.Model(coef=params, estfun=found.estfun, bread=found.bread)
        assert model.names == ("layer.slopes[0,0]", "layer.slopes[1,0]", "bias")
        return rc.Fit(rc.infer(model).vcov, rc.models.from_estimating_function(psi, params).bread)

    vcov, bread = on(parts, d.X, d.y, d.coef)
    assert_close(vcov, rc.vcov_hc(d.X[:, [1, 2, 0]], d.e, kind="HC0"), 1e-7)
    assert_close(bread, rc.bread(d.X[:, [1, 2, 0]]), 1e-7)


def test_a_loss_that_writes_to_a_module_is_refused_before_it_does():
    torch = pytest.importorskip("torch")
    module = torch.nn.Linear(2, 1)
    before = module.weight.clone()

    def loss(flat):
        torch.nn.utils.vector_to_parameters(flat, module.parameters())
        return module(torch.eye(2))[:, 0] ** 2

    with pytest.raises(TypeError, match="named_parameters"):
        rc.models.from_loss(loss, torch.ones(3))
    assert module.weight.equal(before)
