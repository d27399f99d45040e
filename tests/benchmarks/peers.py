"""Our time beside a peer's. Ours includes the bread; a peer's fit is not timed unless the row says so."""

import functools
import warnings

import numpy as np
import statsmodels.api as sm
from statsmodels.stats import sandwich_covariance

import robustcov as rc
from tests.benchmarks import dependence, effects, everyday
from tests.benchmarks.harness import (
    PeerMissing,
    Row,
    clusters,
    duration,
    interleaved,
    memory,
    print_row,
    r_timer,
    regression,
    threads,
    timer,
)

N = 1_000_000


@functools.lru_cache(maxsize=1)
def fitted(n, k):
    d = regression(n, k)
    return sm.OLS(d.y, d.X).fit()._results


def statsmodels_hc(kind, n, k):
    # The function sandwich_covariance.cov_hc3 forms an n x n matrix; the result's own attribute does not.
    results = fitted(n, k)
    return timer(lambda: (results._cache.pop(f"cov_{kind}", None), getattr(results, f"cov_{kind}")))


def statsmodels_cluster(n, k, count):
    results, groups = fitted(n, k), clusters(n, count)
    return timer(lambda: sandwich_covariance.cov_cluster(results, groups))


def r_frame(d, **labels):
    return {"y": d.y, **{f"x{j}": d.X[:, j] for j in range(1, d.X.shape[1])}, **labels}


R_FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(1, 10))


def core(on):
    d, g = regression(N, 20), clusters(N, 10_000)
    X, e = on(d.X, d.e)
    hc3, hc1 = (functools.partial(statsmodels_hc, kind, N, 20) for kind in ("HC3", "HC1"))
    cluster = functools.partial(statsmodels_cluster, N, 20, 10_000)
    yield Row("vcov_hc HC3", lambda: rc.vcov_hc(X, e), "statsmodels cov_HC3", hc3)
    yield Row("vcov_hc HC1", lambda: rc.vcov_hc(X, e, kind="HC1"), "statsmodels cov_HC1", hc1)
    yield Row("vcov_cluster", lambda: rc.vcov_cluster(X, e, g), "statsmodels cov_cluster", cluster)

    def pyfixest():
        from pyfixest.core.crv1 import crv1_meat_loop

        given = d.X * d.e[:, None], np.arange(10_000, dtype=np.uintp), g.astype(np.uintp)
        return timer(lambda: crv1_meat_loop(*given))

    scores, factor = rc.estfun(X, e), rc.factorize(g)
    yield Row("meat_cluster, Factor", lambda: rc.meat_cluster(scores, factor), "pyfixest crv1_meat_loop", pyfixest)

    shifted = d.X + np.eye(20)[1] * 2000
    for name, arrays in [
        ("float32", (d.X.astype("f4"), d.e.astype("f4"))),
        ("column-major", (np.asfortranarray(d.X), d.e)),
        ("ill-conditioned", (shifted, d.e)),
    ]:
        given = on(*arrays)
        yield Row(f"vcov_hc HC3, {name}", lambda a=given: rc.vcov_hc(*a), "statsmodels cov_HC3", hc3)
        yield Row(f"vcov_cluster, {name}", lambda a=given: rc.vcov_cluster(*a, g), "statsmodels cov_cluster", cluster)


def pytorch(on):
    if on.library != "numpy":
        return
    import torch

    d, g = regression(N, 20), clusters(N, 10_000)
    X, e = torch.asarray(d.X), torch.asarray(d.e)
    for name, call in [
        ("vcov_hc HC3", rc.vcov_hc),
        ("vcov_hc HC1", functools.partial(rc.vcov_hc, kind="HC1")),
        ("vcov_cluster", functools.partial(rc.vcov_cluster, groups=g)),
    ]:
        yield Row(
            f"{name}, PyTorch",
            lambda c=call: c(X, e),
            "ours on NumPy",
            lambda c=call: timer(lambda: c(d.X, d.e)),
        )


