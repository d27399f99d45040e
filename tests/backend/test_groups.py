import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from robustcov._backend.groups import Groups
from robustcov._backend.kernels import group_sums, running_sums
from robustcov._backend.rows import Scores
from tests.helpers import assert_close


def test_group_sums_keep_a_small_group_beside_a_huge_one(on):
    codes = np.array([2, 0, 2, 0, 3, 0, 2])
    values = np.where(codes == 0, 1e30, np.arange(7.0))[:, None]
    sums = on(lambda v: group_sums(Scores(v), Groups(codes, 5)), values)
    assert_close(sums[:, 0], [3e30, 0, 8, 4, 0], 1e-15)


@given(st.lists(st.booleans(), max_size=70))
def test_running_sums_restart(starts):
    starts, expected, total = [True, *starts], [], 0
    for value, start in enumerate(starts):
        total = value + total * (not start)
        expected.append(total)
    assert running_sums(np.arange(len(starts))[:, None], np.array(starts)[:, None])[:, 0].tolist() == expected
