"""A library's own estimator, two-stage least squares, with robustcov's inference on the caller's backend."""

import numpy as np
from array_api_compat import array_namespace

import robustcov as rc


def two_stage_least_squares(X, instruments, y, *, groups=None):
    xp = array_namespace(X, instruments, y)
    # The columns of X are a batch of responses, so the instruments are factorised once.
    projected = X - rc.least_squares(instruments, xp.matrix_transpose(X)).residuals.mT
    coef = rc.least_squares(projected, y).coef
    residuals = y - X @ coef
    if groups is None:
        return rc.coef_test(coef, rc.vcov_hc(projected, residuals, kind="HC1"))
    groups = rc.factorize(groups)
    return rc.coef_test(coef, rc.vcov_cluster(projected, residuals, groups), df=groups.n_levels - 1)


if __name__ == "__main__":
    z, shock, noise = np.random.default_rng(0).standard_normal((3, 2000))
    x, ones = z + shock, np.ones(2000)
    X, Z = np.column_stack([ones, x]), np.column_stack([ones, z])
    print(two_stage_least_squares(X, Z, 2 * x + shock + noise, groups=np.arange(2000) % 40).summary(["const", "x"]))
