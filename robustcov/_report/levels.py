"""Names that are the numeric levels of one term, as the periods of an event study are."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LEVEL = re.compile(rf"(?:(?<=::)(?={_NUMBER}(?::|$))|(?:(?<=\[)|(?<=\[[TS]\.))(?={_NUMBER}\]))({_NUMBER})")
"""pyfixest writes rel::-4, and patsy and formulaic write C(rel)[T.-4] or C(rel)[-4]."""
_LAST_VARIABLE = re.compile(r"(?:C\((?P<called>[^,()]+)[^\[\]]*\)|(?P<bare>[^:\[\]]+))(?:::|\[(?:[TS]\.)?)$")
"""The variable whose level comes next."""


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
    values, found = [float(own[at]) for own in pieces], _LAST_VARIABLE.search(pieces[0][at - 1])
    variable = (found["called"] or found["bare"]).strip() if found else ""
    return Levels(variable, values) if len(set(values)) == len(values) else None