def shapes(on):
    n = 100_000
    wide, g = on(regression(n, 200).X, regression(n, 200).e), clusters(n, 1000)
    yield Row(
        "vcov_hc HC3, 100,000 x 200",
        lambda: rc.vcov_hc(*wide),
        "statsmodels cov_HC3",
        lambda: statsmodels_hc("HC3", n, 200),
    )
    yield Row(
        "vcov_cluster, 100,000 x 200, 1,000 clusters",
        lambda: rc.vcov_cluster(*wide, g),
        "statsmodels cov_cluster",
        lambda: statsmodels_cluster(n, 200, 1000),
    )
    many = regression(N, 5).X.reshape(10_000, 100, 5), regression(N, 5).y.reshape(10_000, 100)
    X, y = on(*many)
    yield Row(
        "10,000 fits of 100 x 5, with HC3",
        lambda: rc.vcov_hc(X, rc.least_squares(X, y).residuals),
        "a loop of statsmodels fits",
        lambda: timer(lambda: [sm.OLS(b, a).fit(cov_type="HC3").cov_params() for a, b in zip(*many, strict=True)]),
    )


def series(on):
    X, e = on(regression(N, 20).X, regression(N, 20).e)

    def statsmodels():
        results = fitted(N, 20)
        return timer(lambda: sandwich_covariance.cov_hac(results, 30))

    short = functools.partial(rc.vcov_newey_west, X, e, lags=30)
    yield Row("vcov_newey_west, 30 lags", short, "statsmodels cov_hac", statsmodels)
    yield Row("vcov_newey_west, 1,000 lags", lambda: short(lags=1000), "ours with 30 lags", lambda: on.timer(short))
    d = regression(20_000, 10)
    psi = d.X * d.e[:, None]
    (scores,) = on(psi)

    def arch():
        from arch.covariance.kernel import QuadraticSpectral

        return timer(lambda: QuadraticSpectral(psi, bandwidth=10, center=False).cov.long_run)

    yield Row(
        "meat_hac, quadratic spectral, 20,000 x 10",
        lambda: rc.meat_hac(scores, bandwidth=10),
        "arch QuadraticSpectral",
        arch,
    )


def panels(on):
    d = regression(10_000, 10)
    (unit, time), given = np.divmod(np.arange(10_000), 50), on(d.X, d.e)
    setup = f'm <- plm::plm({R_FORMULA}, d, index = c("unit", "time"), model = "pooling")'
    yield Row(
        "vcov_pcse, 200 units x 50, k = 10",
        lambda: rc.vcov_pcse(*given, unit, time),
        "plm vcovBK",
        lambda: r_timer(r_frame(d, unit=unit, time=time), setup, 'plm::vcovBK(m, cluster = "time")'),
    )


def small_samples(on):
    d = regression(N, 10)
    given = on(d.X, d.e, d.coef)
    for count in (50, 100_000):
        yield Row(
            f"cluster_test, k = 10, {count:,} clusters",
            functools.partial(rc.cluster_test, *given, clusters(N, count)),
            "statsmodels cov_cluster",
            functools.partial(statsmodels_cluster, N, 10, count),
        )
    d, g = regression(50_000, 10), clusters(50_000, 5000)
    yield Row(
        "cluster_test, 50,000 x 10, 5,000 clusters",
        functools.partial(rc.cluster_test, *on(d.X, d.e, d.coef), g),
        "clubSandwich coef_test",
        lambda: r_timer(
            r_frame(d, g=g), f"m <- lm({R_FORMULA}, d)", 'clubSandwich::coef_test(m, "CR2", cluster = d$g)'
        ),
    )


