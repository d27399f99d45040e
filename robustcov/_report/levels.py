"""Names that are the numeric levels of one term, as the periods of an event study are."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LEVEL = re.compile(rf"(?:(?<=::)(?={_NUMBER}(?::|$))|(?:(?<=\[)|(?<=\[T\.))(?={_NUMBER}\]))({_NUMBER})")
"""pyfixest writes rel::-4, and patsy and formulaic write C(rel)[T.-4] or C(rel)[-4]."""
_CODED = re.compile(r"C\(([^,()]+)[^\[\]]*\)\[(?:T\.)?$")
_PLAIN = re.compile(r"([^:\[\]]+)(?:::|\[T\.|(?<!\))\[)$")
"""Each finds the variable whose level comes next. The columns of a spline, such as bs(x)[0], match neither."""


class Levels(NamedTuple):
    variable: str
    values: list[float]


def numeric_levels(names: Sequence[str]) -> Levels | None:
    """Return the level in each name, if the names differ in one level and in nothing else."""
    pieces = [_LEVEL.split(name) for name in names]  # text and levels by turns
    if len({len(own) for own in pieces}) > 1 or len(pieces[0]) == 1:
        return None
    varying = [at for at, same_place in enumerate(zip(*pieces, strict=True)) if len(set(same_place)) > 1]
    at, *others = varying or [len(pieces[0]) - 2]
    if others or at % 2 == 0:
        return None
    values, before = [float(own[at]) for own in pieces], pieces[0][at - 1]
    found = _CODED.search(before) or _PLAIN.search(before)
    return Levels(found[1].strip(), values) if found and len(set(values)) == len(values) else None
