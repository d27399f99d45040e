"""The arguments of one call, coerced to one backend and type, and checked for shape."""

from typing import Any

from . import backend
from .backend import Array, ArrayLike, is_array, is_dask, is_numpy, namespace
from .convert import is_floating, is_frame, is_pandas, is_polars, to_array

_AXES = {
    "X": "nk",
    "estfun": "nk",
    "jacobian": "nk",
    "coef": "k",
    "params": "k",
    "vcov": "kk",
    "bread": "kk",
    "meat": "kk",
    "hessian": "kk",
    "points": "",
}
"""The trailing axes of each argument. Any other has the one axis n."""

_OPTIONAL = ("weights", "hat", "omega", "offset")
_NOUNS = {"n": "rows", "k": "coefficients", "q": "contrasts", "l": "lags"}

TAKES_DASK = (
    "least_squares, estfun, bread, bread_from_hessian, hat_values, sandwich, standard_errors, meat, vcov_opg, "
    "meat_hc, vcov_hc, meat_cluster, vcov_cluster (CR0, CR1, CR1S), kernel_weights, meat_hac, vcov_hac, "
    "vcov_newey_west and variance_of_mean (with a fixed bandwidth and no prewhitening), "
    "meat_driscoll_kraay, vcov_driscoll_kraay, coef_test and wald_test"
)


def refuse_dask(what: str) -> TypeError:
    return TypeError(
        f"{what} cannot work on Dask arrays without gathering their rows in one place: call .compute() "
        f"on them first. These take Dask arrays: {TAKES_DASK}"
    )


