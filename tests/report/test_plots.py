"""Where a plot puts its points, and that names stay legible text."""

import io
import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import robustcov as rc
from tests.helpers import assert_close, regression

ODD = ["<script>alert(1)</script>", "$a_$ & $b$", "top 1%"]
D = regression()


@pytest.fixture(autouse=True)
def _without_a_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def result_with(names, d=D, groups=None):
    return rc.infer(rc.Fit(d.coef, d.e), X=pd.DataFrame(d.X, columns=names), groups=groups)


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("names", [ODD, ["rel::-2", "rel::0", "rel::3"]])
def test_a_whole_result_stands_at_0_1_2(names):
    result = result_with(names)
    ax = result.plot()
    assert_close(ax.lines[-1].get_xydata(), np.column_stack([range(3), D.coef]))
    assert_close(np.array(ax.collections[0].get_segments())[:, 1, 1], result.table.ci_upper)
    assert texts(ax.get_xticklabels()) == names
    ax.figure.savefig(io.BytesIO())  # it would fail if the dollar signs were read as mathematics


@pytest.mark.parametrize(
    "name",
    [
        "rel::{}",
        "rel::{}.0:treated",
        "rel::{}:treated::1",
        "C(rel)[T.{}]",
        "C(rel)[{}]:treated",
        "C(rel, Treatment(reference=-1))[T.{}]",
        "C(treated)[T.1]:C(rel, contr.treatment(base=-1))[T.{}.0]",
        "treated:rel[T.{}]",
        "first.C(rel, Treatment(-1))[T.{}]",
    ],
)
def test_numeric_levels_stand_at_their_values(name):
    result = result_with([name.format(level) for level in (3, -2, 0)])
    ax = result.plot(reference=-1, band=True)
    points, reference = ax.lines[1:]
    assert_close(points.get_xydata(), np.column_stack([[3, -2, 0], D.coef]))
    assert (reference.get_xydata().tolist(), reference.get_markerfacecolor()) == ([[-1, 0]], ax.get_facecolor())
    assert (texts(ax.get_xticklabels()), ax.get_xlabel()) == (["−2", "−1", "0", "3"], "rel")
    band, outline = result.simultaneous(rng=0), ax.collections[1].get_paths()[0].vertices
    for level, lower, upper in zip([3, -2, 0, -1], [*band.ci_lower, 0], [*band.ci_upper, 0], strict=True):
        assert set(outline[outline[:, 0] == level, 1]) == {lower, upper}


@pytest.mark.parametrize(
    "names",
    [
        ODD,
        ["a::1", "a::2", "b::3"],
        ["a::1:b::1", "a::1:b::2", "a::2:b::3"],
        ["a::1", "a::1.0", "a::2"],
        [f"bs(x, df=3)[{j}]" for j in range(3)],
        [f"C(t, Sum)[S.{j}]" for j in range(3)],
    ],
)
def test_other_names_make_a_forest_plot(names):
    result = result_with(names)
    ax = result.select(names[::-1]).plot(band=True)
    assert_close(ax.lines[-1].get_xydata(), np.column_stack([D.coef[::-1], range(3)]))
    assert_close(np.array(ax.collections[0].get_segments())[:, 0, 0], result.table.ci_lower[::-1])
    assert (texts(ax.get_yticklabels()), ax.yaxis_inverted()) == (names[::-1], True)
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize("band", [False, True])
def test_forty_long_names_do_not_overlap_or_squeeze_the_plot(band):
    names = [f"The head of the household has {j} or more years of schooling" for j in range(40)]
    ax = result_with(names, regression(200, 40)).plot(band=band)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in (ax.get_yticklabels() if band else ax.get_xticklabels())]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    assert min(min(box.x0, box.y0) for box in boxes) >= 0
    assert min(ax.bbox.size) > 3 * ax.figure.dpi


@pytest.mark.parametrize(
    ("names", "reference", "error", "message"),
    [
        (["rel::0", "rel::1", "x"], -1, ValueError, "first choose that term's coefficients with select"),
        (["rel::0", "rel::1", "rel::2"], 1, ValueError, "the fit estimated rel::1"),
        (["rel::0", "rel::1", "rel::2"], "-1", TypeError, "as a number"),
    ],
)
def test_a_reference_that_does_not_fit(names, reference, error, message):
    with pytest.raises(error, match=message):
        result_with(names).plot(reference=reference)


def test_a_reference_that_was_estimated_and_not_selected():
    with pytest.raises(ValueError, match="the fit estimated rel::1"):
        result_with(["rel::0", "rel::1", "rel::2"]).select(["rel::0", "rel::2"]).plot(reference=1)


def test_a_dropped_level_does_not_widen_the_axis():
    X = pd.DataFrame(np.column_stack([D.X, D.X[:, 0]]), columns=["rel::0", "rel::1", "rel::2", "rel::-1000"])
    with warnings.catch_warnings(action="ignore"):  # of the collinear column
        result = rc.infer(sm.OLS(D.y, X).fit())
    assert result.plot(reference=-1, band=True).get_xlim()[0] > -2


@pytest.mark.filterwarnings("ignore:5 clusters are too few")
def test_an_unbounded_band_runs_off_the_axis():
    X = pd.DataFrame(D.X, columns=["rel::0", "rel::1", "rel::2"])
    ax = rc.infer(rc.Fit(D.coef, D.e), X=X, groups=D.g % 5, method="wild").plot(band=True)
    outline = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert ax.get_ylim() == (outline.min(), outline.max())


@pytest.mark.filterwarnings("ignore:the variance of .* rests on a")
def test_a_cluster_without_which_the_estimate_is_lost_has_no_point():
    X = np.column_stack([D.X, (D.g == 5) * D.X[:, 1]])
    coef, e = rc.least_squares(X, D.y)
    slope, only = rc.cluster_diagnostics(X, e, coef, D.g, contrast=np.eye(4)[2:]).plot()
    assert np.isfinite(slope.lines[1].get_ydata()).all()
    assert np.flatnonzero(np.isnan(only.lines[1].get_ydata())).tolist() == [5]
    assert texts(only.texts) == ["not identified"]


def test_the_estimates_without_each_cluster():
    labels = np.array([f"${letter}_$" for letter in "abcdefgh"])
    result = result_with(ODD, groups=labels[D.g])
    panels = result.diagnostics().plot()
    refits = np.array([np.linalg.lstsq(D.X[D.g != g], D.y[D.g != g])[0] for g in range(8)])
    assert_close([ax.lines[1].get_ydata() for ax in panels], refits.T)
    assert_close([ax.lines[0].get_ydata()[0] for ax in panels], D.coef)
    assert ([ax.get_title("left") for ax in panels], texts(panels[-1].get_xticklabels())) == (ODD, list(labels))
    panels[0].figure.savefig(io.BytesIO())
    own = plt.subplots()[1]
    assert result.select("top").diagnostics().plot(own) is own
    with pytest.raises(ValueError, match="3 coefficients each need a panel, and ax has 1"):
        result.diagnostics().plot(own)


def test_of_many_clusters_the_most_influential_are_named():
    y = np.concatenate([[0.1, -0.1] * 50, [9, -7, 5]])
    found = rc.cluster_diagnostics(np.ones(103), y - y.mean(), [y.mean()], np.arange(103))
    assert texts(found.plot().texts) == ["100", "101", "102"]
