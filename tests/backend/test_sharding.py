"""JAX arrays whose rows are spread over devices. Their number is fixed at start-up, so this runs as a script."""

import os
import subprocess
import sys

import numpy as np
import pytest

import robustcov as rc

jax = pytest.importorskip("jax")


@pytest.mark.jax
@pytest.mark.parametrize("axes", ["Explicit", "Auto"])
def test_rows_sharded_over_four_devices(axes):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    done = subprocess.run([sys.executable, __file__, axes], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def check(axes):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(getattr(jax.sharding.AxisType, axes),))
    rng, n = np.random.default_rng(0), 6004
    X, groups = np.column_stack([np.ones(n), rng.standard_normal((n, 2))]).astype("f4"), np.arange(n) % 7
    e = rc.least_squares(X, rng.standard_normal(n).astype("f4")).residuals
    sharded = [jax.device_put(a, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))) for a in (X, e, groups)]
    traced = [*sharded[:2], rc.factorize(sharded[2])]
    without_gathering = [
        lambda X, e, _: rc.vcov_hc(X, e),
        lambda X, e, groups: rc.vcov_cluster(X, e, groups),
        lambda X, e, _: rc.least_squares(X, e + X[:, 1]).residuals,
    ]
    others = [lambda X, e, _: rc.vcov_newey_west(X, e, lags=3), lambda X, e, g: rc.vcov_cluster(X, e, g, kind="CR2")]
    for call in without_gathering + others:
        expected, compiled = call(X, e, groups), jax.jit(call).lower(*traced).compile()
        for found in (call(*sharded), compiled(*traced)):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())
        assert call in others or "all-gather" not in compiled.as_text()


if __name__ == "__main__":
    check(sys.argv[1])
