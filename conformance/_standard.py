"""The names of the Array API standard that robustcov uses, and which of them a backend lacks."""

import functools
import re
from pathlib import Path

import array_api_compat
import numpy as np

import robustcov

from ._backends import Backend

_USE = re.compile(r"(?:\bxp|\bnamespace\([\w.\[\]]+\))\.((?:linalg\.|fft\.)?\w+)")
_LIBRARY_MODULES = ("_numpy", "_torch", "_jax", "_cupy", "_dask")


def used_names() -> list[str]:
    """Return those in robustcov's source, outside the modules for single libraries."""
    files = Path(robustcov.__file__).parent.rglob("*.py")
    sources = [file.read_text("utf-8") for file in files if not {file.stem, file.parent.name} & set(_LIBRARY_MODULES)]
    return sorted({name for source in sources for name in _USE.findall(source)})


def missing_names(backend: Backend) -> list[str]:
    if backend.is_dask:  # robustcov has its own kernels for what Dask lacks
        return []
    with backend.active():
        xp = array_api_compat.array_namespace(backend.array(np.ones(1)))
    lookup = functools.partial(functools.reduce, lambda owner, part: getattr(owner, part, None))
    return [name for name in used_names() if lookup(name.split("."), xp) is None]
