import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov.models import Model, stack
from tests.helpers import assert_close, regression
from tests.models.data import DATA

EARLY, LATE = DATA[DATA.year < 2008], DATA[DATA.year > 2003].sort_index()


def together(*parts):
    """The same regressions as one, on the rows of both."""
    data = DATA.loc[np.concatenate([part.index for part in parts])].assign(m=np.repeat([1, 2], list(map(len, parts))))
    return smf.ols("y ~ 0 + C(m) + C(m):x", data.assign(row=data.index).reset_index(drop=True)).fit()


@pytest.mark.parametrize("parts", [(EARLY, LATE), (EARLY, DATA.drop(EARLY.index)), (DATA, LATE)])
def test_overlapping_and_separate_samples_are_matched_by_index(parts):
    fits, order = [smf.ols("y ~ x", part).fit() for part in parts], np.ix_([0, 2, 1, 3], [0, 2, 1, 3])
    for groups in ("state", DATA.state):
        result = rc.infer(fits, "cluster", groups=groups)
        assert_close(result.vcov, rc.infer(together(*parts), "cluster", groups="state", kind="CR1").vcov[order])
    assert result.names == ("m1.Intercept", "m1.x", "m2.Intercept", "m2.x")
    assert_close(rc.infer(fits).vcov, rc.infer(together(*parts), "cluster", groups="row", kind="CR0").vcov[order])


def test_models_of_one_frame_may_drop_different_rows():
    for data in (DATA, DATA.set_axis(DATA.firm)):
        fits = smf.ols("y ~ x", data).fit(), smf.logit("yes ~ z", data).fit(disp=0)
        result = rc.infer(stack(*fits), "cluster", groups=data.state.to_numpy(), kind="CR0")
        for fit, own in zip(fits, (slice(2), slice(2, 4)), strict=True):
            assert_close(result.vcov[own, own], rc.infer(fit, "cluster", groups="state", kind="CR0").vcov)


def test_the_order_of_the_models_does_not_change_that_of_the_rows():
    part, whole = smf.ols("y ~ x", DATA[DATA.kind == "a"]).fit(), smf.ols("y ~ x", DATA).fit()
    expected = whole.get_robustcov_results("HAC", maxlags=3).cov_params()
    assert_close(rc.infer([part, whole], "newey_west", lags=3).vcov[2:, 2:], expected)
    assert_close(rc.infer([whole, part], "newey_west", lags=3).vcov[:2, :2], expected)


def test_rows_that_no_model_has_are_no_cluster(on):
    d = regression()

    def vcov(X, y, w):
        coef, e = rc.least_squares(X, y, weights=w)
        model = Model(coef=coef, X=X, residuals=e, weights=w)
        return rc.infer([model, model], "cluster", groups=d.g).vcov

    w = d.w * (d.g != 2)
    own = rc.vcov_cluster(d.X, rc.least_squares(d.X, d.y, weights=w).residuals, d.g, kind="CR1", weights=w)
    assert_close(on(vcov, d.X, d.y, w), np.tile(own, (2, 2)))


def test_rows_that_cannot_be_matched_are_refused():
    short, long = (Model(coef=d.coef, X=d.X, residuals=d.e) for d in (regression(30), regression(40)))
    with pytest.raises(ValueError, match="30 and 40 rows"):
        stack(short, long)
    with pytest.raises(ValueError, match="data differ in rows"):
        stack(*[smf.ols("y ~ x", part.reset_index(drop=True)).fit() for part in (EARLY, LATE)])
    with pytest.raises(ValueError, match="different frequencies"):
        stack(smf.glm("y ~ x", DATA, freq_weights=DATA.f).fit(), smf.ols("y ~ x", DATA).fit())


def test_indexes_of_different_kinds_are_refused(d):
    indexes = [pd.RangeIndex(48), pd.MultiIndex.from_arrays([d.unit, d.t]), pd.Index([f"row {i}" for i in range(48)])]
    numbered, *others = (rc.models.Model(coef=d.coef, X=d.X, residuals=d.e, index=index) for index in indexes)
    for other in others:
        with pytest.raises(ValueError, match="indexes are of different kinds"):
            rc.models.stack(numbered, other)


def test_a_constant_does_not_show_that_renumbered_samples_are_the_same(d):
    X = pd.DataFrame(d.X[:, :2], columns=["const", "x"])
    fits = [sm.OLS(d.y[rows], X.iloc[rows].reset_index(drop=True)).fit() for rows in (slice(24), slice(24, 48))]
    with pytest.raises(ValueError, match="not the same observations"):
        rc.models.stack(*fits)


def test_a_fit_with_groups_beside_one_with_more_rows(d):
    data = pd.DataFrame({"y": d.y, "x": d.X[:, 1], "z": np.where(np.arange(48) < 3, np.nan, d.X[:, 2]), "g": d.g})
    fits = [smf.gee("y ~ z", "g", data).fit(), smf.ols("y ~ x", data).fit()]
    assert_close(rc.infer(fits, "CR0", groups="g").table.std_error[:2], fits[0].bse.to_numpy(), 1e-6)
    with pytest.warns(rc.RobustCovWarning, match="the fit was given groups.*pass groups"):
        rc.infer(fits)
    with pytest.warns(rc.RobustCovWarning, match="opg.* one likelihood of independent rows"):
        rc.infer(fits, "opg")