def resampling(on):
    d, g = regression(N, 10), clusters(N, 50)
    X, e, coef = on(d.X, d.e, d.coef)

    def wildboottest(code):
        import pandas as pd
        from wildboottest.wildboottest import wildboottest

        model, options = sm.OLS(pd.Series(d.y), pd.DataFrame(d.X).add_prefix("x")), {"param": "x1", "show": False}
        warnings.filterwarnings("ignore", module="wildboottest|numba")
        return timer(lambda: wildboottest(model, B=9999, cluster=pd.Series(g), bootstrap_type=code, **options))

    def beside_cr2(name, call):
        return Row(name, call, "our CR2", lambda: on.timer(lambda: rc.vcov_cluster(X, e, g, kind="CR2")))

    for variant, code in {"C": "11", "S": "31", "B": "31"}.items():  # its own B, "33", fails on NumPy 2.4
        name = f"wild_bootstrap_test {variant}, k = 10, 50 clusters"
        wild = functools.partial(rc.wild_bootstrap_test, X, e, coef, g, contrast=np.eye(10)[1], rng=0, variant=variant)
        yield Row(name, wild, "wildboottest, p-value only", functools.partial(wildboottest, code))
        yield beside_cr2(name, wild)
    yield beside_cr2("cluster_diagnostics, likewise", functools.partial(rc.cluster_diagnostics, X, e, coef, g))
    treated, y = on(np.column_stack([d.X[:, :-1], g < 10]), d.y)
    fit = rc.least_squares(treated, y)
    yield beside_cr2(
        "randomization_test, likewise", lambda: rc.randomization_test(treated, fit.residuals, fit.coef, 9, g, rng=0)
    )
    (Z,) = on(np.column_stack([d.X[:, :-1], d.X[:, -1:] + np.random.default_rng(2).standard_normal((N, 3))]))
    iv = rc.least_squares(X, y, instruments=Z)
    first = rc.least_squares(Z, y)
    yield Row(
        "anderson_rubin, likewise, 3 instruments",
        lambda: rc.anderson_rubin(X, iv.residuals, iv.coef, Z, g),
        "our cluster_wald_test of them",
        lambda: on.timer(lambda: rc.cluster_wald_test(Z, first.residuals, first.coef, g, np.eye(12)[9:])),
    )
    d, g = regression(100_000, 10), clusters(100_000, 100)
    yield Row(
        "vcov_bootstrap, 100,000 x 10, 100 clusters",
        functools.partial(rc.vcov_bootstrap, *on(d.X, d.e), g, rng=0),
        "sandwich vcovBS",
        lambda: r_timer(r_frame(d, g=g), f"m <- lm({R_FORMULA}, d)", "sandwich::vcovBS(m, cluster = d$g, R = 999)"),
    )


def other_dependence(on):
    d, g, rng = regression(N, 20), clusters(N, 10_000), np.random.default_rng(2)
    (X, e), strata, (first, second) = on(d.X, d.e), g // 10, rng.integers(1000, size=(2, N))
    yield Row(
        "vcov_survey, 1,000 strata of 10 units",
        functools.partial(rc.vcov_survey, X, e, g % 10, strata=strata),
        "our vcov_cluster",
        lambda: on.timer(functools.partial(rc.vcov_cluster, X, e, g)),
    )
    yield Row(
        "vcov_dyadic, 1,000 members",
        lambda: rc.vcov_dyadic(X, e, first, second),
        "our two-way vcov_cluster",
        lambda: on.timer(lambda: rc.vcov_cluster(X, e, (first, second))),
    )
    (replicates,) = on(rng.integers(2, size=(N, 80), dtype=np.int8) + 0.5)
    yield Row(
        "vcov_replicates, 80 of them",
        lambda: rc.vcov_replicates(X, e, replicates, scale=4 / 80),
        "X.T @ X",
        lambda: on.timer(lambda: X.T @ X),
    )
    d, g = regression(100_000, 10), clusters(100_000, 1000)
    design = "d$h <- d$g %/% 10; d$w <- 1; s <- survey::svydesign(~g, strata = ~h, weights = ~w, data = d)"
    yield Row(
        "Fit and vcov_survey, 100,000 x 10, 100 strata",
        lambda: rc.vcov_survey(*on(d.X), rc.least_squares(*on(d.X, d.y)).residuals, g, strata=g // 10),
        "survey svyglm",
        lambda: r_timer(r_frame(d, g=g), design, f"survey::svyglm({R_FORMULA}, s)"),
    )


def as_ratio(ratio):
    return f"{ratio:,.0f}" if ratio >= 99.5 else f"{ratio:.2g}"


def rows(on):
    families = core, pytorch, shapes, everyday.rows, series, panels, small_samples, resampling, other_dependence
    for family in (*families, effects.rows, dependence.rows):
        yield from family(on)


def measure(on, row, thread_counts):
    """Return our extra memory, and for each count our seconds and the peer's, which are None if it is missing."""
    row.ours()  # it may first have to fit a model
    used = None if row.name.endswith("PyTorch") else on.megabytes(row.ours)
    try:
        timers = on.timer(row.ours), row.peer()
    except (ImportError, PeerMissing):
        timers = (on.timer(row.ours),)
    times = []
    for count in thread_counts:
        with threads(count):
            times.append([*interleaved(*timers), None][:2])
    return used, times


def run(on, wanted):
    print_row("Call", "Time", "Extra memory", "Peer", "Peer's time", "Ratio", "With one thread", header=True)
    for row in filter(lambda row: wanted(row.name), rows(on)):
        used, times = measure(on, row, thread_counts=[2, 1])
        ratios = ["" if theirs is None else as_ratio(theirs / ours) for ours, theirs in times]
        print_row(row.name, duration(times[0][0]), memory(used), row.peer_name, duration(times[0][1]), *ratios)
