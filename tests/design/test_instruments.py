import numpy as np
import pandas as pd
import pytest
from statsmodels.sandbox.regression.gmm import IV2SLS

import robustcov as rc
from robustcov_conformance._dense import expected
from tests.helpers import assert_close, with_dummies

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


@pytest.mark.filterwarnings("ignore:X has a constant")  # gradcheck moves that of the instruments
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


def test_a_regressor_that_the_effects_absorb():
    # Demeaning leaves only rounding errors, and the instruments predict a part of those.
    absorbed = np.sqrt(GROUPS + 2) + np.log(np.arange(90) % 7 + 2)
    with pytest.raises(ValueError, match="fixed effects absorb"):
        rc.least_squares(
            np.column_stack([X[:, 2], absorbed]), Y, instruments=Z[:, 1:], fixed_effects=(GROUPS, np.arange(90) % 7)
        )


@with_dummies
def test_the_bootstrap_leaves_out_draws_that_only_the_second_stage_cannot_fit():
    # The endogenous column is zero outside cluster 0. A draw without that cluster still has all its instruments.
    regressors = np.column_stack([X[:, 0], X[:, 2] * (GROUPS == 0)])
    instruments = Z[:, [0, 2, 3]]

    def two_stages(rows):
        predicted = instruments[rows] @ np.linalg.lstsq(instruments[rows], regressors[rows])[0]
        return np.linalg.lstsq(predicted, Y[rows])[0]

    draws = np.random.default_rng(0).integers(15, size=(99, 15))
    refits = [two_stages(np.concatenate([np.flatnonzero(g == GROUPS) for g in draw])) for draw in draws if 0 in draw]
    e = Y - regressors @ two_stages(slice(None))
    with pytest.warns(rc.RobustCovWarning, match=f"^{99 - len(refits)} of the 99 draws leave a coefficient"):
        found = rc.vcov_bootstrap(regressors, e, GROUPS, instruments=instruments, draws=99, rng=0)
    assert_close(found, np.cov(refits, rowvar=False), 1e-8)


def test_the_wild_bootstraps_refuse():
    for call in (
        lambda: rc.wild_bootstrap_test(X, E, COEF, GROUPS, instruments=Z),
        lambda: rc.vcov_bootstrap(X, E, GROUPS, method="wild", instruments=Z),
    ):
        with pytest.raises(ValueError, match="not valid with instruments: call anderson_rubin"):
            call()


def test_ordinary_residuals_are_those_of_another_fit():
    with pytest.warns(rc.RobustCovWarning, match="not those of this fit"):
        rc.vcov_hc(X, rc.least_squares(X, Y).residuals, instruments=Z)


def test_instruments_without_the_constant():
    excluded = np.column_stack([Z[:, 1:], np.sin(np.arange(len(Z)))])
    with pytest.warns(rc.RobustCovWarning, match="X has a constant and instruments has none"):
        rc.least_squares(X, Y, instruments=excluded)
    halves = np.column_stack([Z[:, 1:], np.eye(2)[np.arange(len(Z)) % 2]])  # they add up to the constant
    rc.least_squares(X, Y, instruments=halves)
