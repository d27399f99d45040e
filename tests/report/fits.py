"""One regression fitted in several ways, and what `infer` should give for it by the suite's dense formulas."""

from typing import NamedTuple

import numpy as np

from robustcov.models import Model
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields, regression

D = regression(72)
NAMES = ["a", "b", "c"]
TEXT, RESTRICTIONS, NULL = ["b = c", "c = 0.5"], np.array([[0.0, 1, -1], [0, 0, 1]]), np.array([0, 0.5])
"""The same two hypotheses, as text and as numbers."""

TWO_WAYS = np.column_stack([np.arange(D.n) // 3, D.g])
TIME = np.random.default_rng(1).permutation(D.n)
COORDS = np.column_stack([np.arange(D.n) / 10, np.cos(np.arange(D.n))])
FREQUENCIES = np.random.default_rng(2).integers(0, 4, D.n)

_NOISE = np.random.default_rng(3).standard_normal((D.n, 3))
_NO_CONSTANT = np.column_stack([_NOISE[:, 0], D.X[:, 1:]])


def fitted(*, weights=False, fixed_effects=False, instruments=False, frequencies=False):
    """Return the arguments of a Model. The fixed effects have 6 levels, and the last column is endogenous."""
    X = _NO_CONSTANT if fixed_effects else D.X
    given = {"X": X}
    if weights:
        given["weights"] = D.w
    if fixed_effects:
        given["fixed_effects"] = D.unit
    if instruments:
        given["instruments"] = np.column_stack([X[:, :2], X[:, 2:] + _NOISE[:, 1:] / 2])
    total_weights = given.get("weights", np.ones(D.n)) * (FREQUENCIES if frequencies else 1)
    fit = dense.expected("least_squares", given | {"y": D.y, "weights": total_weights})
    return given | fit | ({"frequencies": FREQUENCIES} if frequencies else {})


def model_of(fit):
    return Model(**fit, names=NAMES)


class Expected(NamedTuple):
    """The dense formulas for one call of `infer`, each as a name and its options."""

    covariance: tuple[str, dict]
    df: float | str | None = None
    """Of the t test, if there is no `test`: a number, "n - K", "n - 1", or None for the normal distribution."""
    test: tuple[str, dict] | None = None
    joint: tuple[str, dict] | None = None


def _repeated(fit, options):
    """Return the arguments of a dense formula, with the rows repeated by their frequencies."""
    given = fit | options
    copies = given.pop("frequencies", np.ones(D.n, int))
    return {name: np.repeat(v, copies, axis=0) if np.shape(v)[:1] == (D.n,) else v for name, v in given.items()}


def assert_inference(result, fit, expected, level=0.95):
    """Compare the covariance, the table, further tests and the joint test."""
    name, options = expected.covariance
    given = _repeated(fit, options)
    coef, n = given.pop("coef"), len(given["X"])
    vcov = dense.expected(name, given)
    assert_close(result.vcov, vcov)
    df = {"n - K": n - 3 - 6 * ("fixed_effects" in fit), "n - 1": n - 1}.get(expected.df, expected.df)

    def table(**hypotheses):
        if expected.test is None:
            return dense.inference.coef_test(coef, vcov, df, level=level, **hypotheses)
        return dense.expected(expected.test[0], _repeated(fit, expected.test[1]) | hypotheses | {"level": level})

    # The saddlepoint, exact and fixed-b tests interpolate their distributions, to 8 digits.
    is_interpolated = expected.test and expected.test[1].get("method") in ("saddlepoint", "exact", "fixed-b")
    tolerance = 1e-8 if is_interpolated else 1e-9
    assert_fields(result.table, table(contrast=np.eye(3)), tolerance)
    each = table(contrast=RESTRICTIONS, null=NULL)
    assert_fields(result.test(TEXT), each, tolerance)
    one = {"statistic": each["statistic"][1] ** 2, "df_num": 1, "df_den": each["df"][1], "p_value": each["p_value"][1]}
    assert_fields(result.wald(TEXT[1]), one, tolerance)

    if expected.joint is not None:
        given = _repeated(fit, expected.joint[1]) | {"restrictions": RESTRICTIONS, "null": NULL}
        if expected.joint[0] == "cluster_wald_test":
            given.setdefault("groups", np.arange(n))
        assert_fields(result.wald(TEXT), dense.expected(expected.joint[0], given), tolerance)
    elif expected.test is None:
        assert_fields(result.wald(TEXT), dense.inference.wald_test(coef, vcov, RESTRICTIONS, NULL, df))


def _hc(kind="HC2", **options):
    return "vcov_hc", {"kind": kind, **options}


def _cluster(kind="CR2", groups=D.g, **options):
    return "vcov_cluster", {"kind": kind, "groups": groups, **options}


CLUSTERS, DRAWS = {"groups": D.g}, {"draws": 49, "rng": 1}
IDENTITY = CLUSTERS | {"working_model": "identity"}


def _own_test(vcov, covariance, options, joint=None):
    """A test on the design, which takes the options of the call as they are."""
    return vcov, options, Expected(covariance, test=(f"{vcov}_test", options), joint=joint)


def _wild(vcov, covariance, options):
    joint = None if "studentize" in options else ("wild_wald_test", options)
    return vcov, options | {"method": "wild"}, Expected(covariance, test=("wild_bootstrap_test", options), joint=joint)


def t_test(vcov, options, df):
    """A covariance that takes the options of the call as they are, and a t test."""
    return vcov, options, Expected((f"vcov_{vcov}", options), df)


INDEPENDENT_OR_CLUSTERED = {
    "HC2": _own_test("hc", _hc(), {}, ("cluster_wald_test", {})),
    "HC2, t": ("hc", {"method": "t"}, Expected(_hc(), "n - K")),
    "HC2, normal": ("hc", {"method": "normal"}, Expected(_hc())),
    "HC3": ("HC", {"kind": "hc3"}, Expected(_hc("HC3"), "n - K")),
    "HC1": t_test("hc", {"kind": "HC1"}, "n - K"),
    "classical": t_test("hc", {"kind": "const"}, "n - K"),
    "HC3, Satterthwaite": _own_test("hc", _hc("HC3"), {"kind": "HC3", "method": "satterthwaite"}),
    **{
        f"HC2, {method}": _own_test("hc", _hc(), {"method": method})
        for method in ("saddlepoint", "exact", "kauermann-carroll", "kauermann-carroll-ci", "rothenberg")
    },
    "HC2, empirical saddlepoint": _own_test("hc", _hc(), {"method": "saddlepoint", "variance": "empirical"}),
    "HC2, empirical Satterthwaite": _own_test("hc", _hc(), {"variance": "empirical"}),
    "wild rows": _wild("hc", _hc("HC1"), DRAWS),
    "CR2": _own_test("cluster", _cluster(), CLUSTERS, ("cluster_wald_test", CLUSTERS)),
    "CR2, t": ("cluster", CLUSTERS | {"method": "t"}, Expected(_cluster(), 7)),
    "CR2, normal": ("cluster", CLUSTERS | {"method": "normal"}, Expected(_cluster())),
    "CR2, saddlepoint": _own_test("cluster", _cluster(), CLUSTERS | {"method": "saddlepoint"}),
    "CR2, exact": _own_test("cluster", _cluster(), CLUSTERS | {"method": "exact"}),
    "CR1, Satterthwaite": _own_test("cluster", _cluster("CR1"), CLUSTERS | {"kind": "CR1", "method": "satterthwaite"}),
    "identity": _own_test("cluster", _cluster(**IDENTITY), IDENTITY, ("cluster_wald_test", IDENTITY)),
    "identity, saddlepoint": _own_test("cluster", _cluster(**IDENTITY), IDENTITY | {"method": "saddlepoint"}),
    "identity, t": ("cluster", IDENTITY | {"method": "t"}, Expected(_cluster(**IDENTITY), 7)),
    **{kind: t_test("cluster", CLUSTERS | {"kind": kind}, 7) for kind in ("CR0", "CR1S", "CR3")},
    "two ways": ("cluster", {"groups": tuple(TWO_WAYS.T)}, Expected(_cluster("CR1S", TWO_WAYS), 7)),
    "two ways, min": t_test("cluster", {"groups": TWO_WAYS, "multiway": "min", "fix": True}, 7),
    "wild clusters": _wild("cluster", _cluster("CR1S"), CLUSTERS),
    "wild clusters, Webb": _wild("cluster", _cluster("CR1S"), CLUSTERS | DRAWS | {"distribution": "webb"}),
    "wild clusters, restricted": _wild("cluster", _cluster("CR1S"), CLUSTERS | {"studentize": "restricted"}),
    "wild clusters, S": _wild("cluster", _cluster("CR1S"), CLUSTERS | {"variant": "S"}),
    "wild clusters, B": _wild("cluster", ("vcov_jackknife", CLUSTERS), CLUSTERS | {"variant": "B"}),
    "wild clusters, drawn by cell": _wild(
        "cluster", _cluster("CR1S"), CLUSTERS | DRAWS | {"draw_by": 2 * D.g + D.t % 2}
    ),
    "jackknife of rows": t_test("jackknife", {}, "n - 1"),
    "jackknife of clusters": t_test("jackknife", CLUSTERS | {"center": "mean"}, 7),
    "bootstrap of rows": t_test("bootstrap", DRAWS, "n - 1"),
    "bootstrap of clusters": t_test("bootstrap", CLUSTERS | DRAWS, 7),
    "fractional bootstrap of rows": t_test("bootstrap", DRAWS | {"method": "fractional"}, "n - 1"),
    "fractional bootstrap of clusters": t_test("bootstrap", CLUSTERS | DRAWS | {"method": "fractional"}, 7),
    "wild covariance of rows": t_test("bootstrap", DRAWS | {"method": "wild"}, "n - 1"),
    "wild covariance of clusters": t_test(
        "bootstrap", CLUSTERS | DRAWS | {"method": "wild", "distribution": "mammen"}, 7
    ),
}
"""The calls that take frequencies, each as its `vcov`, its options, and what is expected."""


def combinations(fits, calls):
    """Return the pairs of names, without the wild bootstrap with instruments and the pairs bootstrap with effects."""
    refuses = {"wild": "instruments", "bootstrap": "fixed_effects"}
    return [(fit, call) for fit in fits for call in calls if refuses.get(call.split()[0]) not in fits[fit]]
