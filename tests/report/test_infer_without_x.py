"""Every covariance and test of `infer`, on models with only estfun and bread, against the dense formulas."""

import numpy as np
import pytest
import scipy.signal

import robustcov as rc
from robustcov_conformance._dense import inference, linear, long_run, series, space
from tests.helpers import assert_close, assert_fields
from tests.report.fits import COORDS, FREQUENCIES, NAMES, NULL, RESTRICTIONS, TEXT, TIME, TWO_WAYS, D

PSI = scipy.signal.lfilter([1], [1, -0.5], D.X * D.e[:, None], axis=0)
PSI -= PSI.mean(axis=0)
BREAD = linear.bread(D.X) @ (np.eye(3) + np.eye(3, k=1) / 5)  # not symmetric, as for instrumental variables
PANEL = {"groups": D.unit, "time": D.t}


def model(estfun=PSI, **more):
    return rc.models.Model(coef=D.coef, estfun=estfun, bread=BREAD, names=NAMES, **more)


def sandwich(meat):
    return BREAD @ meat @ BREAD.T / D.n


def newey_west(prewhite, lags=None, adjust=False, time=None):
    lags = int(series.bandwidth_newey_west(PSI, prewhite=prewhite, time=time)) if lags is None else lags
    return sandwich(series.meat_hac(PSI, "bartlett", lags + 1, prewhite=prewhite, adjust=adjust, time=time))


def assert_tests(result, vcov, df):
    assert_close(result.vcov, vcov)
    assert_fields(result.table, inference.coef_test(D.coef, vcov, df))
    assert_fields(result.test(TEXT), inference.coef_test(D.coef, vcov, df, RESTRICTIONS, NULL))


CALLS = {
    "HC0": ("hc", {}, sandwich(linear.meat(PSI)), None),
    "HC1, t": ("hc", {"kind": "HC1", "method": "t"}, sandwich(linear.meat(PSI, adjust=True)), 69),
    "CR1": ("cluster", {"groups": D.g}, sandwich(linear.meat_cluster(PSI, D.g, "CR1")), 7),
    "CR0, normal": (
        "cluster",
        {"groups": D.g, "kind": "CR0", "method": "normal"},
        sandwich(linear.meat_cluster(PSI, D.g, "CR0")),
        None,
    ),
    "CR1S": ("cluster", {"groups": D.g, "kind": "CR1S"}, sandwich(linear.meat_cluster(PSI, D.g, "CR1S")), 7),
    "two ways": ("cluster", {"groups": tuple(TWO_WAYS.T)}, sandwich(linear.meat_cluster(PSI, TWO_WAYS, "CR1")), 7),
    "hac": ("hac", {}, sandwich(series.meat_hac(PSI)), None),
    "hac, prewhitened": (
        "hac",
        {"kernel": "parzen", "prewhite": 1},
        sandwich(series.meat_hac(PSI, "parzen", prewhite=1)),
        None,
    ),
    "newey_west prewhitens by default": ("newey_west", {}, newey_west(1), None),
    "newey_west, time": ("newey_west", {"time": TIME}, newey_west(1, time=TIME), None),
    "newey_west, not prewhitened": ("newey_west", {"prewhite": 0}, newey_west(0), None),
    "newey_west, lags": ("newey_west", {"lags": 3}, newey_west(0, 3), None),
    "newey_west, all options": (
        "newey_west",
        {"lags": 3, "prewhite": 2, "adjust": True, "method": "t"},
        newey_west(2, 3, True),
        69,
    ),
    "driscoll_kraay": ("driscoll_kraay", {"time": D.t}, sandwich(series.meat_driscoll_kraay(PSI, D.t)), 11),
    "panel_hac": ("panel_hac", PANEL, sandwich(series.meat_panel_hac(PSI, **PANEL)), None),
    "conley": ("conley", {"coords": COORDS, "cutoff": 150}, sandwich(space.meat_conley(PSI, COORDS, 150)), None),
    "opg": ("opg", {}, np.linalg.inv(PSI.T @ PSI), None),
}


