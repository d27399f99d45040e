import numpy as np
import pytest
import statsmodels.formula.api as smf

import robustcov as rc
from tests.helpers import assert_close
from tests.models.data import DATA, USED

pf = pytest.importorskip("pyfixest", minversion="0.60")
pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning:pyfixest"), pytest.mark.xdist_group("pyfixest")]

LONELY = DATA.assign(firm=np.where(DATA.index == "row100", 99, DATA.firm), count=DATA["count"] * (DATA.firm != 7))
EXACT = {"demeaner": pf.MapDemeaner(fixef_tol=1e-11)}
FITS = {
    "plain": lambda **more: pf.feols("y ~ x + C(kind)", LONELY, **more),
    "effects": lambda **more: pf.feols("y ~ x + i(kind, ref='a') | firm + year", LONELY, weights="w", **EXACT, **more),
    "interacted": lambda **more: pf.feols("y ~ x | state^year", LONELY, **EXACT, **more),
    "instruments": lambda **more: pf.feols("y ~ x | firm | price ~ z", LONELY, weights="w", **more),
    "frequencies": lambda **more: pf.feols("y ~ x | year", LONELY, weights="f", weights_type="fweights", **more),
    "poisson": lambda **more: pf.fepois("count ~ x + C(kind) | firm + year", LONELY, iwls_tol=1e-12, **EXACT, **more),
    "weighted poisson": lambda **more: pf.fepois("count ~ x | firm", LONELY, weights="w", iwls_tol=1e-12, **more),
    "logit": lambda **more: pf.feglm("yes ~ x + C(kind) | year", LONELY, family="logit", iwls_tol=1e-12, **more),
    "probit": lambda **more: pf.feglm("yes ~ x + C(kind)", LONELY, family="probit", iwls_tol=1e-12, **more),
    "gaussian": lambda **more: pf.feglm("y ~ x | year", LONELY, family="gaussian", **more),
}


@pytest.mark.parametrize("name", FITS)
def test_errors_are_pyfixests_own(name):
    fit = FITS[name](vcov={"CRV1": "state"})
    for groups in ("state", LONELY.state, LONELY.state.to_numpy()):
        result = rc.infer(fit, "cluster", groups=groups, kind="CR1S")
        assert_close(result.table.std_error, fit.se(), 1e-6)
    assert result.names == tuple(fit.coef().index)
    assert str(rc.infer(fit, "CR1S")) == str(rc.infer(fit, "CR1S", groups="state"))
    with pytest.warns(rc.RobustCovWarning, match="the fit was given clusters by state"):
        rc.infer(fit)
    assert_close(result.coef, fit.coef())
    assert_close(rc.infer(fit, "HC1").table.std_error, FITS[name](vcov="HC1").se(), 1e-6)


@pytest.mark.filterwarnings("ignore:the variance of .* rests on", "ignore:the residuals hold no")
def test_cr2_is_that_of_the_regression_with_dummies():
    result = rc.infer(pf.feols("y ~ x | firm + year", DATA), "cluster", groups="state")
    dummies = rc.infer(smf.ols("y ~ x + C(firm) + C(year)", DATA).fit(), "cluster", groups="state")
    np.testing.assert_allclose(result.to_frame(), dummies.to_frame().loc[["x"]], rtol=1e-5)
    assert "n = 357, G = 15, 3 rows left out" in str(result)


@pytest.mark.parametrize("fit", [pf.feols, pf.fepois])
def test_a_dropped_column_is_a_nan_row(fit):
    data = DATA.assign(size=DATA.firm**2)
    found = rc.infer(fit("count ~ x + size + z | firm", data), kind="HC1").to_frame()
    assert list(found.index) == ["x", "size", "z"]
    assert found.loc["size"].isna().all()
    np.testing.assert_allclose(
        found.drop("size"), rc.infer(fit("count ~ x + z | firm", data), kind="HC1").to_frame(), 1e-5
    )


def test_labels_in_another_order_are_aligned_or_refused():
    data = DATA.reset_index(drop=True)
    fit, shuffled = pf.feols("y ~ x", data), data.sample(frac=1, random_state=1)
    assert_close(rc.infer(fit, "cluster", groups=shuffled.state).vcov, rc.infer(fit, "cluster", groups="state").vcov)
    for unknown in (shuffled.state.rename("other"), DATA.state.sort_index()):
        with pytest.raises(ValueError, match="cannot be aligned"):
            rc.infer(fit, "cluster", groups=unknown)


@pytest.mark.parametrize("as_list", [False, True])
def test_the_fits_of_a_split_are_those_of_the_interacted_model(as_list):
    fits = pf.feols("y ~ x", DATA, split="kind", weights="w", vcov={"CRV1": "state"})
    options = {"groups": USED.firm // 2, "use_correction": False}
    expected = smf.wls("y ~ 0 + C(kind) + C(kind):x", USED, weights=USED.w).fit(cov_type="cluster", cov_kwds=options)
    order = np.ix_(*[[0, 3, 1, 4, 2, 5]] * 2)
    for groups in (None, "state", *([] if as_list else [DATA.state.to_numpy()])):
        result = rc.infer(fits.to_list() if as_list else fits, "CR0", groups=groups)
        assert_close(result.vcov, expected.cov_params().to_numpy()[order], 1e-8)


def test_several_outcomes_keep_the_correction_for_their_effects():
    fits = pf.feols("y + price ~ x | firm", DATA, vcov="hetero")
    for given in (fits, fits.to_list(), [fits]):
        expected = [fit.se()["x"] for fit in fits.to_list()]
        assert_close(rc.infer(given).table.std_error, np.multiply(expected, (356 / 357) ** 0.5), 1e-6)


@pytest.mark.parametrize(
    ("fit", "options"), [(pf.fepois, {}), (pf.feglm, {"family": "logit"}), (pf.feglm, {"family": "probit"})]
)
def test_separation_brings_a_warning(fit, options):
    data = DATA.assign(embargo=1 * ((DATA.yes == 0) & (DATA.f == 1)))
    with pytest.warns(rc.RobustCovWarning, match="separated.*embargo"):
        rc.infer(fit("yes ~ x + embargo | year", data, **options), groups="state")


def test_a_panel_is_not_one_series():
    with pytest.warns(rc.RobustCovWarning, match="takes the rows as one series"):
        rc.infer(pf.feols("y ~ x | firm", DATA), "newey_west", lags=2)


def test_fits_on_separate_samples_are_not_taken_for_the_same_rows():
    halves = [pf.feols("y ~ x", USED.iloc[rows]) for rows in (slice(0, 170), slice(170, 340))]
    with pytest.raises(ValueError, match="data differ in rows"):
        rc.models.stack(*halves)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: pf.feols("y ~ x", DATA, lean=True), "lean=False"),
        (lambda: pf.feols("y ~ x", DATA, fsplit="kind").to_list(), "as it is, and not as a list"),
        (lambda: [pf.feols("y ~ x", DATA[DATA.kind == kind]) for kind in "ab"], "there use split="),
    ],
)
def test_what_is_not_understood_is_refused(fit, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.infer(fit())
