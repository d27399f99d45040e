"""The dense joint fixed-b test shares robustcov's approximation, so both are compared with a plain simulation."""

import numpy as np
import pytest

import robustcov as rc
from robustcov_conformance._dense import long_run, series
from tests.helpers import regression

N, DRAWS, APPROXIMATE_DRAWS = 120, 40_000, 4000


def simulated_statistics(kernel, bandwidth, q):
    """Draw Z'(Σ λzz')⁻¹Z with a z for every eigenvalue λ of the centred kernel matrix over n."""
    centring, lags = np.eye(N) - 1 / N, np.subtract.outer(np.arange(N), np.arange(N))
    eigenvalues = np.linalg.eigvalsh(centring @ series.kernel_weights(lags / bandwidth, kernel) @ centring / N)
    rng, parts = np.random.default_rng(1), []
    for _ in range(DRAWS // 2000):
        z, Z = rng.standard_normal((2000, N, q)), rng.standard_normal((2000, q, 1))
        parts.append(Z.mT @ np.linalg.solve(z.mT * eigenvalues @ z, Z))
    return np.concatenate(parts, axis=None)


# The smaller the bandwidth, the more of the sum lies in the eigenvalues that the approximation pools.
@pytest.mark.parametrize(
    ("kernel", "bandwidth", "q"),
    [("bartlett", 2, 2), ("bartlett", 15, 5), ("parzen", 4, 3), ("quadratic-spectral", 9, 3)],
)
def test_the_joint_p_value_is_that_of_all_eigenvalues(kernel, bandwidth, q):
    d, statistics = regression(N, q), simulated_statistics(kernel, bandwidth, q)
    given = {"X": d.X, "residuals": d.e, "coef": d.coef, "restrictions": np.eye(q), "method": "fixed-b"}
    given |= {"kernel": kernel, "bandwidth": bandwidth, "draws": APPROXIMATE_DRAWS, "rng": 0}
    vcov = series.vcov_hac(d.X, d.e, kernel=kernel, bandwidth=bandwidth, adjust=False)
    for p in (0.5, 0.05):
        # This null makes the Wald statistic the simulated 1 − p quantile.
        null = d.coef - np.sqrt(np.quantile(statistics, 1 - p)) * np.linalg.cholesky(vcov)[:, 0]
        # The approximation's own Monte Carlo error is estimated from 20 parts of its draws.
        parts = [
            long_run.hac_wald_test(**given | {"draws": APPROXIMATE_DRAWS // 20, "rng": seed}, null=null)["p_value"]
            for seed in range(20)
        ]
        error = np.sqrt(p * (1 - p) / DRAWS + np.var(parts, ddof=1) / 20)
        assert abs(np.mean(parts) - p) < 4 * error
        assert abs(rc.hac_wald_test(**given, null=null).p_value - p) < 4 * error
