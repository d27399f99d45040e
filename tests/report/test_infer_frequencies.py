"""With frequencies, `infer` gives what the dense formulas give on the repeated rows."""

import numpy as np
import pytest
import statsmodels.api as sm

import robustcov as rc
from tests.helpers import assert_close
from tests.report.fits import (
    COORDS,
    FREQUENCIES,
    INDEPENDENT_OR_CLUSTERED,
    D,
    assert_inference,
    combinations,
    fitted,
    model_of,
)

FITS = {
    "plain": fitted(frequencies=True),
    "weights and fixed effects": fitted(frequencies=True, weights=True, fixed_effects=True),
    "weights and instruments": fitted(frequencies=True, weights=True, instruments=True),
}


@pytest.mark.parametrize(("fit", "call"), combinations(FITS, INDEPENDENT_OR_CLUSTERED))
def test_the_covariance_and_its_tests(fit, call):
    vcov, options, expected = INDEPENDENT_OR_CLUSTERED[call]
    assert_inference(rc.infer(model_of(FITS[fit]), vcov, **options), FITS[fit], expected)


def test_the_weights_of_a_fit_can_be_declared_frequencies():
    counts = FREQUENCIES + 1
    repeated = sm.OLS(np.repeat(D.y, counts), np.repeat(D.X, counts, axis=0)).fit(cov_type="HC3", use_t=True)
    result = rc.infer(sm.WLS(D.y, D.X, counts).fit(), kind="HC3", frequencies=counts)
    assert_close(result.vcov, repeated.cov_params())
    assert_close(result.table.p_value, repeated.pvalues, 1e-9)


@pytest.mark.parametrize(
    ("vcov", "options"),
    [("newey_west", {}), ("ewc", {}), ("driscoll_kraay", {"time": D.t}), ("conley", {"coords": COORDS, "cutoff": 150})],
)
def test_estimators_over_time_and_space_refuse_them(vcov, options):
    with pytest.raises(ValueError, match="the fit has frequencies"):
        rc.infer(model_of(FITS["plain"]), vcov, **options)
