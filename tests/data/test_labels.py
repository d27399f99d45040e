import datetime
import string

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcov as rc
from tests.helpers import assert_close

DAY = np.datetime64("2020-03-01")
ORDERED = {
    "int8": lambda g: (g * 30 - 120).astype("i1"),
    "huge": lambda g: (g - 4) * 2**60,
    "uint64": lambda g: g.astype("u8") + np.uint64(2**64 - 50),
    "python ints": lambda g: [2**70 + int(v) for v in g],
    "floats": lambda g: g / 7,
    "dates": lambda g: DAY + g,
    "date objects": lambda g: [datetime.date(2020, 1, 1 + v) for v in g],
    "zoned": lambda g: pd.Series(DAY + g).dt.tz_localize("Europe/Paris"),
    "periods": lambda g: pd.Series(DAY + g).dt.to_period("D"),
    "nullable": lambda g: pd.Series(g, dtype="Int64"),
    "index": lambda g: pd.Index(g),
    "ordered": lambda g: pd.Categorical.from_codes(g, list("zyxwvutsrq"), ordered=True),
    "numeric categories": lambda g: pd.Series(pd.Categorical(g, categories=range(20, -1, -1))),
    "enum": lambda g: pl.Series(np.array(list("zyxwvutsrq"))[g], dtype=pl.Enum(list("zyxwvutsrq"))),
    "polars dates": lambda g: pl.Series(DAY + g),
    "arrow dates": lambda g: pa.array(DAY + g),
    "arrow ordered": lambda g: pa.chunked_array([pa.DictionaryArray.from_arrays(g, list("zyxwvutsrq"), ordered=True)]),
    "column": lambda g: g[:, None],
    "tuple": lambda g: tuple(g),
    "factor": lambda g: rc.factorize(g),
    "factor with unused levels": lambda g: rc.Factor(2 * g, 40),
}
NAMES = {
    "text": lambda g: [f"firm {v}" for v in g],
    "numpy text": lambda g: g.astype(str),
    "mixed": lambda g: [[1, "a", 2, "b", 3.5, "x", (), "y"][v] if v != 6 else 9 for v in g],
    "pandas text": lambda g: pd.Series(g).astype(str),
    "categorical": lambda g: pd.Categorical.from_codes(g, list("abcdefghijk")),
    "arrow text": lambda g: pa.chunked_array([g[:9].astype(str), g[9:].astype(str)]),
    "arrow dictionary": lambda g: pa.array(g.astype(str)).dictionary_encode(),
    "polars text": lambda g: pl.Series(g).cast(pl.String).cast(pl.Categorical),
}


@pytest.mark.parametrize("kind", ORDERED | NAMES)
def test_labels_of_every_kind_cluster_alike(d, kind):
    assert_close(rc.vcov_cluster(d.X, d.e, (ORDERED | NAMES)[kind](d.g)), rc.vcov_cluster(d.X, d.e, d.g), 1e-13)


@pytest.mark.parametrize("kind", ORDERED)
def test_times_of_every_kind_order_alike(d, kind):
    assert_close(rc.vcov_driscoll_kraay(d.X, d.e, ORDERED[kind](d.g)), rc.vcov_driscoll_kraay(d.X, d.e, d.g), 1e-13)


@pytest.mark.parametrize("kind", NAMES)
def test_text_is_no_time(d, kind):
    with pytest.raises(TypeError, match=r"time is text.*dates or numbers"):
        rc.vcov_driscoll_kraay(d.X, d.e, NAMES[kind](d.g))


@pytest.mark.parametrize(
    "convert",
    [
        lambda a, b: [a, b],
        lambda a, b: np.column_stack([a, b]),
        lambda a, b: list(zip(a, b, strict=True)),
        lambda a, b: pd.DataFrame({"a": a.astype(str), "b": b}),
        lambda a, b: pl.DataFrame({"a": a.astype(str), "b": b}),
        lambda a, b: pa.table({"a": a.astype(str), "b": b}),
        lambda a, b: (pa.array(a), pa.chunked_array([b])),
        lambda a, b: pd.MultiIndex.from_arrays([a, b]),
        lambda a, b: (rc.factorize(a), b.tolist()),
    ],
)
def test_multiway_containers(d, convert):
    expected = rc.vcov_cluster(d.X, d.e, (d.g, d.t), fix=True)
    assert_close(rc.vcov_cluster(d.X, d.e, convert(d.g, d.t), fix=True), expected, 1e-13)


