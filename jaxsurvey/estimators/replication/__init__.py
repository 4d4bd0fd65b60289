"""Replicate weights, and the variance of any statistic from them."""

from jaxsurvey.estimators.replication.hadamard import hadamard
from jaxsurvey.estimators.replication.schemes import ReplicateWeights, bootstrap, brr, jackknife, supplied_weights
from jaxsurvey.estimators.replication.variance import Replicated, replicate, replicated

__all__ = [
    "ReplicateWeights", "Replicated",
    "bootstrap", "brr", "hadamard", "jackknife", "replicate", "replicated", "supplied_weights",
]  # fmt: skip
