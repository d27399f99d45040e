"""A PyTorch device that computes on the CPU, keeps a GPU's rules, and counts what a GPU would be asked to do.

    python tests/simulated_gpu.py [--limits cuda|mps] [--only REGEX]     # each call beside its budget
    python tests/simulated_gpu.py [--limits cuda|mps] --conformance       # the conformance suite on this device
    import simulated_gpu; x = torch.randn(9, 2).to("gpu"); simulated_gpu.COUNTS

Its tensors are no CPU tensors to robustcov, so they take the device route with nothing patched. Mixing them with CPU
tensors fails, as does `.numpy()`. It says nothing of a real GPU's speed or rounding. The limits are as read in
PyTorch 2.13's source and issues:
  cuda  eigh takes at most 32,000 matrices at once; QR of a batch with over 256 rows runs member by member
  mps   no float64 and no eigh; QR allocates rows x rows
Counts: `ops` are kernel launches at least; `waits` are reads by the host; `moved` is bytes copied between host and
device, and `traffic` bytes that ops read and write, both shown as multiples of the size of X.
"""

import argparse
import collections
import functools
import math
import re
import runpy
import sys
import warnings

import numpy as np
import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("gpu")
aten, GPU = torch.ops.aten, torch.device("gpu", 0)
COUNTS = collections.Counter()
LIMITS = {"name": "cuda"}
_FREE = {"_unsafe_view", "empty", "empty_like", "empty_strided", "lift_fresh", "detach"}
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "_linalg_eigh", "_linalg_svd", "_unique2", "bincount"}
_HOST_INDICES = {"index", "index_put", "index_put_"}


def _bytes(tree):
    """Count a broadcast axis once."""
    tensors = (t for t in tree_leaves(tree) if isinstance(t, torch.Tensor))
    return sum(
        math.prod(n for n, step in zip(t.shape, t.stride(), strict=False) if step) * t.element_size() for t in tensors
    )


def _enforce(name, args, result):
    mps, members = LIMITS["name"] == "mps", 1
    if mps and any(getattr(t, "dtype", None) == torch.float64 for t in tree_leaves(result)):
        raise TypeError(f"{name}: this device has no float64")
    if name in ("_linalg_eigh", "linalg_qr", "geqrf"):
        members, rows = math.prod(args[0].shape[:-2]), args[0].shape[-2]
        if name == "_linalg_eigh" and (mps or members > 32_000):
            raise NotImplementedError(f"eigh of {members} matrices is not available on this device")
        if name != "_linalg_eigh" and mps and members * rows**2 > 2**28:
            raise MemoryError(f"QR of {rows} rows allocates rows x rows on this device")
        members = members if name != "_linalg_eigh" and rows > 256 else 1
    return members


def _run(op, *args, **kwargs):
    name, leaves = op.overloadpacket.__name__, tree_leaves((args, kwargs))
    hosted = [t for t in leaves if isinstance(t, torch.Tensor) and not isinstance(t, DeviceTensor) and t.ndim]
    if hosted and name != "copy_" and name not in _HOST_INDICES:
        raise RuntimeError(f"{name}: expected all tensors on one device, and found gpu:0 and cpu")
    plain_args, plain_kwargs = tree_map(lambda t: t.values_on_cpu if isinstance(t, DeviceTensor) else t, (args, kwargs))
    target = kwargs.get("device")
    if target is not None:
        plain_kwargs["device"] = torch.device("cpu")
    result = op(*plain_args, **plain_kwargs)
    download = args and (not isinstance(args[0], DeviceTensor) if name == "copy_" else target and target.type == "cpu")
    if download:
        COUNTS.update(waits=1, moved=_bytes(result))
        return result
    launches = _enforce(name, plain_args, result)
    if not (op.is_view or name in _FREE):
        read = (
            _bytes(result)
            if name in ("index_select", "gather", "index")
            else 0
            if name.endswith("_like")
            else _bytes(leaves)
        )
        COUNTS.update(ops=launches, waits=name in _WAITING, moved=_bytes(hosted), traffic=read + _bytes(result))
    result = tree_map(lambda t: DeviceTensor(t) if isinstance(t, torch.Tensor) else t, result)
    return (
        return_and_correct_aliasing(op, args, kwargs, result)
        if any(isinstance(t, DeviceTensor) for t in leaves)
        else result
    )


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=GPU, **layout)
        tensor.values_on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))

    def __repr__(self):
        return f"gpu {self.values_on_cpu!r}"

    def tolist(self):
        return self.cpu().tolist()


_library = torch.library.Library("aten", "IMPL")
for _op in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.eye.default,
    aten.eye.m,
    aten.linspace.default,
):
    _library.impl(_op, lambda *args, _op=_op, **kwargs: _run(_op, *args, **kwargs), "PrivateUse1")
_library.impl(
    aten._efficientzerotensor.default, lambda *args, **kwargs: _run(aten.zeros.default, *args, **kwargs), "PrivateUse1"
)
_library.impl(
    aten._copy_from.default, lambda source, to, non_blocking=False: _run(aten.copy_.default, to, source), "PrivateUse1"
)


