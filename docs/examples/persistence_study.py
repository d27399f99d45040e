"""How often do 5% tests of a slope reject a true null, when the regressor and the error are both AR(1)?"""

import argparse

import numpy as np
import scipy.signal

import robustcov as rc

N, RHOS = 200, (0, 0.5, 0.7, 0.9)
TESTS = {
    "Newey-West, 4 lags, normal": lambda X, e, coef: rc.coef_test(coef, rc.vcov_newey_west(X, e, lags=4)),
    "Andrews' bandwidth, normal": lambda X, e, coef: rc.coef_test(coef, rc.vcov_hac(X, e)),
    "Cosines (EWC)": rc.hac_test,
    "Fixed-b": lambda *fit: rc.hac_test(*fit, method="fixed-b"),
    "Fixed-b, bandwidth n": lambda *fit: rc.hac_test(*fit, method="fixed-b", bandwidth=N),
}


def rejection_rates(samples, rng):
    """All samples of all autocorrelations are one batch."""
    shocks = rng.standard_normal((2, samples, 2 * N))
    x, y = np.stack([scipy.signal.lfilter([1], [1, -rho], shocks)[..., N:] for rho in RHOS], axis=1)
    X = np.stack([np.ones_like(x), x], axis=-1)
    coef, e = rc.least_squares(X, y)
    return {name: np.mean(test(X, e, coef).p_value[..., 1] < 0.05, axis=-1) for name, test in TESTS.items()}


def plot(rates, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    ax.axhline(5, color="0.4", linewidth=1)
    for (name, rate), marker in zip(rates.items(), "osD^v", strict=True):
        ax.plot(RHOS, 100 * rate, marker=marker, label=name)
    ax.set(xlabel="autocorrelation ρ", ylabel="true nulls rejected (%)", xticks=RHOS, ylim=(0, None))
    ax.set_title(f"Nominal 5% tests of a slope, n = {N}")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--plot", metavar="FILE", help="draw the rates with matplotlib")
    args = parser.parse_args()
    rates = rejection_rates(args.samples, np.random.default_rng(0))
    print(f"{'ρ':28}" + "".join(f"{rho:8}" for rho in RHOS))
    for name, row in rates.items():
        print(f"{name:28}" + "".join(f"{rate:8.1%}" for rate in row))
    if args.plot:
        plot(rates, args.plot)


if __name__ == "__main__":
    main()