@pytest.mark.parametrize(("vcov", "options", "expected", "df"), CALLS.values(), ids=CALLS)
def test_the_covariance_and_its_tests(vcov, options, expected, df):
    result = rc.infer(model(), vcov, **options)
    assert_tests(result, expected, df)
    assert_fields(result.wald(TEXT), inference.wald_test(D.coef, expected, RESTRICTIONS, NULL, df))


@pytest.mark.parametrize(("options", "terms"), [({}, 6), ({"terms": 11, "time": TIME}, 11)])
def test_the_joint_test_of_cosines_is_hotellings(options, terms):
    result, vcov = rc.infer(model(), "ewc", **options), sandwich(long_run.meat_ewc(PSI, terms, options.get("time")))
    assert_tests(result, vcov, terms)
    expected = inference.wald_test(D.coef, vcov * terms / (terms - 1), RESTRICTIONS, NULL, terms - 1)
    assert_fields(result.wald(TEXT), expected)


def test_fix_clips_the_eigenvalues_of_the_covariance():
    groups = np.column_stack([D.g % 2, D.unit % 2])
    indefinite = sandwich(linear.meat_cluster(PSI, groups, "CR1"))
    assert np.linalg.eigvalsh(indefinite)[0] < 0
    assert_tests(rc.infer(model(), "cluster", groups=groups, fix=True), linear.clip_eigenvalues(indefinite), 1)


@pytest.mark.parametrize(
    ("vcov", "options", "meat", "df"),
    [
        ("hc", {}, lambda psi, _: psi.T @ psi, None),
        ("hc", {"method": "t"}, lambda psi, _: psi.T @ psi, FREQUENCIES.sum() - 3),
        ("cluster", {"groups": D.g}, lambda psi, g: len(psi) * linear.meat_cluster(psi, g, "CR1"), 7),
        ("cluster", {"groups": D.g, "kind": "CR0"}, lambda psi, g: len(psi) * linear.meat_cluster(psi, g, "CR0"), 7),
        ("cluster", {"groups": TWO_WAYS}, lambda psi, g: len(psi) * linear.meat_cluster(psi, g, "CR1"), 7),
    ],
)
def test_frequencies_stand_for_repeated_rows(vcov, options, meat, df):
    # A row of estfun is the sum over its copies, and the bread is scaled by the rows of estfun.
    result = rc.infer(model(PSI * FREQUENCIES[:, None], frequencies=FREQUENCIES), vcov, **options)
    repeated = (np.repeat(a, FREQUENCIES, axis=0) for a in (PSI, options.get("groups", D.g)))
    assert_tests(result, sandwich(meat(*repeated) / D.n), df)


def test_the_outer_product_with_frequencies():
    repeated = np.repeat(PSI, FREQUENCIES, axis=0)
    result = rc.infer(model(PSI * FREQUENCIES[:, None], frequencies=FREQUENCIES), "opg")
    assert_tests(result, np.linalg.inv(repeated.T @ repeated), None)


def test_scores_in_rows_of_frequency_zero_do_not_count():
    rng, groups = np.random.default_rng(0), np.arange(60) % 6
    scores, counts = rng.standard_normal((60, 2)), rng.integers(3, size=60)
    model = rc.models.Model(coef=[1, 2], estfun=scores, bread=60 * np.eye(2), frequencies=counts)
    sums = np.equal.outer(range(6), groups) * (counts > 0) @ scores
    assert_close(rc.infer(model, "CR0", groups=groups).vcov, sums.T @ sums)


@pytest.mark.parametrize("option", [{"omega": np.ones(9)}, {"hat": np.ones(9) / 9}, {"absorbed": 2}])
def test_options_of_a_regression_are_refused(option):
    model = rc.models.Model(coef=[1], estfun=np.arange(9.0)[:, None] - 4, bread=[[1]])
    with pytest.raises(TypeError, match=f"the option {next(iter(option))} needs X and residuals"):
        rc.infer(model, **option)
