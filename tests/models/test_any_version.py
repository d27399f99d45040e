"""The adapters on all tested versions of pyfixest and linearmodels, whose own errors differ from version to version.

So the expected values are statsmodels', or those of a linearmodels fit on complete and sorted rows.
"""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import DATA, USED

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": USED.firm // 2, "use_correction": False}}
PLAIN = {"cov_type": "clustered", "debiased": False}
COMPLETE = DATA.fillna({"x": 0}).sort_values(["firm", "year"]).assign(state=lambda d: d.firm // 2)


@pytest.mark.xdist_group("pyfixest")
@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest")
def test_pyfixest():
    pf, families = pytest.importorskip("pyfixest"), sm.families
    for fit, model in [
        (pf.feols("y ~ x | year", DATA, weights="w"), smf.wls("y ~ x + C(year)", USED, weights=USED.w)),
        (
            pf.fepois("count ~ x | year", DATA, iwls_tol=1e-12),
            smf.glm("count ~ x + C(year)", USED, family=families.Poisson()),
        ),
        (
            pf.feglm("yes ~ x", DATA, family="logit", iwls_tol=1e-12),
            smf.glm("yes ~ x", USED, family=families.Binomial()),
        ),
        (pf.feglm("y ~ x", DATA, family="gaussian"), smf.ols("y ~ x", USED)),
    ]:
        found = rc.infer(fit, "CR0", groups="state").test("x").std_error
        assert_close(found, model.fit(**CLUSTERED).bse[["x"]], 1e-6)
    found = rc.infer(pf.feols("y ~ x", DATA, fsplit="yes"), "CR0", groups=DATA.state)
    assert_close(found.vcov[:2, :2], smf.ols("y ~ x", USED).fit(**CLUSTERED).cov_params(), 1e-8)
    difference = found.test("m2.x - m3.x").std_error
    assert_close(difference, smf.ols("y ~ x * yes", USED).fit(**CLUSTERED).bse[["x:yes"]], 1e-8)


@pytest.mark.parametrize("kind", ["PooledOLS", "RandomEffects", "FirstDifferenceOLS"])
def test_linearmodels_panels(kind):
    lm, data = pytest.importorskip("linearmodels"), COMPLETE.set_index(["firm", "year"])
    fit = getattr(lm, kind).from_formula("y ~ x + z", data).fit(**PLAIN, cluster_entity=True)
    for groups in (None, "firm"):
        assert_close(rc.infer(fit, "CR0", groups=groups).vcov, fit.cov, 1e-8)


def test_linearmodels_means_and_effects():
    lm, data = pytest.importorskip("linearmodels"), COMPLETE.set_index(["firm", "year"])
    fit = lm.BetweenOLS.from_formula("y ~ 1 + x", data).fit(cov_type="robust")
    assert_close(rc.infer(fit, "HC1").vcov, fit.cov, 1e-8)
    expected = smf.ols("y ~ x + C(firm)", COMPLETE).fit().HC1_se[["x"]]
    absorbing = lm.AbsorbingLS(COMPLETE.y, COMPLETE[["x"]], absorb=COMPLETE[["firm"]].astype("category"))
    for model in (lm.PanelOLS.from_formula("y ~ x + EntityEffects", data), absorbing):
        assert_close(rc.infer(model.fit(), "HC1").table.std_error, expected, 1e-6)


@pytest.mark.parametrize("kind", ["IV2SLS", "IVLIML", "IVGMM"])
def test_linearmodels_instruments(kind):
    model = getattr(pytest.importorskip("linearmodels"), kind).from_formula("y ~ 1 + x + [price ~ z + w]", COMPLETE)
    fit = model.fit(**PLAIN, clusters=COMPLETE.state)
    assert_close(rc.infer(fit, "CR0").vcov, fit.cov, 1e-8)
    first = fit.first_stage.individual["price"]
    assert_close(rc.infer(first, "CR0").vcov, first.cov, 1e-8)
    assert np.isfinite(rc.infer(model.fit()).vcov).all()
