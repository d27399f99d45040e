"""Hypotheses as text."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import robustcov as rc
from robustcov._data.equations import DEEPEST_NESTING, MOST_CHARACTERS, Names, read_equations
from robustcov._data.names import from_text

NAMES = ["Intercept", "x", "x2", "C(k)[T.b]", "C(k)[T.c]", "x:z", "I(x ** 2)", "np.log(w)", "e"]
FIT = sm.OLS(np.arange(20.0), pd.DataFrame(np.random.default_rng(0).standard_normal((20, 9)), columns=NAMES)).fit()


def read(text, names=NAMES):
    return read_equations("hypotheses", text, Names(names))


def number(rng):
    return str(rng.choice(["2", "0.5", "1e-05", ".25", "1E+2", "17"]))


def linear_text(rng, depth=0):
    space, rule = " " * rng.integers(2), rng.integers(8) if depth < 4 else 0
    if rule < 2:
        return str(rng.choice(NAMES))
    inner = linear_text(rng, depth + 1)
    return [
        f"{inner}{space}{rng.choice(['+', '-'])}{space}{linear_text(rng, depth + 1)}",
        f"{inner}{space}{rng.choice(['+', '-'])}{space}{number(rng)}",
        f"{number(rng)}{space}*{space}({inner})",
        f"({inner}){space}{rng.choice(['*', '/'])}{space}{number(rng)}",
        f"(-{space}({space}{inner}))",
        f"{number(rng)}*{inner}",
    ][rule - 2]


def equation_text(rng):
    last = [[], [number(rng)], ["-" + number(rng)]][rng.integers(3)]
    return " = ".join([*(linear_text(rng) for _ in range(rng.integers(1, 4))), *last])


def statsmodels_reading(text):
    constraint = FIT.t_test(text, cov_p=np.eye(9))
    matrix = np.column_stack([np.ravel(effect_at(text, coef)) for coef in np.eye(9)])
    with np.errstate(all="ignore"):
        return matrix, np.ravel(constraint.effect - constraint.tvalue * constraint.sd)


def effect_at(text, coef):
    return sm.regression.linear_model.OLSResults(FIT.model, coef, np.eye(9)).t_test(text).effect


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_random_equations_are_read_as_statsmodels_reads_them():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(150):
        text = ", ".join(equation_text(rng) for _ in range(rng.integers(1, 3)))
        try:
            expected = statsmodels_reading(text)
        except Exception:
            with pytest.raises(ValueError, match="has no coefficient"):  # its terms cancel
                read(text)
            continue
        for found, own in zip(read(text), expected, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-7, atol=1e-9 * np.abs(expected[0]).max(), err_msg=text)
        compared += 1
    assert compared > 120


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damaged_text_is_refused_or_read_as_statsmodels_reads_it():
    rng, compared, refused = np.random.default_rng(1), 0, 0
    for _ in range(300):
        text = equation_text(rng)
        at = rng.integers(len(text))
        text = text[:at] + rng.choice([*"+-*/=(),` 1.e", ""]) + text[at + rng.integers(2) :]
        try:
            found = read(text)
        except ValueError:
            refused += 1
            continue
        try:
            expected = statsmodels_reading(text)
        except Exception:
            continue  # it knows neither == nor names with other spacing
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-9, atol=1e-12, err_msg=text)
        compared += 1
    assert compared > 40
    assert refused > 100


@pytest.mark.parametrize(
    ("text", "names", "matrix", "values"),
    [
        ("x = z = 0", ["x", "z"], [[1, -1], [0, 1]], [0, 0]),
        ("x == -1.", ["x", "z"], [[1, 0]], [-1]),
        ("`a + b` - a = 1e-05", ["a", "a + b"], [[-1, 1]], [1e-5]),
        ("`1` = 2*`0`", ["0", "1"], [[-2, 1]], [0]),
        ("C(k) = 1", ["C(k)[T.b]", "x", "C(k)[T.c]"], [[1, 0, 0], [0, 0, 1]], [1, 1]),
        ("I(x**2) / 4", ["I(x ** 2)"], [[0.25]], [0]),
    ],
)
def test_readings(text, names, matrix, values):
    found = read(text, names)
    assert (found[0].tolist(), found[1].tolist()) == (matrix, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * x2", "pass a function"),
        ("x / 0", "divides by zero"),
        ("2x", r"write a product with \*"),
        ("x = ", "it ends where"),
        ("x = 1e999", "overflows"),
        ("print(x)", "no coefficient 'print"),
        ("(" * (DEEPEST_NESTING + 1) + "x" + ")" * (DEEPEST_NESTING + 1), "nested more than 50 deep"),
        ("-" * 5000 + "x", "nested more than 50 deep"),
        ("x+" * (MOST_CHARACTERS // 2) + "x", "the limit is 100,000"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        rc.infer(FIT).test(text)


def test_text_at_the_limits_is_read():
    assert read("(" * DEEPEST_NESTING + "x" + ")" * DEEPEST_NESTING)[0][0, 1] == 1
    assert read("x+" * (MOST_CHARACTERS // 2 - 1) + "x")[0][0, 1] == MOST_CHARACTERS // 2


@pytest.mark.parametrize(
    ("names", "term", "columns"),
    [
        (["Intercept", "size[T.large]", "size[T.[2000+] huge]", "size[T.large]:x"], "size", [1, 2]),
        (["k::IBM: computers", "k::GM", "k::a:b", "k::GM:x", "k::IBM: computers:x"], "k", [0, 1, 2]),
        (["k::IBM: computers", "k::GM", "k::a:b", "k::GM:x", "k::IBM: computers:x"], "k:x", [3, 4]),
        (["t::10:30", "t::11:30", "x"], "t", [0, 1]),
        (["x", "C(c, Poly).Linear", "C(c, Poly).Quadratic", "C(c, Poly)^4"], "C(c, Poly)", [1, 2, 3]),
        (["x", "x:C(c)[T.a]", "x:C(c)[T.b]"], "C(c):x", [1, 2]),
    ],
)
def test_a_term_has_all_its_levels_whatever_their_labels(names, term, columns):
    assert from_text("hypotheses", term, names).matrix.tolist() == np.eye(len(names))[columns].tolist()


def test_a_term_has_only_its_estimated_columns():
    assert from_text("hypotheses", "g", ["g[a]", "g[b]", "x"], [0, 2]).matrix.tolist() == [[1, 0, 0]]


def test_equations_in_parentheses():
    found = from_text("hypotheses", "(a = 1), ((a + b) * 2 = 3, b)", ["a", "b"])
    assert (found.matrix.tolist(), found.values.tolist()) == ([[1, 0], [2, 2], [0, 1]], [1, 3, 0])


def test_a_side_that_is_a_number_and_a_name():
    with pytest.warns(rc.RobustCovWarning, match="read with the number 2020"):
        from_text("hypotheses", "2020 = z", ["2020", "z"])
    assert from_text("hypotheses", "z = 0, `1` = 1", ["0", "1", "z"]).values.tolist() == [0, 1]
