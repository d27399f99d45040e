"""How often do 5% tests reject a true null? The simulation of Pustejovsky and Furman, in batches.

It regresses y = exp(zeta·x)·ε on a constant and a skewed x, and tests the slope.
"""

import argparse
import sys

import numpy as np

import robustcov as rc

TESTS = [
    ("HC1", "t", "model"),
    ("HC3", "t", "model"),
    ("HC4", "t", "model"),
    ("HC2", "satterthwaite", "model"),
    ("HC2", "satterthwaite", "empirical"),
    ("HC2", "kauermann-carroll", "model"),
    ("HC0", "rothenberg", "model"),
    ("HC2", "saddlepoint", "model"),
    ("HC2", "exact", "model"),
]
ZETAS = (0.0, 0.1, 0.2)


def standard_chi2(df, shape, rng):
    return (rng.chisquare(df, shape) - df) / np.sqrt(2 * df)


ERRORS = {
    "norm": lambda shape, rng: rng.standard_normal(shape),
    "chisq": lambda shape, rng: standard_chi2(5, shape, rng),
    "t5": lambda shape, rng: rng.standard_t(5, shape) / np.sqrt(5 / 3),
}


def p_values(n, skew, zeta, errors, tests, samples, rng, batch=2000):
    """Return the p-values, one row for each (kind, method, variance) and one column for each sample."""
    found = []
    for start in range(0, samples, batch):
        shape = (min(batch, samples - start), n)
        x = standard_chi2(8 / skew**2, shape, rng)
        X = np.stack([np.ones(shape), x], axis=-1)
        coef, e = rc.least_squares(X, np.exp(zeta * x) * ERRORS[errors](shape, rng))
        tables = [rc.hc_test(X, e, coef, kind=k, method=m, variance=v, contrast=[0, 1]) for k, m, v in tests]
        found.append([table.p_value[:, 0] for table in tables])
        print(f"\rn = {n}, zeta = {zeta}: {start + shape[0]} of {samples} samples", end="", file=sys.stderr)
    print(file=sys.stderr)
    return np.hstack(found)


def plot(rates, labels, title, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.1), layout="constrained")
    panels = figure.subplots(1, len(rates), sharex=True, sharey=True)
    for panel, (n, table) in zip(panels, rates.items(), strict=True):
        panel.axvline(5, color="0.4", linewidth=1)
        for zeta, row, marker in zip(ZETAS, table, "os^", strict=True):
            panel.plot(100 * row, labels, marker, label=f"ζ = {zeta}")
        panel.set(title=f"n = {n}", xlabel="true nulls rejected (%)")
        panel.grid(axis="y", color="0.92")
    panels[0].invert_yaxis()
    panels[0].set_xlim(left=0)
    figure.legend(handles=panels[0].lines[1:], loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--skew", type=float, default=2)
    parser.add_argument("--errors", choices=ERRORS, default="norm")
    parser.add_argument("--plot", metavar="FILE", help="draw the rates with matplotlib")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    rates = {
        n: np.array([(p_values(n, args.skew, z, args.errors, TESTS, args.samples, rng) < 0.05).mean(1) for z in ZETAS])
        for n in (25, 50, 100)
    }
    labels = [
        f"{kind} {method}" + (", empirical" if variance == "empirical" else "") for kind, method, variance in TESTS
    ]
    for n, table in rates.items():
        print(f"\n{f'n = {n}':30}" + "".join(f"  zeta = {zeta}" for zeta in ZETAS))
        for label, row in zip(labels, table.T, strict=True):
            print(f"{label:30}" + "".join(f"{rate:12.1%}" for rate in row))
    if args.plot:
        plot(rates, labels, f"Nominal 5% tests of a slope, regressor of skewness {args.skew:g}", args.plot)


if __name__ == "__main__":
    main()
