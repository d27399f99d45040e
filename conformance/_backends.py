"""The array library under test."""

import contextlib
import dataclasses
import importlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import array_api_compat
import numpy as np

_MODULES = {"strict": "array_api_strict", "jax": "jax.numpy", "dask": "dask.array"}


class Unavailable(RuntimeError):
    """The backend, the device or the type does not exist here."""


@dataclasses.dataclass(frozen=True, eq=False)
class Backend:
    name: str
    xp: Any
    device_name: str | None
    device: Any
    dtype: str

    @property
    def is_dask(self) -> bool:
        return bool(self.xp.__name__ == "dask.array")

    @property
    def is_numpy(self) -> bool:
        return self.xp.__name__ in ("numpy", "array_api_compat.numpy")

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Set what the backend needs for this type and device, and undo it afterwards."""
        with contextlib.ExitStack() as stack:
            if self.xp.__name__ == "jax.numpy":
                jax = importlib.import_module("jax")
                owner = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
                stack.enter_context(owner.enable_x64(self.dtype == "float64"))
            elif self.is_dask:
                stack.enter_context(importlib.import_module("dask").config.set(scheduler="synchronous"))
            elif self.xp.__name__ == "cupy" and self.device is not None:
                stack.enter_context(self.device)
            yield

    def device_description(self) -> str:
        """Return the device as its library names it, with the model where the library knows that."""
        with self.active():
            ones = self.array(np.ones(1))
        device = array_api_compat.device(ones)
        if self.xp.__name__ == "torch" and device.type == "cuda":
            return f"{device} ({self.xp.cuda.get_device_name(device)})"
        if self.xp.__name__ == "cupy":
            return f"cuda:{device.id} ({self.xp.cuda.runtime.getDeviceProperties(device.id)['name'].decode()})"
        model = getattr(device, "device_kind", None) or getattr(getattr(device, "sycl_device", None), "name", None)
        return f"{device} ({model})" if model else str(device)

    def array(self, values: Any, row_axis: int | None = None, chunk_edges: Sequence[float] = ()) -> Any:
        """Copy a NumPy array to the device: floats in the type under test, and integers as int32."""
        values = np.array(values, dtype=self.dtype if values.dtype.kind == "f" else np.int32, order="C")
        if self.is_dask:
            if row_axis is None:
                return self.xp.from_array(values, chunks=-1)
            edges = np.rint(np.array([0, *chunk_edges, 1]) * values.shape[row_axis]).astype(int)
            return self.xp.from_array(values, chunks={row_axis % values.ndim: tuple(np.diff(edges).tolist())})
        if self.device is None or self.xp.__name__ == "cupy":
            return self.xp.asarray(values)
        return self.xp.asarray(values, device=self.device)

    def computed(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Compute lazy fields together, so that they share their tasks."""
        return importlib.import_module("dask").compute(fields)[0] if self.is_dask else fields

    def to_numpy(self, array: Any) -> Any:
        if array_api_compat.is_torch_array(array):
            return array.detach().cpu().numpy()
        if array_api_compat.is_cupy_array(array):
            return array.get()
        if array_api_compat.is_dask_array(array):
            return np.asarray(array.compute())
        try:
            return np.asarray(array)
        except (RuntimeError, TypeError, ValueError):
            return np.from_dlpack(array, device="cpu")


NUMPY = Backend("numpy", np, None, None, "float64")


def _find_device(xp: Any, name: str) -> Any:
    if xp.__name__ == "torch":
        return xp.device(name)
    platform, _, index = name.partition(":")
    if xp.__name__ == "cupy":
        return xp.cuda.Device(int(platform if platform.isdigit() else index or 0))
    if xp.__name__ == "jax.numpy":
        return importlib.import_module("jax").devices(platform)[int(index or 0)]
    devices = ["cpu"] if xp.__name__ in ("numpy", "dask.array") else list(xp.__array_namespace_info__().devices())
    for device in devices:
        if name == str(device) or name in re.findall(r"[\w:]+", str(device)):
            return device
    raise LookupError(f"it has {', '.join(map(str, devices))}")


def _one_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def load(backend: Any, device: str | None = None, dtype: str | None = None) -> list[Backend]:
    """Return the backend once for each floating type: the one asked for, or all that the device has."""
    if dtype not in (None, "float64", "float32"):
        raise Unavailable(f"the type must be float64 or float32; got {dtype!r}")
    name = backend if isinstance(backend, str) else backend.__name__
    try:
        xp = importlib.import_module(_MODULES.get(name, name)) if isinstance(backend, str) else backend
    except Exception as error:
        raise Unavailable(f"the backend {name} cannot be imported: {_one_line(error)}") from None
    description = name if device is None else f"{name} on the device {device}"
    try:
        found = None if device is None else _find_device(xp, device)
    except Exception as error:
        raise Unavailable(f"{description} is not available: {_one_line(error)}") from None

    usable, reason = [], ""
    for each in [dtype] if dtype else ["float64", "float32"]:
        candidate = Backend(name, xp, device, found, each)
        try:
            with candidate.active():
                ones = candidate.array(np.ones(2))
                array_api_compat.array_namespace(ones)
                if candidate.to_numpy(ones).dtype != each:
                    raise TypeError(f"it has no {each}")
            usable.append(candidate)
        except Exception as error:
            reason = _one_line(error)
    if not usable:
        raise Unavailable(f"{description} is not available: {reason}")
    return usable
