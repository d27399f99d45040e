import numpy as np
import pandas as pd
import pytest
from statsmodels.sandbox.regression.gmm import IV2SLS

import robustcov as rc
from robustcov_conformance._dense import expected
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
Z = np.column_stack([np.ones(90), RNG.integers(1990, 2020, 90), RNG.standard_normal((90, 2))])
SHOCK, GROUPS = RNG.standard_normal(90), np.arange(90) % 15
X = np.column_stack([Z[:, :2], Z[:, 2:].sum(axis=1) + SHOCK])
Y = X[:, 2] + SHOCK + RNG.standard_normal(90)
COEF, E = rc.least_squares(X, Y, instruments=Z)


def test_the_fit_and_its_classical_errors_equal_statsmodels():
    fit = IV2SLS(Y, X, Z).fit()
    assert_close(COEF, fit.params, 1e-6)
    assert_close(rc.vcov_hc(X, E, kind="const", instruments=Z), fit.cov_params(), 1e-6)


def test_exogenous_columns_keep_their_digits_in_float32():
    found = rc.vcov_hc(X.astype("f4"), E.astype("f4"), instruments=Z.astype("f4"))
    assert_close(found, expected("vcov_hc", {"X": X, "residuals": E, "instruments": Z}), 1e-4)


def test_gradients():
    torch = pytest.importorskip("torch")

    def errors(X, y, Z):
        e = rc.least_squares(X, y, instruments=Z).residuals
        return rc.vcov_hc(X, e, instruments=Z) + rc.vcov_jackknife(X, e, GROUPS, instruments=Z)

    centred = (X - [0, 2005, 0], Y, Z - [0, 2005, 0, 0])
    assert torch.autograd.gradcheck(errors, [torch.tensor(a, requires_grad=True) for a in centred], fast_mode=True)


def irrelevant():
    """An instrument that is exactly uncorrelated with the endogenous column."""
    return np.column_stack([Z[:, :2], rc.least_squares(X, Z[:, 2]).residuals])


@pytest.mark.parametrize(
    ("instruments", "message"),
    [
        (Z[:, 2:], "instruments has 2 columns, which are too few for the 3 of X"),
        (
            pd.DataFrame(Z).assign(twice=2 * Z[:, 3]),
            r"instruments has collinear columns: columns 3 \(3\), 4 \('twice'\)",
        ),
        (irrelevant(), "X, as the instruments predict it, has collinear columns"),
        (Z[1:], r"instruments has shape \(89, 4\)"),
        (np.where(np.arange(90)[:, None] == 4, np.nan, Z), "instruments has a NaN.* row 4"),
    ],
)
def test_bad_instruments(instruments, message):
    with pytest.raises(ValueError, match=message):
        rc.least_squares(X, Y, instruments=instruments)


def test_an_instrument_that_the_effects_absorb():
    with pytest.raises(ValueError, match="fixed effects absorb column 1 of instruments"):
        rc.least_squares(X[:, 2], Y, instruments=np.column_stack([Z[:, 2], np.sqrt(GROUPS)]), fixed_effects=GROUPS)


def test_the_wild_bootstraps_refuse():
    for call in (
        lambda: rc.wild_bootstrap_test(X, E, COEF, GROUPS, instruments=Z),
        lambda: rc.vcov_bootstrap(X, E, GROUPS, method="wild", instruments=Z),
    ):
        with pytest.raises(ValueError, match="not valid with instruments: call vcov_jackknife"):
            call()


def test_ordinary_residuals_are_those_of_another_fit():
    with pytest.warns(rc.RobustCovWarning, match="not those of this fit"):
        rc.vcov_hc(X, rc.least_squares(X, Y).residuals, instruments=Z)
