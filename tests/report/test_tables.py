"""Names, text hypotheses, frames, HTML and plots."""

import pickle
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import robustcov as rc
from tests.helpers import assert_fields, regression
from tests.models.data import DATA

D = regression()
NAMES = ["C(g)[T.a, b]", "x:z", "x"]
FRAME, COEF, VCOV = pd.DataFrame(D.X, columns=NAMES), pd.Series(D.coef, NAMES), rc.vcov_hc(D.X, D.e)
TESTS = {
    "coef_test": lambda **more: rc.coef_test(COEF, VCOV, **more),
    "hc_test": lambda **more: rc.hc_test(FRAME, D.e, D.coef, **more),
    "cluster_test": lambda **more: rc.cluster_test(pl.from_pandas(FRAME), D.e, D.coef, D.g, **more),
    "hac_test": lambda **more: rc.hac_test(D.X, D.e, COEF, **more),
    "wild": lambda **more: rc.wild_bootstrap_test(FRAME, D.e, D.coef, D.g, **more),
    "simultaneous": lambda **more: rc.simultaneous_test(D.coef, pd.DataFrame(VCOV, NAMES, NAMES), rng=0, **more),
}


@pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
def test_names_travel_and_stand_for_contrasts(test):
    assert list(test().to_frame().index) == NAMES
    assert str(pickle.loads(pickle.dumps(test()))).splitlines()[2].startswith("x:z ")
    written = test(contrast=["x", "2 * x:z - C(g)[T.a, b] = 1", "`x:z` = x"])
    assert_fields(written, test(contrast=[[0, 0, 1], [-1, 2, 0], [0, 1, -1]], null=[0, 1, 0]))
    assert list(written.to_frame().index) == ["x", "-C(g)[T.a, b] + 2*x:z = 1", "x:z - x"]
    assert list(test(contrast=[0, 0.5, 1]).to_frame().index) == ["0.5*x:z + x"]


def test_names_stand_for_restrictions():
    assert_fields(rc.wald_test(COEF, VCOV, FRAME.columns[1:]), rc.wald_test(D.coef, VCOV, np.eye(3)[1:]))


@pytest.mark.parametrize(
    ("coef", "options", "message"),
    [
        (D.coef, {"contrast": "x"}, "have no names"),
        (COEF, {"contrast": "y"}, "there is no coefficient 'y'"),
        (COEF, {"contrast": "x * x = 1"}, "no linear equation"),
        (COEF, {"contrast": "x = 1", "null": 2}, "pass one of them"),
        (COEF.set_axis(list("aab")), {"contrast": "a"}, "several coefficients"),
    ],
)
def test_bad_text(coef, options, message):
    with pytest.raises(ValueError, match=message):
        rc.coef_test(coef, VCOV, **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"needs pandas.*robustcov\[report\]"):
        rc.coef_test(D.coef, np.eye(3)).to_frame()


def test_a_batch_is_one_frame():
    coef = np.arange(12.0).reshape(2, 2, 3)
    frame = rc.coef_test(coef, VCOV).to_frame(["a", "b", "c"])
    assert (list(frame.columns), frame.estimate[1, 0, "c"], len(frame)) == (list(rc.CoefTable._fields), 8, 12)


def test_a_p_value_of_zero_is_under_one_over_the_draws():
    table = rc.wild_bootstrap_test(D.X, D.e, D.coef, null=50, draws=200, rng=0)
    assert (table.p_value == 0).all()
    assert str(table).count(" <0.005 ") == table._repr_html_().count(">&lt;0.005<") == 3


def test_the_heading_and_the_exports():
    result = rc.infer(smf.ols("y ~ x + C(kind)", DATA).fit(), "cluster", groups="state")
    assert (
        str(result).splitlines()[0]
        == "CR2 errors, clustered by state; Satterthwaite tests; n = 357, G = 15, 3 rows left out"
    )
    assert "std\\_error" in result.to_frame().to_latex(escape=True)
    assert "| C(kind)[T.b] |" in result.to_frame().to_markdown()


ODD = ["<script>alert(1)</script>", "$a_$ & $b$", "x"]


def test_in_html_a_name_stays_text():
    page = ElementTree.fromstring(rc.infer(rc.Fit(D.coef, D.e), X=FRAME.set_axis(ODD, axis=1))._repr_html_())
    assert [row[0].text for row in page.find("table/tbody")] == ODD
    assert "mathjax_ignore" in page.get("class")