class Arguments:
    """The arrays of one call, by name. The first decides the backend's device and the error messages."""

    def __init__(self, *, dask: bool = False, **given: ArrayLike) -> None:
        given = {name: v for name, v in given.items() if v is not None or name not in _OPTIONAL}
        self.arrays: dict[str, Array] = {}
        self.axes: dict[str, str] = {}
        self.sizes: dict[str, tuple[int, str]] = {}
        self.names: dict[str, tuple[Any, str]] = {}
        self.batch: tuple[int, ...] = ()
        self.kept: Any = None  # the rows that remain, in a part of a call (see `presence`)

        arrays = {name: self._required(name, value) for name, value in given.items()}
        native = [name for name, value in given.items() if is_array(value)]
        self._leader = native[0] if native else next(iter(arrays))
        self.like = arrays[self._leader]
        self.xp = namespace(self.like)
        for name in native[1:]:
            self._check_backend(name, arrays[name])
        if not dask:
            self.refuse_dask("this function")
        # Frames vote on the type only under NumPy, and lists never do.
        voters = [n for n, v in given.items() if n in native or (is_numpy(self.like) and hasattr(v, "to_numpy"))]
        self.dtype = self._floating_type([arrays[n] for n in voters], next(iter(given)) in voters)
        self.like = self._cast(self.like)
        for name, array in arrays.items():
            array = self.like if name == self._leader else self._cast(array)
            self._add(name, given[name], array, _AXES.get(name, "n"))
        self.eps = float(self.xp.finfo(self.dtype).eps)

    def __getitem__(self, name: str) -> Array:
        """Return an argument's array, or None for an optional one that was not given."""
        return self.arrays.get(name)

    @property
    def n(self) -> int:
        return self.sizes["n"][0] if self.kept is None else len(self.kept)

    @property
    def k(self) -> int:
        return self.sizes["k"][0]

    def given_row(self, row: int) -> int:
        """Return the caller's number for a row."""
        return int(row if self.kept is None else self.kept[row])

    def refuse_dask(self, what: str) -> None:
        if is_dask(self.like):
            raise refuse_dask(what)

    def convert(self, name: str, value: ArrayLike) -> Array:
        """Convert a small argument, such as a contrast. It may come from the host, and takes the data's type."""
        if isinstance(value, (int, float)):
            return self.scalar(value)
        array = self._required(name, value)
        if not is_numpy(array) and is_array(value):
            self._check_backend(name, array)
        return self._cast(array)

    def setting(self, name: str, value: ArrayLike, axes: str = "") -> Array:
        """Convert a small argument, and add it to the call."""
        return self._add(name, value, self.convert(name, value), axes)

    def limit(self, name: str, value: ArrayLike) -> Array:
        """Add a setting with one number, or one for each row, that may be infinite. Return it as (..., n)."""
        array = self.convert(name, value)
        array = self._add(name, value, array if array.ndim else self.xp.broadcast_to(array, (self.n,)), "n")
        del self.arrays[name]  # so that infinity is not blamed for a bad result
        return array

    def scalar(self, value: float) -> Array:
        return backend.constant(float(value), self.like)

    def match(self, name: str, value: ArrayLike, shape: tuple[int, ...], axes: str) -> None:
        """Check an argument's trailing axes, and its pandas labels, against those seen so far."""
        described = f"{name} has shape {shape}"
        for axis, size in zip(axes, shape[len(shape) - len(axes) :], strict=True):
            expected, source = self.sizes.setdefault(axis, (size, described))
            if size != expected:
                if source == described:
                    raise ValueError(f"{described}, and must be square")
                raise ValueError(
                    f"{described} and {source}: they need the same number of {_NOUNS[axis]} ({size} != {expected})"
                )
            if size == 0:
                raise ValueError(f"{described}: it has no {_NOUNS[axis]}")
        if is_pandas(value):
            own = axes[-1] if axes == "qk" and value.ndim == 1 else axes
            for axis, labels in zip(own, value.axes, strict=False):
                self._match_labels(name, axis, labels)
        elif is_polars(value) and is_frame(value) and axes == "nk":
            self.names["k"] = (value.columns, name)

    def column_name(self, column: int) -> str:
        return f"{column} ({self.names['k'][0][column]!r})" if "k" in self.names else str(column)

    def _required(self, name: str, value: ArrayLike) -> Array:
        if value is None:
            raise TypeError(f"{name} must be an array; got None")
        return to_array(name, value)

    def _check_backend(self, name: str, array: Array) -> None:
        if namespace(array) is not self.xp:
            ours, theirs = (type(a).__module__.split(".")[0].removesuffix("lib") for a in (self.like, array))
            raise TypeError(
                f"{self._leader} is a {ours} array and {name} is a {theirs} array: "
                f"convert one of them with the other library's asarray, so that both have the same library"
            )
        here, there = backend.device(self.like), backend.device(array)
        if here is not None and there is not None and here != there:
            raise ValueError(
                f"{self._leader} is on the device {here} and {name} is on {there}: "
                "move one of them, with .to(device) or asarray(..., device=device)"
            )

    def _floating_type(self, voters: list[Array], first_votes: bool) -> Any:
        types = [array.dtype for array in voters if is_floating(array)]
        if not types or (first_votes and not is_floating(voters[0])):
            types.append(backend.default_dtype(self.like, "real floating"))
        return self.xp.float64 if self.xp.float64 in types else self.xp.float32

    def _cast(self, array: Array) -> Array:
        if namespace(array) is not self.xp:
            return backend.constant(array, self.like, self.dtype)
        if array.dtype != self.dtype:
            array = self.xp.astype(array, self.dtype)
        return array.to(self.like.device) if backend.compiling() else array

    def _add(self, name: str, value: ArrayLike, array: Array, axes: str) -> Array:
        shape = tuple(array.shape)
        if axes == "n" and len(shape) > 1:
            rows = self.sizes["n"][0] if "n" in self.sizes else shape[-2]
            if shape[-2:] == (rows, 1) and rows != 1:
                array = array[..., 0]
            elif is_frame(value):
                raise ValueError(
                    f"{name} is a frame of shape {shape}, and must have one column with a value for each row. "
                    "For a batch, pass an array with the rows on its last axis"
                )
        elif axes == "k" and len(shape) == 2 and shape[1] == 1 and self.sizes.get("k", (1,))[0] == shape[0] != 1:
            array = array[..., 0]
        elif len(shape) == 1 and axes in ("nk", "qk"):
            array = array[:, None] if axes == "nk" else array[None, :]
        if array.ndim < len(axes):
            raise ValueError(f"{name} has shape {shape}, and needs the shape (..., {', '.join(axes)})")
        self.match(name, value, tuple(array.shape), axes)
        self._broadcast(name, tuple(array.shape[: array.ndim - len(axes)]), shape)
        self.arrays[name], self.axes[name] = array, axes
        return array

    def _broadcast(self, name: str, batch: tuple[int, ...], shape: tuple[int, ...]) -> None:
        if batch in ((), self.batch):
            return
        ndim = max(len(batch), len(self.batch))
        pairs = list(zip(*((1,) * (ndim - len(b)) + b for b in (batch, self.batch)), strict=True))
        if any(a != b and a != 1 and b != 1 for a, b in pairs):
            others = ", ".join(f"{other} {tuple(array.shape)}" for other, array in self.arrays.items())
            raise ValueError(f"{name} has shape {shape}, and its batch axes do not broadcast with {others}")
        self.batch = tuple(b if a == 1 else a for a, b in pairs)

    def _match_labels(self, name: str, axis: str, labels: Any) -> None:
        seen, source = self.names.setdefault(axis, (labels, name))
        if seen is labels:
            return
        if axis == "n" and not seen.equals(labels):
            raise ValueError(
                f"{source} and {name} have different pandas indexes, so their rows may not match: "
                "align them with .loc or .reindex, or pass .to_numpy() to match by position"
            )
        if axis == "k" and list(seen) != list(labels) and set(seen) == set(labels):
            raise ValueError(f"{source} and {name} name the coefficients in different orders: reorder one of them")
