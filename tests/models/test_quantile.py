import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, regression

D = regression(300)
DATA = pd.DataFrame({"y": np.where(np.arange(300) % 9 > 0, D.y, np.nan), "a": D.X[:, 1], "b": D.X[:, 2], "g": D.g})
KEPT = DATA.y.notna().to_numpy()


def clustered(coef, tau):
    parts = dense.expected(
        "models.quantile", {"X": D.X[KEPT], "y": D.y[KEPT], "coef": np.asarray(coef), "quantile": tau}
    )
    meat = dense.expected("meat_cluster", {"estfun": parts["estfun"], "groups": D.g[KEPT], "kind": "CR1"})
    return parts["bread"] @ meat @ parts["bread"] / KEPT.sum()


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.9])
def test_statsmodels(tau):
    fit = smf.quantreg("y ~ a + b", DATA).fit(q=tau)
    assert_close(rc.infer(fit, groups="g").vcov, clustered(fit.params, tau))


def test_pyfixest_with_its_own_clusters_and_several_quantiles():
    pyfixest = pytest.importorskip("pyfixest", "0.40")
    with warnings.catch_warnings(action="ignore"):  # it calls quantreg experimental
        fit = pyfixest.quantreg("y ~ a + b", DATA, quantile=0.3, vcov={"CRV1": "g"})
        upper, several = (pyfixest.quantreg("y ~ a + b", DATA, quantile=tau) for tau in (0.7, [0.3, 0.7]))
    assert_close(rc.infer(fit, "cluster").vcov, clustered(fit.coef(), 0.3))
    assert_close(rc.infer([fit, upper], groups="g").vcov[3:, 3:], clustered(upper.coef(), 0.7))
    with pytest.raises(ValueError, match="fit each, and pass the list"):
        rc.infer(several)


def test_the_median_of_normal_errors_has_its_known_variance():
    y = np.random.default_rng(0).standard_normal(100_000)
    parts = rc.models.quantile(np.ones(len(y)), y, [np.median(y)])
    assert_close(rc.sandwich(parts.bread, rc.meat(parts.estfun), len(y))[0] * len(y), [np.pi / 2], 0.04)


@pytest.mark.parametrize("units", [1e-3, 1])
def test_a_solver_that_stops_just_short_gets_no_warning(units):
    data = sm.datasets.engel.load_pandas().data
    result = rc.infer(smf.quantreg("foodexp ~ income", data * units).fit(q=0.75))
    assert_close(result.table.std_error[1], 0.03622, 0.2)  # R's quantreg, with se = "ker" and τ(1 − τ)X'X as the meat


def test_an_unreliable_density_and_a_wrong_quantile_are_warned_of():
    with pytest.warns(rc.RobustCovWarning, match="many residuals are tied"):
        rc.models.quantile(np.ones(300), np.round(D.y), [0])
    with pytest.warns(rc.RobustCovWarning, match="many residuals are tied"):
        rc.models.quantile(np.ones(300), np.maximum(D.y - 2, 0), [0])
    with pytest.warns(rc.RobustCovWarning, match="too few rows lie beyond the quantile 0.98"):
        rc.infer(sm.QuantReg(D.y, D.X).fit(q=0.98))
    with pytest.warns(rc.RobustCovWarning, match="not a solution"):
        rc.models.quantile(D.X, D.y, sm.QuantReg(D.y, D.X).fit(q=0.6).params)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quantile": 50}, "between 0 and 1"),
        ({"quantile": 0}, "quantile must be"),
        ({"bandwidth": -1}, "bandwidth must be positive"),
        ({"y": np.zeros(300)}, "residuals are all equal"),
        ({"y": DATA.y}, r"y .*row 0"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rc.models.quantile(**{"X": D.X, "y": D.y, "coef": np.zeros(3)} | change)
