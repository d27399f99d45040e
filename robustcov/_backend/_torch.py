"""PyTorch: factorisations that report failure without a wait, and index_add for sums by group.

On the CPU, its small products are slow and its row blocks cannot run side by side. So the long sums over large, plain
tensors go to NumPy's kernels, which share their memory.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from . import threads, tiling
from ._numpy import NUMPY
from .arrays import Array, compiling, eye, zeros
from .factorisations import nan_unless
from .groups import Groups
from .libraries import is_torch
from .ops import add
from .passes import cache_block_rows
from .rows import Scores
from .standard import Kernels

T = TypeVar("T")


def _torch() -> Any:
    return sys.modules["torch"]


def _without_autocast(like: Array) -> Any:
    torch, kind = _torch(), "meta" if like is None else like.device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else contextlib.nullcontext()


def _rounds_products(like: Array) -> bool:
    probe = eye(64, like) * (1 + 2**-20)  # large enough for the fast kernels, with a bit that they drop
    return bool((probe @ probe)[0, 0] == 1)


def _as_numpy(arrays: Sequence[Any]) -> list[Any]:
    return [a.numpy() if is_torch(a) else a for a in arrays]


def _by_numpy(kernel: Callable[..., Any], *arguments: Any) -> Any:
    with threads.at_most(_torch().get_num_threads()):
        found = kernel(*arguments)
    parts = [_torch().from_numpy(np.asarray(part)) for part in (found if isinstance(found, tuple) else [found])]
    return tuple(parts) if isinstance(found, tuple) else parts[0]


class TorchKernels(Kernels):
    adds_groups_in_sequence = True

    def run(self, like: Array, function: Callable[..., T], args: Any, kwargs: Any) -> T:
        with _without_autocast(like):
            return function(*args, **kwargs) if compiling() else super().run(like, function, args, kwargs)

    def reduced_precision(self, like: Array) -> str | None:
        backends = _torch().backends
        if like.device.type == "cpu":
            # Most processors ignore the setting, so see whether this one does.
            is_reduced = getattr(getattr(backends.mkldnn, "matmul", None), "fp32_precision", "") in ("tf32", "bf16")
            is_reduced = is_reduced and _rounds_products(like)
        elif like.device.type == "mps":
            is_reduced = False
        else:
            matmul = backends.cuda.matmul
            is_reduced = matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
        return 'call torch.set_float32_matmul_precision("highest") first' if is_reduced else None

    def check_input(self, x: Array, name: str) -> None:
        if x.layout != _torch().strided:
            raise TypeError(f"{name} is a sparse tensor: convert it with .to_dense()")

    def copy_of(self, x: Array) -> Array:
        return x.clone()

    def has_values(self, x: Array) -> bool:
        return not (compiling() or x.is_meta or _torch()._C._functorch.is_functorch_wrapped_tensor(x))

    def is_on_host(self, x: Array) -> bool:
        return bool(x.device.type == "cpu")

    def read(self, x: Array) -> Any:
        if not self.has_values(x):
            return None
        try:
            return x.detach().cpu().numpy()
        except RuntimeError:  # a fake tensor, or inside a torch.func transform
            return None

    def on_host(self, arrays: Sequence[Array], function: Callable[..., Any], shape: tuple[int, ...]) -> Array:
        if compiling():
            return _torch().compiler.disable(self.on_host)(arrays, function, shape)
        return zeros(shape, arrays[0]) if arrays[0].is_meta else super().on_host(arrays, function, shape)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def may_carry_gradient(self, x: Array) -> bool:
        dual = _torch().autograd.forward_ad.unpack_dual
        return x.requires_grad or not self.has_values(x) or dual(x).tangent is not None

    def autodiff(self, like: Array) -> Any:
        return _torch().func

    def guarding_parameters(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        torch = _torch()

        def checked(_: Any, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            if getattr(function, "__name__", "") in ("__set__", "copy_") and isinstance(args[0], torch.nn.Parameter):
                raise TypeError(
                    "the function writes to a module's parameters, as vector_to_parameters does, which cannot be "
                    "differentiated: pass dict(module.named_parameters()) as params, and use torch.func.functional_call"
                )
            return function(*args, **(kwargs or {}))

        if compiling():
            return contextlib.nullcontext()
        return type("Guard", (torch.overrides.TorchFunctionMode,), {"__torch_function__": checked})()

    def block_rows(self, arrays: Sequence[Array], width: int) -> int:
        # The backward pass of each slice fills a whole array, so tensors that record gradients go at once.
        if compiling() or any(a.device.type != "cpu" or a.requires_grad for a in arrays if a is not None):
            return super().block_rows(arrays, width)
        return cache_block_rows(tiling.SIZES.shared_cache_elements, width)

    def _suits_numpy(self, arrays: Sequence[Any]) -> bool:
        """Whether the first is large and thin, and all are plain tensors in the host's memory."""
        if (
            compiling()
            or arrays[0].numel() < tiling.SIZES.threaded_elements
            or arrays[0].shape[-1] > tiling.THIN_COLUMNS
        ):
            return False
        tensors = list(filter(is_torch, arrays))
        if not all(type(a) is _torch().Tensor and self.is_on_host(a) for a in tensors):
            return False
        # Inside a transform of torch.func even a plain tensor cannot be read.
        return not any(self.may_carry_gradient(a) or self.read(a) is None for a in tensors)

    def reduce_rows(
        self,
        tall: Sequence[Array],
        function: Callable[..., Any],
        small: Sequence[Array] = (),
        combine: Callable[[Any, Any], Any] = add,
    ) -> Any:
        if self._suits_numpy([*tall, *small]):
            return _by_numpy(NUMPY.reduce_rows, _as_numpy(tall), function, _as_numpy(small), combine)
        return super().reduce_rows(tall, function, small, combine)

    def tall_triangular_factor(self, x: Array, scale: Array = None) -> Array:
        if self._suits_numpy([x, scale]):
            return _by_numpy(NUMPY.tall_triangular_factor, *_as_numpy([x, scale]))
        return super().tall_triangular_factor(x, scale)

    def group_sums(self, scores: Scores, groups: Groups) -> Array:
        if self._suits_numpy([*scores, groups.codes]):
            (codes,) = _as_numpy([groups.codes])
            return _by_numpy(NUMPY.group_sums, Scores(*_as_numpy(scores)), groups._replace(codes=codes))
        return super().group_sums(scores, groups)

    def sum_rows(self, a: Array) -> Array:
        return a.sum(-2)  # PyTorch adds in a tree

    def gram(self, a: Array, b: Array = None) -> Array:
        if b is not None and b.shape[-1] == 1 < a.shape[-1]:
            return super().gram(b, a).mT  # a row times a matrix takes half the time of its transpose
        return super().gram(a, b)

    def squared_norms(self, a: Array) -> Array:
        if self.may_carry_gradient(a) or a.shape[-1] > tiling.SIZES.piece_rows:
            return super().squared_norms(a)
        return _torch().linalg.vector_norm(a, dim=-1) ** 2  # it needs no temporary

    def band_product(self, rows: Array, band: Array) -> Array:
        piece, length = band.shape[-2:]
        return (band @ rows.unfold(-2, length, piece).mT).flatten(-3, -2)  # the windows are a view

    def cholesky(self, a: Array) -> Array:
        lower, failure = _torch().linalg.cholesky_ex(a)
        return nan_unless(failure == 0, lower.mT)

    def not_definite(self, a: Array) -> Array:
        lower, failure = _torch().linalg.cholesky_ex(a.detach())
        return (failure != 0) | lower[..., -1, -1].isnan()

    def inverse(self, a: Array) -> Array:
        result, failure = _torch().linalg.inv_ex(a)
        return nan_unless(failure == 0, result)

    def inverse_root(self, a: Array) -> Array:
        lower, failure = _torch().linalg.cholesky_ex(a)
        return nan_unless(failure == 0, _torch().linalg.inv_ex(lower.mT)[0])

    def _qr(self, a: Array) -> Array:
        return _torch().linalg.qr(a, mode="r")[1]

    def _code_on_device(self, keys: Sequence[Array]) -> Groups:
        if len(keys) > 1 or not self.has_values(keys[0]):
            return super()._code_on_device(keys)
        levels, codes = _torch().unique(keys[0], sorted=True, return_inverse=True)
        return Groups(codes, levels.shape[0])

    def _sum_by_code(self, values: Array, codes: Array, size: int) -> Array:
        return zeros((*values.shape[:-2], size, values.shape[-1]), values).index_add(-2, codes, values)


TORCH = TorchKernels()
