"""HC0 to HC3 as clusters of one row, which gives them the joint test and the working models of CR2."""

import dataclasses

from .._data.labels import each_row
from .._design.design import LeastSquares, Needs
from .cluster import Cluster, ClusterEstimate
from .degeneracy import INDEPENDENT_ROWS
from .estimator import Estimator

_CLUSTER_KINDS = {"HC0": "CR0", "HC1": "CR1S", "HC2": "CR2", "HC3": "CR3"}


@dataclasses.dataclass(frozen=True)
class RowsAsClusters(Estimator):
    kind: str = "HC2"
    working_model: str = "inverse-variance"

    takes_given_scores, takes_frequencies = False, True

    def __post_init__(self) -> None:
        if self.kind not in _CLUSTER_KINDS:
            raise ValueError(
                f'working_model="identity" needs one of the kinds {", ".join(_CLUSTER_KINDS)}; got {self.kind!r}'
            )

    @property
    def needs(self) -> Needs:
        return Needs(only_present_rows=False, repeated_rows=True, leverage=True)

    def bind(self, design: LeastSquares) -> ClusterEstimate:
        clusters = Cluster(None, _CLUSTER_KINDS[self.kind], working_model=self.working_model)
        estimate = ClusterEstimate(clusters, design, [each_row(design.call)])
        estimate.title, estimate.df, estimate.units, estimate.counts = self.kind, design.df, INDEPENDENT_ROWS, {}
        return estimate
