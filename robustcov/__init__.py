"""Robust (sandwich) covariances, and the tests built on them, for any Array API backend."""

from ._array.columns import Factor
from ._array.labels import factorize
from ._array.messages import RobustCovWarning
from ._covariance.cluster import meat_cluster, vcov_cluster
from ._covariance.hc import meat, meat_hc, vcov_hc, vcov_opg
from ._covariance.parts import Fit, bread, bread_from_hessian, estfun, hat_values, least_squares, sandwich, standard_errors
from ._inference.results import CoefTable, WaldResult
from ._inference.wald import coef_test, wald_test
