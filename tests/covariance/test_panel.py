import numpy as np
import pandas as pd
import pytest

import robustcov as rc
from robustcov_conformance._dense import series
from tests.helpers import assert_close, peak_bytes, regression


def unbalanced(units, periods, share=0.8):
    unit, time = np.divmod(np.arange(units * periods), periods)
    kept = np.random.default_rng(0).permutation(np.flatnonzero((np.arange(len(unit)) * 0.618 % 1 < share) | (time < 3)))
    return regression(len(kept)), unit[kept], time[kept]


@pytest.mark.parametrize("pairwise", [False, True])
def test_more_units_than_periods_in_several_tiles(on, tile, pairwise):
    tile(300)
    d, unit, time = unbalanced(50, 5)
    expected = series.vcov_pcse(d.X, d.we, d.w, groups=unit, time=time, pairwise=pairwise)
    assert_close(on(rc.vcov_pcse, d.X, d.we, unit, time.astype(str), pairwise=pairwise, weights=d.w), expected)


@pytest.mark.parametrize("pairwise", [False, True])
def test_no_matrix_of_all_units(pairwise):
    d, unit, time = unbalanced(8000, 5)
    assert peak_bytes(lambda: rc.vcov_pcse(d.X, d.e, unit, time, pairwise=pairwise)) < 8000**2 * 8 / 3


def test_few_complete_periods_suggest_pairwise():
    d, unit, time = unbalanced(10, 30)
    with pytest.warns(rc.RobustCovWarning, match="only 4 periods have every unit.*pairwise=True"):
        rc.vcov_pcse(d.X, d.e, unit, time)


@pytest.mark.parametrize("convert", [list, np.array, lambda a: pd.Series(a, index=range(9, 0, -1))])
def test_units_that_never_meet(convert):
    d, unit, time = regression(9), convert(["FIN"] * 3 + ["SWE"] * 3 + ["UK"] * 3), [1, 2, 3, 3, 4, 5, 4, 5, 6]
    with pytest.raises(ValueError, match=r"no period has every unit.*pairwise=True"):
        rc.vcov_pcse(d.X, d.e, unit, time)
    with pytest.raises(ValueError, match="the units FIN and UK share no period"):
        rc.vcov_pcse(d.X, d.e, unit, time, pairwise=True)


@pytest.mark.parametrize("function", [rc.vcov_pcse, rc.vcov_panel_hac])
def test_a_repeated_pair_is_located(d, function):
    with pytest.raises(ValueError, match="pair is repeated in rows 2 and 8"):
        function(d.X, d.e, d.unit, np.where(np.arange(d.n) == 8, 0, d.t))


def test_one_period_is_an_error(d):
    with pytest.raises(ValueError, match="only one period"):
        rc.vcov_driscoll_kraay(d.X, d.e, 0 * d.t)
    with pytest.raises(ValueError, match="only one period"):
        rc.vcov_pcse(d.X, d.e, range(d.n), 0 * d.t)


@pytest.mark.parametrize("kernel", ["bartlett", "quadratic-spectral"])
@pytest.mark.parametrize("gap", [0, 2, 10**11])
def test_units_that_enter_and_leave_around_a_gap(kernel, gap):
    d, unit, time = unbalanced(40, 12, share=0.5)
    time = time + 7 * unit
    time = time + gap * (time > 100)
    options = {"kernel": kernel, "lags": 4, "time_step": 1}
    assert_close(
        rc.vcov_panel_hac(d.X, d.e, unit, time, **options), series.vcov_panel_hac(d.X, d.e, unit, time, **options)
    )
    assert_close(
        rc.vcov_driscoll_kraay(d.X, d.e, time, **options), series.vcov_driscoll_kraay(d.X, d.e, time, **options)
    )


def test_all_lags_of_a_truncated_kernel_are_clusters(d):
    with pytest.warns(rc.RobustCovWarning, match="lags exceed the 8 periods.*call vcov_cluster"):
        result = rc.vcov_panel_hac(d.X, d.e, d.unit, d.t, lags=10**6, kernel="truncated", adjust=False)
    assert_close(result, rc.vcov_cluster(d.X, d.e, d.unit, kind="CR0"))


@pytest.mark.parametrize(("periods", "lags"), [(15, 1), (16, 2), (81, 3)])
def test_default_lags(periods, lags):
    d = regression(6 * periods)
    assert_close(rc.vcov_driscoll_kraay(d.X, d.e, d.t), rc.vcov_driscoll_kraay(d.X, d.e, d.t, lags=lags), 0)
