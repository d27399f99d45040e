"""Run the conformance suite on a stand-in for CuPy, which holds NumPy arrays and keeps the rules of CuPy 14.

    python tests/simulated_cupy.py --backend cupy

The rules are those read in CuPy's source. An array does not convert to NumPy by itself, and takes no NumPy array or
list as an operand. A reduction gives an array with no axes, which is no index. Operands must be on the current device.
Cholesky and inv do not raise. array-api-compat's real wrapper runs on top. Streams, rounding and cuSOLVER are not
simulated.
"""

import contextvars
import functools
import importlib.machinery
import operator
import runpy
import sys
import types

import numpy as np
import scipy.linalg

CURRENT_DEVICE = contextvars.ContextVar("device", default=0)


def module(name, **names):
    made = sys.modules[name] = types.ModuleType(name)
    vars(made).update(names, __spec__=importlib.machinery.ModuleSpec(name, None))
    return made


cupy = module("cupy", __path__=[], __version__="14.3.0")


class Device:
    __hash__ = None

    def __init__(self, device=None):
        self.id, self._tokens = CURRENT_DEVICE.get() if device is None else int(device), []

    def __int__(self):
        return self.id

    def __enter__(self):
        self._tokens.append(CURRENT_DEVICE.set(self.id))
        return self

    def __exit__(self, *_):
        CURRENT_DEVICE.reset(self._tokens.pop())

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        """Nothing is ever pending."""


def unwrap(value):
    """Return the NumPy array inside an array, and anything else as it is, also within lists and tuples."""
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    if not isinstance(value, ndarray):
        return value
    if value.device_id != CURRENT_DEVICE.get():
        raise ValueError(f"the array is on device {value.device_id}, and the current one is {CURRENT_DEVICE.get()}")
    return value.values


def operand(value):
    if isinstance(value, (np.ndarray, list, tuple, range)):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def plain(value):
    """Return a shape or a number, in which no array may stand for an integer."""
    if isinstance(value, ndarray):
        raise TypeError("a cupy.ndarray cannot be interpreted as an integer")
    return type(value)(map(plain, value)) if type(value) in (tuple, list) else value


def wrap(result):
    if isinstance(result, tuple):
        return tuple(map(wrap, result))
    if not isinstance(result, (np.ndarray, np.generic)):
        return result
    if result.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {result.dtype}")
    return ndarray(np.asarray(result))


def run(function, *args, **kwargs):
    with np.errstate(all="ignore"):
        return wrap(function(*args, **kwargs))


class ndarray:
    __array_priority__, __hash__ = 100, None

    def __init__(self, values, device_id=None):
        self.values, self.device_id = values, CURRENT_DEVICE.get() if device_id is None else device_id

    @property
    def device(self):
        return Device(self.device_id)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, function, method, *args, **kwargs):
        return getattr(cupy, function.__name__)(*args, **kwargs) if method == "__call__" else NotImplemented

    def __array_function__(self, function, _, args, kwargs):
        own = getattr(cupy.linalg if "linalg" in function.__module__ else cupy, function.__name__, None)
        return NotImplemented if own is None else own(*args, **kwargs)

    def get(self):
        return self.values.copy()

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        if any(isinstance(part, (ndarray, np.ndarray, list)) for part in (index if type(index) is tuple else [index])):
            return run(unwrap(self).__getitem__, unwrap(index))
        return ndarray(np.asarray(self.values[index]), self.device_id)

    def __setitem__(self, index, value):
        unwrap(self)[unwrap(index)] = unwrap(value)

    def reshape(self, *shape, **options):
        return ndarray(self.values.reshape(*plain(shape), **options), self.device_id)

    def astype(self, dtype, order="K", copy=True):
        return run(unwrap(self).astype, dtype, copy=copy)


def define(names, make, template="{}"):
    for name in names.split():
        setattr(ndarray, template.format(name), make(name))


def binary(name):
    return lambda a, b: run(getattr(operator, f"__{name}__"), operand(a), operand(b))


ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
define("shape dtype ndim size nbytes", lambda name: property(lambda a: getattr(a.values, name)))
define("T mT real imag", lambda name: property(lambda a: ndarray(getattr(a.values, name), a.device_id)))
define(
    "tolist item __bool__ __int__ __float__ __complex__ __format__ __repr__ __len__",
    lambda name: lambda a, *args: getattr(a.values, name)(*args),
)
define(
    "all any sum max min mean copy ravel argsort nonzero cumsum argmax",
    lambda name: lambda a, *args, **kwargs: run(getattr(unwrap(a), name), *args, **kwargs),
)
define(f"{ARITHMETIC} lt le gt ge eq ne", binary, "__{}__")
define(ARITHMETIC, lambda name: lambda a, b: binary(name)(b, a), "__r{}__")
define("neg abs invert pos", lambda name: lambda a: run(getattr(operator, name), unwrap(a)), "__{}__")


