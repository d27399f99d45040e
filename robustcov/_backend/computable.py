"""Results that `dask.compute` takes as a whole, so that they keep their names and headings."""

import sys
from collections.abc import Callable
from typing import Any

from .arrays import Array
from .libraries import is_dask


class Computable:
    """Dask's protocol for collections, for a result that is made of arrays."""

    __slots__ = ()
    __dask_optimize__ = None

    def _map_arrays(self, function: Callable[[Array], Array]) -> Any:
        """Return the result with a function applied to each of its arrays."""
        raise NotImplementedError

    def _lazy_arrays(self) -> list[Array]:
        found: list[Array] = []
        self._map_arrays(lambda array: found.append(array) or array)  # type: ignore[func-returns-value]
        return list(filter(is_dask, found))

    def _from_chunks(self, chunks: list[Any]) -> Any:
        remaining = iter(chunks)

        def computed(array: Array) -> Array:
            if not is_dask(array):
                return array
            finalize, arguments = array.__dask_postcompute__()
            return finalize(next(remaining), *arguments)

        return self._map_arrays(computed)

    def __dask_graph__(self) -> Any:
        graphs = [array.__dask_graph__() for array in self._lazy_arrays()]
        return type(graphs[0]).merge(*graphs) if graphs else None

    def __dask_keys__(self) -> list[Any]:
        return [array.__dask_keys__() for array in self._lazy_arrays()]

    def __dask_postcompute__(self) -> tuple[Any, tuple[()]]:
        return self._from_chunks, ()

    def __dask_tokenize__(self) -> Any:
        return id(self), [array.name for array in self._lazy_arrays()]

    @property
    def __dask_scheduler__(self) -> Any:
        return sys.modules["dask.array"].Array.__dask_scheduler__ if "dask.array" in sys.modules else None
