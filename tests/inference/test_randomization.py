import itertools

import numpy as np
import pandas as pd
import pytest

import robustcov as rc
from robustcov_conformance import _dense as dense
from tests.helpers import assert_close, assert_fields


def reform(clusters=10, treated=(1, 4), periods=6, seed=0):
    """A difference in differences, as the arguments of the test."""
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(clusters * periods), periods)
    exposure = 1.0 * (t >= periods // 2)
    X = np.column_stack([np.isin(g, treated) * exposure, rng.standard_normal(len(g))])
    effects = np.column_stack([g, t])
    coef, e = rc.least_squares(X, X[:, 0] + rng.standard_normal(len(g)), fixed_effects=effects)
    fit = {"X": X, "residuals": e, "coef": coef, "fixed_effects": effects}
    return fit | {"treatment": 0, "groups": g, "exposure": exposure}


@pytest.mark.parametrize("options", [{}, {"null": 0.7, "level": 0.8}, {"draws": 39, "rng": 2}])
@pytest.mark.parametrize("periods", [6, 40])  # in long data, each cluster's rows are replaced by a few
def test_it_equals_refits_of_every_assignment(on, options, periods):
    given = reform(periods=periods) | options
    assert_fields(on(rc.randomization_test, **given), dense.expected("randomization_test", given))


def test_blocks_keep_their_counts():
    given = reform(12, (0, 1, 7)) | {"blocks": np.arange(72) // 36}
    table = rc.randomization_test(**given)
    assert_fields(table, dense.expected("randomization_test", given))
    assert_close(table.p_value * 90, (table.p_value * 90).round())


def test_p_values_are_uniform_over_the_assignments():
    """A batch has all 21 ways to treat two of seven clusters, with the same outcome."""
    g, y = np.arange(21) // 3, np.random.default_rng(1).standard_normal(21)
    X = np.array([np.column_stack([np.ones(21), np.isin(g, pair)]) for pair in itertools.combinations(range(7), 2)])
    coef, e = rc.least_squares(X, y)
    assert_close(np.sort(rc.randomization_test(X, e, coef, 1, g).p_value[:, 0]), np.arange(1, 22) / 21)


def test_batch_members_may_treat_different_numbers():
    members = [reform(), reform(treated=(0, 2, 5), seed=1)]
    batch = members[0] | {name: np.stack([m[name] for m in members]) for name in ("X", "residuals", "coef")}
    table = rc.randomization_test(**batch)
    for j, member in enumerate(members):
        assert_fields(rc.CoefTable(*[field[j] for field in table]), dense.expected("randomization_test", member))


def test_the_treatment_may_be_named():
    given = reform()
    table = rc.randomization_test(**given | {"X": pd.DataFrame(given["X"], columns=["law", "x"]), "treatment": "law"})
    assert_fields(table, rc.randomization_test(**given))
    assert "law" in str(table)


def test_too_few_assignments_give_an_infinite_interval():
    with pytest.warns(rc.RobustCovWarning, match="too few for the level 0.95"):
        table = rc.randomization_test(**reform(6))
    assert (table.ci_lower[0], table.ci_upper[0]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposure": None}, "assignment, 0 or 1, times each row's exposure"),
        ({"treatment": 1}, "column 1 of X, must be a cluster's assignment"),
        ({"treatment": 2}, "X has 2 columns"),
        ({"treatment": "law"}, "has no names"),
        ({"blocks": np.arange(60) % 2}, "blocks varies within the cluster"),
        ({"blocks": np.where(np.arange(60) < 30, "north", "south")}, "block .?south.? .*no choice"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rc.randomization_test(**reform() | change)


def test_a_missing_exposure_is_named():
    given = reform()
    given["exposure"][20] = np.nan
    with pytest.raises(ValueError, match=r"exposure.*row 20"):
        rc.randomization_test(**given)


def test_one_treated_cluster_needs_no_warning():
    given = reform(24, (3,))
    assert_fields(rc.randomization_test(**given), dense.expected("randomization_test", given))


def test_an_estimate_that_equals_the_null_ties_with_every_draw():
    X = np.column_stack([np.ones(8), np.arange(8) < 4])
    coef, e = rc.least_squares(X, [1, 1, 0, 0, 1, 1, 0, 0.0])
    coef[1] = 1e-16
    assert rc.randomization_test(X, e, coef, 1).p_value == 1
    assert rc.wild_bootstrap_test(X, e, coef).p_value[1] == rc.stepdown_test(X, e, coef).p_value[1] == 1
    assert rc.wild_wald_test(X, e, coef, None, np.eye(2), null=[coef[0], 0]).p_value == 1
