"""Results in the tables of maketables, and covariances in marginaleffects."""

import html
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import robustcov as rc
from tests.helpers import ROOT, assert_close, regression
from tests.models.data import DATA, USED

maketables = pytest.importorskip("maketables")
pf = pytest.importorskip("pyfixest")
linearmodels = pytest.importorskip("linearmodels")

PANEL = USED.set_index(["firm", "year"])


def test_the_cells_are_those_of_the_fitters_own_table():
    fits = [pf.feols(formula, DATA, vcov={"CRV1": "state"}) for formula in ("y ~ x", "price ~ x + z | firm + year")]
    options = {"coef_fmt": "b:.4f* (se:.4f) [ci95l:.3f, ci95u:.3f]", "model_stats": ["N"]}
    ours = maketables.ETable([rc.infer(fit, "CR1S") for fit in fits], **options)
    assert ours.df.loc[["coef", "stats"]].equals(maketables.ETable(fits, **options).df.loc[["coef", "stats"]])


@pytest.mark.parametrize(
    ("fit", "outcome", "effects"),
    [
        (lambda: smf.poisson("count ~ x", USED).fit(disp=0), "count", []),
        (lambda: pf.fepois("count ~ x | state", USED), "count", ["state"]),
        (
            lambda: linearmodels.PanelOLS(PANEL.y, PANEL.x, entity_effects=True, time_effects=True).fit(),
            "y",
            ["firm", "year"],
        ),
        (lambda: linearmodels.IV2SLS(USED.y, USED.x, USED.price, USED.z).fit(), "y", []),
        (
            lambda: linearmodels.AbsorbingLS(USED.y, USED.x, absorb=USED[["kind"]].astype("category")).fit(),
            "y",
            ["kind"],
        ),
        (
            lambda: {"a": pf.feols("y ~ x | firm + year", USED), "b": pf.feols("z ~ x | firm", USED)},
            "y, z",
            ["a.year", "firm"],
        ),
    ],
)
def test_the_outcome_and_the_effects_have_their_names(fit, outcome, effects):
    table = maketables.ETable([rc.infer(fit())]).df
    assert (table.columns[0][0], [name for block, name in table.index if block == "fe"]) == (outcome, effects)


def test_the_last_rows_say_how_each_column_was_made():
    fit = smf.ols("y ~ x", DATA).fit()
    clustered = rc.infer(fit, groups="state")
    results = [rc.infer(fit, "HC1"), clustered, rc.infer(fit, groups=["state", "year"])]
    rows = maketables.ETable([*results, clustered.test("x", null=2, alternative="less"), clustered.exp()]).df.loc[
        "stats"
    ]
    assert rows.T.to_numpy().tolist() == [
        ["HC1", "t(355)", "357", "-"],
        ["CR2 by state", "Satterthwaite", "357", "15"],
        ["CR1S by state and year", "t(11)", "357", "15 and 12"],
        ["CR2 by state", "Satterthwaite, one-sided (less), null 2", "357", "15"],
        ["CR2 by state", "Satterthwaite, exponentiated", "357", "15"],
    ]


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_dropped_columns_are_left_out_and_repeated_names_numbered(d):
    dropped = rc.infer(smf.ols("y ~ x + I(2 * x)", USED).fit())
    repeated = rc.infer(rc.Fit(d.coef, d.e), X=pd.DataFrame(d.X, columns=["a", "a", "x"]))
    assert list(maketables.ETable([dropped, repeated]).df.loc["coef"].index) == ["x", "a", "a (2)", "Intercept"]


ODD = ["a<b", "R&D", "l_gdp", "top 1%", "$ an hour $"]


def table_of_odd_names():
    d = regression(120, 6)
    X, states = pd.DataFrame(d.X[:, 1:], columns=ODD), pd.Series(d.g, name="state_id")
    return maketables.ETable([rc.infer(rc.least_squares(X, d.y, fixed_effects=states), X=X, groups=states)])


def test_names_stay_text_in_html_and_word():
    page, document = (table_of_odd_names().make(kind) for kind in ("html", "docx"))
    assert {*ODD, "CR2 by state_id"} <= {html.unescape(text) for text in re.findall(r">([^<>]+)</t[dh]>", page)}
    assert {*ODD, "state_id"} <= {row.cells[0].text for row in document.tables[0].rows}


def test_names_stay_text_in_latex_by_the_manuals_lines(tmp_path):
    lines = re.search(r">>> import re\n(.*?)```", (ROOT / "docs" / "papers.md").read_text("utf-8"), re.DOTALL)[1]
    exec(re.sub(r"(?m)^.{4}", "", lines), {"re": re, "table": (table := table_of_odd_names())})
    latex = table.make("tex")
    assert not [
        name for name in (r"R\&D", r"l\_gdp", r"top 1\%", r"\$ an hour \$", r"by state\_id") if name not in latex
    ]
    packages = ["booktabs", "makecell", "tabularx", "threeparttable"]
    if not shutil.which("pdflatex") or subprocess.run(["kpsewhich", "makecell.sty"], capture_output=True).returncode:
        return  # the escapes have been checked
    preamble = rf"\documentclass{{article}}\usepackage{{{','.join(packages)}}}"
    (tmp_path / "table.tex").write_text(rf"{preamble}\begin{{document}}{latex}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(("model", "outcome"), [(smf.logit, "yes"), (smf.poisson, "count"), (smf.mnlogit, "level")])
def test_average_marginal_effects_are_statsmodels(model, outcome):
    marginaleffects = pytest.importorskip("marginaleffects")
    fit = model(f"{outcome} ~ x + z", USED.reset_index(drop=True)).fit(disp=0, cov_type="HC0")
    found = marginaleffects.avg_slopes(fit, variables="x", vcov=rc.infer(fit, "HC0").vcov)
    assert_close(found["std_error"].to_numpy(), np.ravel(fit.get_margeff().margeff_se[0]), 1e-3)
