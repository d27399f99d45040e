import numpy as np
import pandas as pd
import pytest

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import DATA, USED

lm = pytest.importorskip("linearmodels")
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


def test_driscoll_kraay_by_the_name_of_a_level():
    fit = PANELS["entities"]().fit(cov_type="kernel", bandwidth=2, debiased=False, auto_df=False, count_effects=False)
    result = rc.infer(fit, "driscoll_kraay", time="year", lags=2, adjust=False)
    assert_close(result.vcov, fit.cov, 1e-8)
    assert (result.table.df == 11).all()


@pytest.mark.parametrize("formula", ["y ~ 1 + x + C(kind) + [price ~ z + w]", "y ~ 1 + x"])
def test_two_stages(formula):
    fit = lm.IV2SLS.from_formula(formula, DATA, weights=DATA.w).fit(**PLAIN, clusters=rc.factorize(USED.state).codes)
    for groups in (DATA.state.sort_index(), DATA.state.to_numpy()):
        result = rc.infer(fit, "cluster", groups=groups, kind="CR0")
        assert_close(result.vcov, fit.cov, 1e-8)
    assert result.names == tuple(fit.params.index)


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
        (lambda: lm.RandomEffects.from_formula("y ~ 1 + x", PANEL), "a fit of RandomEffects"),
        (lambda: lm.FirstDifferenceOLS.from_formula("y ~ z", PANEL.sort_index()), "a fit of FirstDifferenceOLS"),
        (lambda: lm.IVLIML.from_formula("y ~ 1 + [price ~ z + w]", DATA), "a fit of IVLIML"),
        (lambda: lm.AbsorbingLS(USED.y, USED[["x"]], absorb=USED[["z"]]), "continuous columns"),
    ],
)
def test_what_is_not_understood_is_refused(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.infer(model().fit())