@pytest.mark.parametrize(
    "convert",
    [
        lambda g, gone: np.where(gone, np.nan, g),
        lambda g, gone: np.where(gone, None, g.astype(str)),
        lambda g, gone: [np.nan if out else str(v) for v, out in zip(g, gone, strict=True)],
        lambda g, gone: np.where(gone, np.datetime64("NaT", "D"), DAY + g),
        lambda g, gone: np.ma.masked_array(g, gone),
        lambda g, gone: pd.Series(g, dtype="category").mask(gone),
        lambda g, gone: pa.array(g, mask=gone),
        lambda g, gone: pl.Series(np.where(gone, None, g).tolist()),
    ],
)
def test_a_missing_label_is_located(d, convert):
    with pytest.raises(ValueError, match="groups has a missing or infinite label, first in row 9"):
        rc.vcov_cluster(d.X, d.e, convert(d.g, np.arange(d.n) >= 9))


def test_labels_that_do_not_fit(d):
    with pytest.raises(ValueError, match=r"groups has shape \(47,\) and X has shape \(48, 3\)"):
        rc.vcov_cluster(d.X, d.e, d.g[1:])
    with pytest.raises(ValueError, match="X and groups have different pandas indexes"):
        rc.vcov_cluster(pd.DataFrame(d.X), d.e, pd.Series(d.g)[::-1])
    with pytest.raises(ValueError, match="codes are not integers from 0 to 3"):
        rc.vcov_cluster(d.X, d.e, rc.Factor(d.g, 4))
    with pytest.raises(ValueError, match="2 labellings, and this function takes one"):
        rc.cluster_test(d.X, d.e, d.coef, (d.g, d.t))
    with pytest.raises(ValueError, match="2 labellings"):
        rc.factorize((d.g, d.t))
    with pytest.raises(ValueError, match=r"groups has shape \(\)"):
        rc.vcov_cluster(d.X, d.e, "firm")


def test_factorize_does_not_share_memory():
    labels = np.array([0, 1, 1, 0])
    assert not np.shares_memory(rc.factorize(labels).codes, labels)


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-3, 3), min_size=1))
def test_factorize_ranks_integers(labels):
    levels = sorted(set(labels))
    codes, size = rc.factorize(np.array(labels))
    assert (codes.tolist(), size) == ([levels.index(label) for label in labels], len(levels))


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (lambda g: [int(v) if row % 2 else str(v) for row, v in enumerate(g)], "both 0 and '0'"),
        (lambda g: pd.Series(np.where(g == 3, np.nan, g)).map(str), "the text 'nan'"),
        (lambda g: np.where(g == 3, "<NA>", g.astype(str)), "the text '<NA>'"),
        (lambda g: pl.Series(np.where(np.arange(48) < 9, g / 1, g.astype(str))), r"both '\d.0' and '\d'"),
        (lambda g: pd.Categorical([f"{v} " if row == 0 else f"{v}" for row, v in enumerate(g)]), r"both '\d ' and"),
        (lambda g: np.eye(4, dtype=bool)[g % 4], "one-hot columns"),
        (lambda g: pd.get_dummies(g % 4, drop_first=True), "one-hot columns"),
    ],
)
def test_labels_that_look_like_a_slip(d, convert, message):
    with pytest.warns(rc.RobustCovWarning, match=f"^groups has .*{message}"):
        rc.vcov_cluster(d.X, d.e, convert(d.g), fix=True)


def test_labels_that_only_resemble_a_slip(d):
    rc.vcov_cluster(d.X, d.e, np.array(["NA", "Nan", "01", "10", "1.10", "1.1", "a", "B"])[d.g])
    rc.vcov_cluster(d.X, d.e, list(string.ascii_letters[:48]))
    rc.vcov_cluster(d.X, d.e, [f"id{i}" for i in range(47)] + ["ID3"])
    rc.vcov_cluster(d.X, d.e, (2**24 - 9 + d.g).astype(np.float32))
    rc.meat_cluster(d.X, (d.g % 2, d.t % 2))


def test_over_eight_ways_is_an_error(d):
    with pytest.raises(ValueError, match=r"9 labellings, and the most is 8.*one-hot"):
        rc.vcov_cluster(d.X, d.e, np.eye(9)[d.g])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Ohio", "OHIO", "Iowa", "Utah"], "both 'OHIO' and 'Ohio'"),
        (["01001", "1001", "36061", "48201"], "both '01001' and '1001'"),
        (np.array([1, 2, "01", "02"], object), "both '01' and '1'"),
        ([b"ca", b"CA", b"ny", b"tx"], "both 'CA' and 'ca'"),
        (np.float32(360610001) + np.arange(4, dtype=np.float32) * 32, "ids may have merged"),
        (2.0**53 + 2 * np.arange(4), "ids may have merged"),
    ],
)
@pytest.mark.parametrize("convert", [np.asarray, pd.Series])
def test_labels_that_are_doubled_or_merged(d, labels, message, convert):
    with pytest.warns(rc.RobustCovWarning, match=message):
        rc.vcov_cluster(d.X, d.e, convert(np.asarray(labels)[d.g % 4]))
