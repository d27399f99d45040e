"""Tables of the weights in the cells of two factors, on the host. Each is a dense or a sparse matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # it loads its submodules at the first use

from .._backend.groups import Groups, counting_sort
from .._backend.kernels import gram
from .._backend.ops import maybe_matmul


def cell_weights(a: Groups, b: Groups, weights: Any) -> Any:
    """Return the table with a row for each level of a. It is dense where that is no larger than the data."""
    n = len(a.codes)
    if a.size * b.size <= 2 * n:
        cells = np.bincount(a.codes * b.size + b.codes, weights, a.size * b.size)
        return cells.reshape(a.size, b.size).astype(np.float64, copy=False)
    order = slice(None) if (a.codes[1:] >= a.codes[:-1]).all() else counting_sort(a)
    index = np.int32 if n < 2**31 else np.int64
    starts = np.append(0, np.bincount(a.codes, minlength=a.size).cumsum()).astype(index)
    entries = np.ones(n) if weights is None else weights[order]
    # Transposing sorts the entries in linear time, which brings those of one cell together.
    by_column = scipy.sparse.csr_array((entries, b.codes[order].astype(index), starts), (a.size, b.size)).tocsc()
    by_column.sum_duplicates()
    return by_column.tocsr()


def product(table: Any, columns: Any) -> Any:
    """A dense table goes in short pieces, which start no threads of BLAS beside our own."""
    return table @ columns if scipy.sparse.issparse(table) else maybe_matmul(table, columns)


def transposed_product(table: Any, columns: Any) -> Any:
    return table.T @ columns if scipy.sparse.issparse(table) else gram(table, columns)


def entries_in_rows(table: Any) -> Any:
    return np.diff(table.indptr) if scipy.sparse.issparse(table) else np.count_nonzero(table, axis=1)


def scale_rows(table: Any, multipliers: Any) -> None:
    """Multiply each row by its entry of a column, in place."""
    if scipy.sparse.issparse(table):
        table.data *= np.repeat(multipliers[:, 0], entries_in_rows(table))
    else:
        table *= multipliers


def column_squares(table: Any) -> Any:
    if scipy.sparse.issparse(table):
        return np.bincount(table.indices, table.data**2, table.shape[1])
    return np.einsum("ij,ij->j", table, table)


def symmetric_blocks(upper: Mapping[tuple[int, int], Any]) -> Any:
    """Return the sparse symmetric matrix with these blocks on and above its diagonal."""
    sparse = {at: scipy.sparse.csr_array(block) for at, block in upper.items()}
    places = range(max(upper)[0] + 1)
    rows = [[sparse[i, j] if i <= j else sparse[j, i].T for j in places] for i in places]
    return scipy.sparse.block_array(rows, format="csr")
