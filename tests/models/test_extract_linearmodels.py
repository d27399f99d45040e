import numpy as np
import pandas as pd
import pytest

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import DATA, USED

lm = pytest.importorskip("linearmodels", minversion="7.1")
pytestmark = [pytest.mark.filterwarnings("ignore::linearmodels.shared.exceptions.MissingValueWarning")]

PANEL = DATA.assign(state=rc.factorize(DATA.state).codes).set_index(["firm", "year"])
PANELS = {
    "pooled": lambda: lm.PooledOLS.from_formula("y ~ 1 + x + C(kind)", PANEL, weights=PANEL.w),
    "no effects": lambda: lm.PanelOLS.from_formula("y ~ 1 + x", PANEL),
    "entities": lambda: lm.PanelOLS.from_formula("y ~ x + z + EntityEffects", PANEL),
    "both": lambda: lm.PanelOLS.from_formula(
        "y ~ 1 + x + C(kind) + EntityEffects + TimeEffects", PANEL, weights=PANEL.w
    ),
    "others": lambda: lm.PanelOLS(PANEL.y, PANEL[["x", "z"]], time_effects=True, other_effects=PANEL[["state"]]),
}
PLAIN = {"cov_type": "clustered", "debiased": False}


@pytest.mark.parametrize("name", PANELS)
def test_panel_errors_are_linearmodels_own(name):
    model = PANELS[name]()
    options = {"auto_df": False, "count_effects": False} if isinstance(model, lm.PanelOLS) else {}
    fit = model.fit(**PLAIN, **options, cluster_entity=True)
    expected = fit.std_errors.where((fit.params.index != "Intercept") | (name != "both"))  # the effects absorb it
    firms = pd.Series(PANEL.index.get_level_values(0), PANEL.index)
    for groups in ("firm", firms.sort_index(), firms.to_numpy()):
        found = rc.infer(fit, "cluster", groups=groups, kind="CR0").to_frame().std_error
        pd.testing.assert_series_equal(found, expected, check_names=False, check_index_type=False, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::linearmodels.shared.exceptions.SingletonWarning")
def test_labels_skip_the_singletons_that_the_fitter_dropped():
    firm, year = (PANEL.index.get_level_values(name) for name in ("firm", "year"))
    data = PANEL[~firm.isin([4, 17]) | (year == 2003)]
    model = lm.PanelOLS.from_formula("y ~ x + z + EntityEffects", data, singletons=False)
    kept = data.loc[model.dependent.dataframe.index]
    assert len(kept) == len(data.dropna()) - 2
    options = PLAIN | {"auto_df": False, "count_effects": False}
    fit, expected = model.fit(), lm.PanelOLS.from_formula(model.formula, kept).fit(**options, clusters=kept.state).cov
    for groups in (data.state.to_numpy(), data.state.sort_index(), kept.state.to_numpy()):
        result = rc.infer(fit, "cluster", groups=groups, kind="CR0")
        assert_close(result.vcov, expected, 1e-8)
        assert "5 rows left out" in str(result)


@pytest.mark.parametrize("weights", [None, PANEL.sort_index().w])
@pytest.mark.parametrize(
    ("kind", "options"),
    [("RandomEffects", {}), ("FirstDifferenceOLS", {}), ("BetweenOLS", {}), ("BetweenOLS", {"reweight": True})],
)
def test_transformed_panels(kind, options, weights):
    data = PANEL.sort_index().assign(b=lambda d: 1.0 * (d.kind == "b"))
    formula = "y ~ x + b" if kind == "FirstDifferenceOLS" else "y ~ 1 + x + C(kind)"
    model = getattr(lm, kind).from_formula(formula, data, weights=weights)
    fit = model.fit(**PLAIN, **options, clusters=data.state)
    for groups in (None, PANEL.state, data.state.to_numpy()):
        assert_close(rc.infer(fit, "CR0", groups=groups).vcov, fit.cov, 1e-8)
    assert rc.infer(fit, "cluster").names == tuple(fit.params.index)


def test_random_effects_are_clustered_on_their_entities():
    model = lm.RandomEffects.from_formula("y ~ 1 + x", PANEL)
    assert_close(rc.infer(model.fit(), "CR0").vcov, model.fit(**PLAIN, cluster_entity=True).cov, 1e-8)
    assert str(rc.infer(model.fit())).startswith("CR2 errors, clustered by firm")


def test_the_means_of_entities_take_only_labels_of_entities():
    fit = lm.BetweenOLS.from_formula("y ~ 1 + x", PANEL).fit(cov_type="robust")
    assert_close(rc.infer(fit, "HC1").vcov, fit.cov, 1e-8)
    by_firm = PANEL.state.groupby("firm").first().sample(frac=1, random_state=0)
    assert_close(rc.infer(fit, groups=by_firm).vcov, rc.infer(fit, groups=PANEL.state).vcov)
    with pytest.raises(ValueError, match="one value for each entity"):
        rc.infer(fit, groups="year")


def test_all_dummies_beside_effects():
    options = PLAIN | {"auto_df": False, "count_effects": False, "cluster_entity": True}
    fit, plain = (
        lm.PanelOLS.from_formula(f"y ~ {c} + x + C(kind) + EntityEffects", PANEL).fit(**options) for c in "01"
    )
    with pytest.warns(rc.RobustCovWarning, match="collinear columns"):
        result = rc.infer(fit, "CR0")
    assert_close(result.test("x").std_error, plain.std_errors[["x"]], 1e-8)
    assert_close(result.coef[2] - result.coef[1], plain.params["C(kind)[T.b]"], 1e-8)


@pytest.mark.parametrize("options", [PLAIN | {"cluster_entity": True}, {"cov_type": "kernel", "bandwidth": 2}])
def test_the_covariance_of_a_panel_is_named(options):
    fit = PANELS["entities"]().fit(**options)
    with pytest.warns(rc.RobustCovWarning, match="the fit was given (clusters|the covariance)"):
        rc.infer(fit)
    with pytest.warns(rc.RobustCovWarning, match="takes the rows as one series"):
        rc.infer(fit, "newey_west", lags=2)


def test_driscoll_kraay_by_the_name_of_a_level():
    fit = PANELS["entities"]().fit(cov_type="kernel", bandwidth=2, debiased=False, auto_df=False, count_effects=False)
    result = rc.infer(fit, "driscoll_kraay", time="year", lags=2, adjust=False)
    assert_close(result.vcov, fit.cov, 1e-8)
    assert (result.table.df == 11).all()


@pytest.mark.parametrize("formula", ["y ~ 1 + x + C(kind) + [price ~ z + w]", "y ~ 1 + x + [price ~ z]", "y ~ 1 + x"])
@pytest.mark.parametrize(
    ("kind", "options"), [("IV2SLS", {}), ("IVLIML", {}), ("IVLIML", {"fuller": 1}), ("IVGMM", {})]
)
def test_instruments(kind, options, formula):
    model = getattr(lm, kind).from_formula(formula, DATA, weights=DATA.w, **options)
    fit = model.fit(**PLAIN, clusters=rc.factorize(USED.state).codes)
    for groups in (None, DATA.state.sort_index(), DATA.state.to_numpy()):
        result = rc.infer(fit, "cluster", groups=groups, kind="CR0")
        assert_close(result.vcov, fit.cov, 1e-8)
    assert result.names == tuple(fit.params.index)


def test_a_k_class_fit_with_kappa_zero_is_least_squares():
    fit = lm.IVLIML.from_formula("y ~ 1 + x + [price ~ z + w]", DATA, kappa=0).fit()
    assert_close(rc.infer(fit).vcov, lm.IV2SLS.from_formula("y ~ 1 + x + price", DATA).fit().cov, 1e-8)


def test_the_first_stage():
    model = lm.IV2SLS.from_formula("y ~ 1 + x + [price + share ~ z + w + f]", DATA, weights=DATA.w)
    first = model.fit(**PLAIN, clusters=rc.factorize(USED.state).codes).first_stage
    assert_close(
        rc.infer(first.individual["share"], "CR0", groups=DATA.state).vcov, first.individual["share"].cov, 1e-8
    )
    assert_close(rc.infer(first, "CR0").vcov[:5, :5], first.individual["price"].cov, 1e-8)


@pytest.mark.filterwarnings("ignore::linearmodels.panel.utility.AbsorbingEffectWarning")
@pytest.mark.parametrize("weights", [None, DATA.w])
def test_absorbing(weights):
    X, absorb = DATA[["x", "z"]].assign(const=1, size=DATA.firm**2), DATA[["firm", "kind"]].astype("category")
    model = lm.AbsorbingLS(DATA.y, X, absorb=absorb, weights=weights, drop_absorbed=True)
    fit = model.fit(**PLAIN, clusters=USED.firm.to_numpy())
    found = rc.infer(fit, "cluster", groups="firm", kind="CR0").to_frame().std_error
    assert_close(found[["x", "z"]], fit.std_errors[["x", "z"]], 1e-6)
    assert np.isnan(found[["const", "size"]]).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: lm.FamaMacBeth.from_formula("y ~ 1 + x", PANEL), "a fit of FamaMacBeth"),
        (lambda: lm.AbsorbingLS(USED.y, USED[["x"]], absorb=USED[["z"]]), "continuous columns"),
    ],
)
def test_what_is_not_understood_is_refused(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.infer(model().fit())
