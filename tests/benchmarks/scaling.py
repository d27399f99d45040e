"""Time and peak memory of each family, at its usual n and at ten times that. k is 10."""

import warnings
from types import SimpleNamespace

import numpy as np

import robustcov as rc
from tests.benchmarks.dependence import places
from tests.benchmarks.effects import fit_and_cluster
from tests.benchmarks.harness import clusters, duration, interleaved, memory, print_row, regression

N = 1_000_000
ONE = np.eye(10)[1]
ROWS = [
    ("vcov_hc HC3", N, lambda d: rc.vcov_hc(d.X, d.e)),
    ("vcov_cluster, n/100 clusters", N, lambda d: rc.vcov_cluster(d.X, d.e, d.g)),
    ("vcov_cluster CR2, n/100 clusters", N, lambda d: rc.vcov_cluster(d.X, d.e, d.g, kind="CR2")),
    ("vcov_newey_west, 30 lags", N, lambda d: rc.vcov_newey_west(d.X, d.e, lags=30)),
    ("vcov_newey_west, automatic", N, lambda d: rc.vcov_newey_west(d.X, d.e)),
    ("vcov_hac, quadratic spectral", N, lambda d: rc.vcov_hac(d.X, d.e)),
    ("vcov_pcse, 50 periods", N, lambda d: rc.vcov_pcse(d.X, d.e, d.unit, d.time)),
    (
        "vcov_pcse, pairwise, 50 periods",
        50_000,
        lambda d: rc.vcov_pcse(d.X, d.e, d.unit, d.time + (d.unit % 3), pairwise=True),
    ),
    ("vcov_driscoll_kraay", N, lambda d: rc.vcov_driscoll_kraay(d.X, d.e, d.time)),
    ("vcov_panel_hac", N, lambda d: rc.vcov_panel_hac(d.X, d.e, d.unit, d.time)),
    ("hc_test, Satterthwaite", 100_000, lambda d: rc.hc_test(d.X, d.e, d.coef)),
    ("hc_test, saddlepoint", 20_000, lambda d: rc.hc_test(d.X, d.e, d.coef, method="saddlepoint")),
    ("hc_test, exact", 20_000, lambda d: rc.hc_test(d.X, d.e, d.coef, method="exact")),
    ("hc_test, empirical", 1000, lambda d: rc.hc_test(d.X, d.e, d.coef, variance="empirical")),
    ("cluster_test, n/100 clusters", N, lambda d: rc.cluster_test(d.X, d.e, d.coef, d.g)),
    ("vcov_bootstrap, n/100 clusters", 100_000, lambda d: rc.vcov_bootstrap(d.X, d.e, d.g, rng=0)),
    (
        "wild_bootstrap_test, 50 clusters",
        N,
        lambda d: rc.wild_bootstrap_test(d.X, d.e, d.coef, d.time, contrast=ONE, rng=0),
    ),
    (
        "Fit and vcov_cluster, three factors",
        N,
        lambda d: fit_and_cluster(d.X[:, 1:], d.e, (d.unit, d.g, d.time), d.unit),
    ),
    ("hac_test", N, lambda d: rc.hac_test(d.X, d.e, d.coef)),
    (
        "vcov_conley, truncated, 100 km",
        100_000,
        lambda d: rc.vcov_conley(d.X, d.e, places(len(d.g)), cutoff=100, kernel="truncated"),
    ),
    ("models.glm, probit", N, lambda d: rc.models.glm(d.X, d.event, d.coef, family="binomial", link="probit")),
    ("models.coxph, 1,000 tied times", N, lambda d: rc.models.coxph(d.X[:, 1:], d.life, d.event, d.coef[1:])),
    (
        "models.coxph with entry",
        100_000,
        lambda d: rc.models.coxph(d.X[:, 1:], d.life, d.event, d.coef[1:], entry=d.life - 300),
    ),
]


def data(on, n):
    d = regression(n, 10)
    arrays = on(d.X, d.e, d.coef, (d.y > -1) * 1.0, clusters(n, 1000) * 1.0)
    unit, time = np.divmod(np.arange(n), 50)
    named = dict(zip(("X", "e", "coef", "event", "life"), arrays, strict=True))
    return SimpleNamespace(**named, g=clusters(n, n // 100), unit=unit, time=time)


def run(on, wanted):
    print_row("Call", "n", "Time", "Extra memory", "Time at 10n", "Memory at 10n", "Growth in time", header=True)
    warnings.filterwarnings("ignore", "the coefficients are not a solution")
    for name, n, call in ROWS:
        if wanted(name):
            cells, times = [], []
            for size in (n, 10 * n):
                d = data(on, size)
                times += interleaved(on.timer(lambda d=d, call=call: call(d)), runs=3)
                cells += [duration(times[-1]), memory(on.megabytes(lambda d=d, call=call: call(d)))]
            print_row(name, f"{n:,}", *cells, f"{times[1] / times[0]:.1f}x")
