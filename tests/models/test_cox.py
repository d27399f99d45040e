import numpy as np
import pytest

import robustcov as rc
from robustcov._backend import tiling
from robustcov_conformance._dense import models as dense
from tests.helpers import assert_close, peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore:the coefficients are not a solution")
RNG = np.random.default_rng(0)
X, TIME, EVENT = RNG.standard_normal((120, 2)), RNG.integers(5, 40, 120), RNG.random(120) < 0.7
ENTRY = TIME - RNG.integers(1, 20, 120)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("rows", [3, 1000])
def test_delayed_entry_across_blocks_and_strata(on, monkeypatch, ties, rows):
    monkeypatch.setattr(tiling, "SIZES", tiling.tiny(rows if on.name == "numpy" else 20 * rows))
    options = {"ties": ties, "strata": np.arange(120) % 3, "entry": ENTRY * 1.0}
    got = on(rc.models.coxph, X, TIME * 1.0, EVENT * 1.0, [0.3, -0.2], **options)
    expected = dense.coxph(X, TIME, EVENT, [0.3, -0.2], **options)
    assert_close(got.bread, expected["bread"])
    np.testing.assert_allclose(got.estfun, expected["estfun"], atol=1e-12)


def test_splitting_a_subjects_time_changes_nothing():
    whole, middle = rc.models.coxph(X, TIME, EVENT, [0.3, -0.2]), TIME - 3
    split = rc.models.coxph(
        np.vstack([X, X]), [*middle, *TIME], [*0 * EVENT, *EVENT], [0.3, -0.2], entry=[-np.inf] * 120 + [*middle]
    )
    assert_close(split.bread / 240, whole.bread / 120)
    np.testing.assert_allclose(split.estfun[:120] + split.estfun[120:], whole.estfun, atol=1e-12)


def test_entries_and_times_do_not_pass_through_float32():
    got = rc.models.coxph(X.astype("f4"), TIME + 10**9, EVENT, [0.3, -0.2], entry=ENTRY + 10**9)
    assert got.bread.dtype == np.float32
    assert_close(got.bread, dense.coxph(X, TIME, EVENT, [0.3, -0.2], entry=ENTRY)["bread"], 1e-5)


@pytest.mark.parametrize(
    ("bad", "message"), [(TIME[4], "entry must be before time, and row 4"), (np.nan, "entry has a NaN")]
)
def test_a_bad_entry(bad, message):
    with pytest.raises(ValueError, match=message):
        rc.models.coxph(X, TIME, EVENT, [0, 0], entry=np.where(np.arange(120) == 4, bad, ENTRY))


def test_risks_that_cancel_warn():
    with pytest.warns(rc.RobustCovWarning, match="rows that enter late have far larger risks"):
        rc.models.coxph(X.astype("f4"), TIME, EVENT, [0, 0], entry=ENTRY, offset=np.where(ENTRY > 25, 11, 0))


def test_memory_stays_under_twice_the_data():
    rng = np.random.default_rng(1)
    wide, time = rng.standard_normal((400_000, 20)), rng.random(400_000)
    assert peak_bytes(lambda: rc.models.coxph(wide, time, time < 2, np.zeros(20))) < 2 * wide.nbytes
