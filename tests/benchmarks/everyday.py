"""Small regressions and `infer`, beside the fit that they follow."""

import functools

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustcov as rc
from tests.benchmarks.effects import WORKERS, YEARS, two_way_panel
from tests.benchmarks.harness import Row, clusters, regression, timer


def small_arrays(on):
    d, g = regression(100, 5), clusters(100, 10)
    X, e = on(d.X, d.e)

    def fit_with(**options):
        return lambda: timer(lambda: sm.OLS(d.y, d.X).fit(**options))

    yield Row("vcov_hc HC3, 100 x 5", lambda: rc.vcov_hc(X, e), "statsmodels fit with HC3", fit_with(cov_type="HC3"))
    clustered = fit_with(cov_type="cluster", cov_kwds={"groups": g})
    yield Row("vcov_cluster, 100 x 5", lambda: rc.vcov_cluster(X, e, g), "statsmodels fit with clusters", clustered)


def beside_the_fit(name, peer_name, fit, *arguments, **options):
    fitted = functools.cache(fit)
    return Row(name, lambda: rc.infer(fitted(), *arguments, **options), peer_name, lambda: timer(fit))


def formula_fit(formula, groups):
    d = regression(len(groups), 4)
    data = pd.DataFrame(d.X[:, 1:], columns=list("abc")).assign(y=d.y, g=groups)
    return lambda: smf.ols(formula, data).fit()


@functools.cache
def panel_frame():
    X, y, _, _, (unit, year), _ = two_way_panel(WORKERS, YEARS)
    return pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "unit": unit, "year": year})


def pyfixest_fit():
    import pyfixest

    return pyfixest.feols("y ~ a + b | unit + year", panel_frame(), vcov={"CRV1": "unit"})


def rows(on):
    yield from small_arrays(on)
    if on.library != "numpy":
        return
    formula = "statsmodels formula fit"
    fit = formula_fit("y ~ a + b + c", clusters(1000, 50))
    yield beside_the_fit("infer CR2, 1,000 x 4, 50 clusters", formula, fit, "cluster", groups="g")
    fit = formula_fit("y ~ a + b + c + C(g)", np.arange(2100) // 7)
    yield beside_the_fit("infer HC2, 2,100 rows, 300 dummies", formula, fit)
    yield beside_the_fit("infer CR2, unit and year effects", "pyfixest feols", pyfixest_fit, "cluster", groups="unit")
