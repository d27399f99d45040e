"""The attributes by which the package maketables reads a result. They follow its plug-in format."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.optional import extra
from .display import Display


def _distinct(labels: Sequence[Any]) -> list[str]:
    """maketables matches rows by name, so number the repeats of a name."""
    seen: collections.Counter[str] = collections.Counter()
    found = []
    for label in map(str, labels):
        seen[label] += 1
        found.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return found


class ReadByMaketables:
    __slots__ = ()

    def _display(self) -> Display:
        raise NotImplementedError

    def _facts(self) -> dict[str, Any]:
        """Return what is known of the fit and its test, as plain data."""
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> Any:
        """The columns that the fitter dropped are left out. A batch has its members one after another."""
        shown, level = self._display(), self._facts().get("level")
        limits = [f"ci{100 * level:g}{end}" if level else f"ci_{end}" for end in "lu"]
        members = [f" (member {', '.join(map(str, at))})" if at else "" for at in np.ndindex(shown.values.shape[:-2])]
        names = _distinct([f"{label}{member}" for member in members for label in shown.labels])
        pandas = extra("pandas", "a table of maketables")
        frame = pandas.DataFrame(shown.values.reshape(-1, 7), names, ["b", "se", "t", "df", "p", *limits])
        return frame[frame["b"].notna()]

    @property
    def __maketables_depvar__(self) -> str:
        return self._facts().get("outcome") or ""

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._facts().get("effects", ())) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        facts = self._facts()
        return {"vcov_type": facts.get("covariance"), "clustervar": list(facts.get("clustered_by", ())) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["se_type", "Test", "Weighted", "N", "n_clusters"]
        return [key for key in keys if self.__maketables_stat__(key) is not None]

    def __maketables_stat__(self, key: str) -> Any:
        facts = self._facts()
        covariance, names, clusters = facts.get("covariance"), facts.get("clustered_by"), facts.get("n_clusters")
        found = {
            "se_type": f"{covariance} by {' and '.join(names)}" if names else covariance,
            "Test": facts.get("test"),
            "Weighted": "yes" if facts.get("is_weighted") else None,
            "N": facts.get("n"),
            "n_clusters": " and ".join(f"{size:,}" for size in clusters) if isinstance(clusters, tuple) else clusters,
        }
        return found.get(key)
