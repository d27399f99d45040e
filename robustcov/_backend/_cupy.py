"""CuPy: add.at for sums by group, and QR of long pieces."""

import os
import sys
from typing import Any

from .arrays import Array, namespace, zeros
from .groups import Groups
from .standard import Kernels


class CupyKernels(Kernels):
    adds_groups_in_sequence = True

    def reduced_precision(self, like: Array) -> str | None:
        return "unset CUPY_TF32" if os.environ.get("CUPY_TF32", "0") not in ("", "0") else None

    def has_values(self, x: Array) -> bool:
        return True

    def read(self, x: Array) -> Any:
        return x.get()

    def householder_rows(self, a: Array) -> int:
        return 64 * super().householder_rows(a)  # it factorises a batch member by member, so members should be few

    def group_sizes(self, groups: Groups) -> Array:
        return namespace(groups.codes).bincount(groups.codes, minlength=groups.size)

    def _sum_by_code(self, values: Array, codes: Array, size: int) -> Array:
        xp, (*batch, n, k) = namespace(values), values.shape
        flat = xp.reshape(xp.moveaxis(values, -2, 0), (n, -1))
        sums = zeros((size, flat.shape[1]), values)
        sys.modules["cupy"].add.at(sums, codes, flat)
        return xp.moveaxis(xp.reshape(sums, (size, *batch, k)), 0, -2)


CUPY = CupyKernels()