class ufunc:
    def __init__(self, function):
        self._function, self.nin = function, function.nin

    def __call__(self, *args, **kwargs):
        return run(self._function, *map(operand, args), **kwargs)

    def at(self, target, index, values):
        if target.dtype.char not in "ilqILQefd":
            raise TypeError(f"cupy.add.at does not support {target.dtype}")
        self._function.at(operand(target), unwrap(index), unwrap(values))


def of_arrays(function, leading=1):
    """Return a function whose leading arguments must be arrays, and whose others must not be NumPy's."""

    @functools.wraps(function)
    def checked(*args, **kwargs):
        if not all(isinstance(a, ndarray) for a in args[:leading]) or any(isinstance(a, np.ndarray) for a in args):
            raise TypeError(f"{function.__name__} takes a cupy.ndarray, and got {[type(a) for a in args]}")
        return run(function, *map(unwrap, args), **{name: unwrap(value) for name, value in kwargs.items()})

    return checked


def of_sequence(function):
    def checked(arrays, *args, **kwargs):
        if not all(isinstance(a, ndarray) for a in arrays):
            raise TypeError("Only cupy arrays can be concatenated")
        return run(function, unwrap(list(arrays)), *args, **kwargs)

    return checked


def asarray(value, dtype=None, order=None, copy=None):
    if not isinstance(value, ndarray):
        return wrap(np.array(unwrap(value), dtype=dtype))
    is_same = value.device_id == CURRENT_DEVICE.get() and dtype in (None, value.dtype) and not copy
    return value if is_same else ndarray(value.values.astype(dtype or value.dtype))


def for_each_matrix(function):
    return lambda a: np.array([function(m) for m in a.reshape(-1, *a.shape[-2:])], a.dtype).reshape(a.shape)


def cholesky_as_far_as_it_gets(matrix):
    return np.tril(scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix, lower=True, clean=False)[0])


def inverse_or_infinity(matrix):
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.inf)


SHARED = "nan inf pi e newaxis finfo iinfo dtype isdtype issubdtype result_type can_cast"
OF_ONE_ARRAY = """where reshape max min sum any all mean ones_like zeros_like empty_like full_like argsort sort
    broadcast_to moveaxis cumsum cumprod nonzero real imag round count_nonzero diagonal transpose swapaxes expand_dims
    squeeze unique std var argmax argmin flip roll tril triu prod trace repeat tile diff clip bincount"""
OF_TWO_ARRAYS = "searchsorted take_along_axis take outer tensordot"
CREATING = "zeros ones empty full eye arange linspace"
LINALG = "qr svd eigh eigvalsh slogdet det solve lstsq norm pinv matrix_rank"
FFT = "fft ifft rfft irfft fftn ifftn rfftn irfftn hfft ihfft fftshift ifftshift"


def creating(function):
    return lambda *args, **kwargs: run(function, *plain(args), **kwargs)


def fill_in_modules():
    names = vars(cupy)
    for name, value in vars(np).items():
        if isinstance(value, np.ufunc):
            names[name] = ufunc(value)
        elif name in SHARED.split() or (isinstance(value, type) and issubclass(value, np.generic)):
            names[name] = value
    names |= {name: of_arrays(getattr(np, name)) for name in OF_ONE_ARRAY.split()}
    names |= {name: of_arrays(getattr(np, name), 2) for name in OF_TWO_ARRAYS.split()}
    names |= {name: creating(getattr(np, name)) for name in CREATING.split()}
    names |= {"concatenate": of_sequence(np.concatenate), "stack": of_sequence(np.stack)}
    names |= {"asarray": asarray, "asnumpy": ndarray.get, "ndarray": ndarray, "ufunc": ufunc}
    cupy.array = lambda value, dtype=None, copy=True: asarray(value, dtype, copy=copy)
    cupy.broadcast_arrays = lambda *arrays: wrap(tuple(np.broadcast_arrays(*map(operand, arrays))))
    linalg = {name: of_arrays(getattr(np.linalg, name)) for name in LINALG.split()}
    linalg["cholesky"] = of_arrays(for_each_matrix(cholesky_as_far_as_it_gets))
    linalg["inv"] = of_arrays(for_each_matrix(inverse_or_infinity))
    fft = {name: of_arrays(getattr(np.fft, name)) for name in FFT.split()}
    cupy.linalg, cupy.fft = (
        module("cupy.linalg", **linalg, __all__=[*linalg]),
        module("cupy.fft", **fft, __all__=[*fft]),
    )
    runtime = module(
        "cupy.cuda.runtime", getDeviceCount=lambda: 2, getDeviceProperties=lambda _: {"name": b"simulated"}
    )
    device = module("cupy.cuda.device", Device=Device)
    cupy.cuda = module("cupy.cuda", Device=Device, runtime=runtime, device=device, __path__=[])


if __name__ == "__main__":
    fill_in_modules()
    runpy.run_module("robustcov_conformance", run_name="__main__")