def _calls(shape, clusters, dtype, device):
    """Yield each call with its budget: ops, waits, moved and traffic."""
    import robustcov as rc

    rng, n, batch = np.random.default_rng(0), shape[-2], len(shape) > 2
    X, y = rng.normal(size=shape), rng.normal(size=shape[:-1])
    X[..., 0] = 1
    fit, labels = rc.least_squares(X, y), torch.asarray(rng.permutation(n) % clusters).to(device)
    X, e, coef = (torch.asarray(a, dtype=dtype).to(device) for a in (X, fit.residuals, fit.coef))
    factor, ids, slope = rc.factorize(labels), labels * 1_000_003, np.eye(shape[-1])[1]
    yield X
    yield "HC1", lambda: rc.vcov_hc(X, e, kind="HC1"), (90, 4, 0.01, 12 if batch else 8)
    yield "HC3", lambda: rc.vcov_hc(X, e), (100, 4, 0.01, 21 if batch else 15)
    yield "clusters, Factor", lambda: rc.vcov_cluster(X, e, factor), (100, 4, 0.01, 14 if batch else 8)
    yield "clusters, raw ids", lambda: rc.vcov_cluster(X, e, ids), (120, 6, 0.01, 14 if batch else 9)
    yield (
        "CR2",
        lambda: rc.vcov_cluster(X, e, factor, kind="CR2"),
        (300, 10, 0.1 if batch else 0.01, 100 if batch else 22),
    )
    yield "Newey-West, 10 lags", lambda: rc.vcov_newey_west(X, e, lags=10), (120, 4, 0.01, 25)
    yield "Newey-West, default", lambda: rc.vcov_newey_west(X, e), (320, 8, 0.1 if batch else 0.01, 65 if batch else 40)
    yield (
        "cluster_test",
        lambda: rc.cluster_test(X, e, coef, factor).p_value,
        (400, 12, 0.2 if batch else 0.01, 150 if batch else 32),
    )
    yield "hc_test", lambda: rc.hc_test(X, e, coef).p_value, (450, 10, 0.1 if batch else 0.01, 170 if batch else 150)
    if not batch:
        wild = functools.partial(rc.wild_bootstrap_test, X, e, coef, factor, contrast=slope, rng=0)
        effects = [torch.asarray(rng.integers(size, size=n)) for size in (20_000, 600)]
        slopes, within = X[:, 1:].contiguous(), rc.least_squares(X[:, 1:].cpu(), e.cpu(), fixed_effects=effects)
        effects, within = tuple(factor.to(device) for factor in effects), within.residuals.to(device)
        yield "HC3, 600 levels", lambda: rc.vcov_hc(slopes, within, fixed_effects=effects), (500, 20, 1, 80)
        yield "wild bootstrap", lambda: wild().ci_upper, (2000, 40, 0.5, 100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--limits", choices=["cuda", "mps"], default="cuda")
    parser.add_argument("--only", default="")
    parser.add_argument("--conformance", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    LIMITS["name"], dtype = args.limits, torch.float32 if args.limits == "mps" else torch.float64
    if args.conformance:
        options = ["--backend", "torch", "--device", "gpu", "--dtype", str(dtype)[6:], "--examples", "0"]
        sys.argv[1:] = [*options, "--only", args.only]
        runpy.run_module("robustcov_conformance", run_name="__main__")
    names, good, total = ("ops", "waits", "moved", "traffic"), 0, 0
    for shape, clusters in [((200_000, 20), 1000), ((10_000, 100, 5), 20)]:
        (X, *calls), (_, *on_cpu) = _calls(shape, clusters, dtype, GPU), _calls(shape, clusters, torch.float64, "cpu")
        for (name, call, budget), (_, reference, _) in zip(calls, on_cpu, strict=False):
            if not re.search(args.only, name):
                continue
            COUNTS.clear()
            try:
                found = call()
                used = [COUNTS[key] / (_bytes(X) if key in names[2:] else 1) for key in names]
                right = reference()
                agrees = found.device == GPU and (found.cpu() - right).abs().max() <= 1e-2 * right.abs().max()
                # Under mps, factorising small matrices on the host is allowed, so only the answer counts.
                over = [a > b and args.limits == "cuda" for a, b in zip(used, budget, strict=False)]
                text = ", ".join(
                    f"{key} {a:.3g}" + f" (OVER {b})" * bad
                    for key, a, b, bad in zip(names, used, budget, over, strict=False)
                )
                text, holds = text + ("" if agrees else ", WRONG"), agrees and not any(over)
            except Exception as error:
                text, holds = f"FAILS: {type(error).__name__}: {str(error)[:100]}", False
            print(f"{'x'.join(map(str, shape)):12} {name:20} {text}", flush=True)
            good, total = good + bool(holds), total + 1
    print(f"{args.limits}: {good} of {total} calls are right and within budget")
    return 0 if total and good == total else 1


if __name__ == "__main__":
    sys.exit(main())
