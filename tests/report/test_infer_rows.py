"""Every argument of `infer` that has a value for each row is matched to the rows that the fit kept."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import robustcov as rc
from robustcov_conformance._dense import linear, series, space
from tests.helpers import assert_close
from tests.models.data import DATA, USED

LOCATED = DATA.assign(latitude=40 + 3 * DATA.z, longitude=10 * DATA.w)
FIT = smf.ols("y ~ x", LOCATED).fit()
X, E = FIT.model.exog, FIT.resid.to_numpy()


def test_labels_of_every_kind_follow_the_rows_that_the_fit_kept():
    expected = linear.vcov_cluster(X, E, np.column_stack([USED.firm // 2, USED.year]))
    for groups in [
        ["state", "year"],
        ("state", DATA.year.sort_index()),
        DATA[["state", "year"]].sort_index(),
        (list(DATA.state), rc.factorize(DATA.year)),
        [pl.Series(DATA.state.to_numpy()), USED.year.to_numpy()],
        pl.from_pandas(DATA[["state", "year"]]),
    ]:
        assert_close(rc.infer(FIT, "cluster", groups=groups).vcov, expected)
    repeated = DATA.set_axis(DATA.firm)
    assert_close(
        rc.infer(smf.ols("y ~ x", repeated).fit(), "cluster", groups=repeated[["state", "year"]]).vcov, expected
    )
    for groups, message in [
        ("county", "has firm, year"),
        (DATA.state.iloc[9:], "lacks the row"),
        (DATA.state.to_numpy()[1:], "rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            rc.infer(FIT, "cluster", groups=groups)


COORDS = LOCATED[["latitude", "longitude"]]


@pytest.mark.parametrize(
    "coords",
    [COORDS.sort_index(), COORDS.loc[USED.index[::-1]], COORDS.to_numpy(), ["latitude", "longitude"]],
    ids=["all rows in another order", "the kept rows in another order", "an array of all rows", "names"],
)
def test_coordinates(coords):
    expected = space.vcov_conley(X, E, COORDS.loc[USED.index].to_numpy(), cutoff=150)
    assert_close(rc.infer(FIT, "conley", coords=coords, cutoff=150).vcov, expected)


@pytest.mark.parametrize("time", [DATA.year.sort_index(), DATA.year.to_numpy(), "year"])
def test_times(time):
    expected = series.vcov_driscoll_kraay(X, E, USED.year.to_numpy(), lags=2)
    assert_close(rc.infer(FIT, "driscoll_kraay", time=time, lags=2).vcov, expected)


def test_hat_values_and_error_variances():
    values, solver = DATA.w.sort_index() / 10, np.linalg.pinv(X)
    kept = values[USED.index].to_numpy()
    assert_close(rc.infer(FIT, kind="HC3", hat=values).vcov, solver * (E / (1 - kept)) ** 2 @ solver.T)
    assert_close(rc.infer(FIT, omega=values).vcov, solver * kept @ solver.T)
