"""The link functions of generalised linear models, in forms that stay finite far into the tails."""

import math
from typing import Literal, NamedTuple, TypeAlias

from .._backend.arrays import Array, namespace
from .._backend.ops import at_least, at_most
from ._special import logistic, normal_cdf, normal_hazards

Link: TypeAlias = Literal["identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-squared", "sqrt"]


class Mean(NamedTuple):
    """The mean μ at a linear predictor, and its slope μ' in three forms."""

    value: Array
    slope: Array
    growth: Array
    """μ' / μ"""
    hazard: Array
    """μ' / (1 − μ)"""


def mean_of(link: str, eta: Array) -> Mean:
    xp = namespace(eta)
    if link == "logit":
        mean, rest = logistic(eta), logistic(-eta)
        return Mean(mean, mean * rest, rest, mean)
    if link == "probit":
        return Mean(normal_cdf(eta), xp.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi), *normal_hazards(eta))
    if link == "cloglog":
        limits = xp.finfo(eta.dtype)
        rate = xp.exp(at_most(at_least(eta, math.log(limits.smallest_normal) + 1), math.log(limits.max) / 2))
        mean, slope = -xp.expm1(-rate), rate * xp.exp(-rate)
        return Mean(mean, slope, slope / mean, rate)
    if link == "identity":
        mean, slope, growth = eta, xp.ones_like(eta), 1 / eta
    elif link == "log":
        mean = xp.exp(eta)
        slope, growth = mean, xp.ones_like(eta)
    else:
        power = {"inverse": -1, "inverse-squared": -0.5, "sqrt": 2}[link]
        mean, slope, growth = eta**power, power * eta ** (power - 1), power / eta
    return Mean(mean, slope, growth, slope / (1 - mean))
