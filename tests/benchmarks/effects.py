"""Fixed effects on a panel of workers, beside pyfixest, fixest and estimatr."""

import functools

import numpy as np
import pandas as pd

import robustcov as rc
from tests.benchmarks.harness import Row, r_timer, timer

WORKERS, YEARS, FIRMS = 100_000, 10, 4348


def firms(design, rng):
    if design == "random firms":
        return rng.integers(FIRMS, size=WORKERS * YEARS)
    if design == "firms in turn":
        return np.arange(WORKERS * YEARS) % FIRMS
    moves = rng.integers(-30, 31, (WORKERS, YEARS)) * (rng.random((WORKERS, YEARS)) < 0.02)
    return (rng.integers(FIRMS, size=(WORKERS, 1)) + moves.cumsum(axis=1)).ravel() % FIRMS


def outcomes(factors, rng):
    """Two regressors and a response, which all depend on the effects."""
    effects = sum(rng.standard_normal(factor.max() + 1)[factor] for factor in factors)
    X = rng.standard_normal((len(effects), 2)) + effects[:, None] / 2
    return X, X.sum(axis=1) + effects + rng.standard_normal(len(effects))


def fit_and_cluster(X, y, factors, groups):
    factors = tuple(map(rc.factorize, factors))
    coef, e = rc.least_squares(X, y, fixed_effects=factors)
    return coef, rc.vcov_cluster(X, e, groups, fixed_effects=factors)


def pyfixest_timer(X, y, worker, firm, year):
    import pyfixest

    data = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "worker": worker, "firm": firm, "year": year})
    options = {"vcov": {"CRV1": "worker"}, "demeaner": pyfixest.LsmrDemeaner(), "lean": True, "copy_data": False}
    fit = functools.partial(pyfixest.feols, "y ~ a + b | worker + firm + year", data, **options)
    (coef, vcov), theirs = fit_and_cluster(X, y, (worker, firm, year), worker), fit()
    np.testing.assert_allclose(coef, theirs.coef(), rtol=1e-8)
    np.testing.assert_allclose(rc.standard_errors(vcov), theirs.se(), rtol=1e-3)
    return timer(fit)


def fixest_timer(X, y, worker, firm, year):
    columns = {"y": y, "a": X[:, 0], "b": X[:, 1], "worker": worker, "firm": firm, "year": year}
    setup = "d[4:6] <- lapply(d[4:6], as.integer); fixest::setFixest_nthreads(2)"
    return r_timer(columns, setup, "fixest::feols(y ~ a + b | worker + firm + year, d, ~worker, lean = TRUE)")


def three_factors(on):
    worker, year = np.divmod(np.arange(WORKERS * YEARS), YEARS)
    for design in ("random firms", "firms in turn", "rare local moves"):
        rng = np.random.default_rng(0)
        factors = worker, firms(design, rng), year
        X, y = outcomes(factors, rng)
        name = f"Fit and vcov_cluster, three factors, {design}"
        ours = functools.partial(fit_and_cluster, *on(X, y), factors, worker)
        yield Row(name, ours, "pyfixest feols, LsmrDemeaner", functools.partial(pyfixest_timer, X, y, *factors))
        yield Row(name, ours, "fixest feols", functools.partial(fixest_timer, X, y, *factors))


def two_way_panel(units, periods):
    factors = np.divmod(np.arange(units * periods), periods)
    X, y = outcomes(factors, np.random.default_rng(0))
    return X, y, *rc.least_squares(X, y, fixed_effects=factors), factors, factors[0] % 50


def leverage(on):
    X, _, coef, e, factors, groups = two_way_panel(WORKERS, YEARS)
    X, e, coef = on(X, e, coef)
    cr1s = functools.partial(on.timer, functools.partial(rc.vcov_cluster, X, e, groups, fixed_effects=factors))
    test = functools.partial(rc.cluster_test, X, e, coef, groups, fixed_effects=factors)
    yield Row("cluster_test, two factors, 50 clusters", test, "our CR1S", cr1s)
    hc3 = functools.partial(rc.vcov_hc, X, e, fixed_effects=factors)
    yield Row("vcov_hc HC3, two factors", hc3, "our CR1S", cr1s)


def small_panel(on):
    X, y, _, _, factors, groups = two_way_panel(1000, 20)
    given = on(X, y)

    def fit_and_test():
        coef, e = rc.least_squares(*given, fixed_effects=factors)
        return rc.cluster_test(given[0], e, coef, groups, fixed_effects=factors)

    columns = {"y": y, "a": X[:, 0], "b": X[:, 1], "unit": factors[0], "period": factors[1], "g": groups}
    call = 'estimatr::lm_robust(y ~ a + b, d, clusters = g, fixed_effects = ~ unit + period, se_type = "CR2")'
    peer = functools.partial(r_timer, columns, 'loadNamespace("estimatr") -> loaded', call)
    yield Row("Fit and cluster_test, two factors, 1,000 units x 20", fit_and_test, "estimatr lm_robust", peer)


def rows(on):
    for family in (three_factors, leverage, small_panel):
        yield from family(on)
