"""Monte Carlo summaries. A metric is any function ``(Replicates) -> Measure``."""

from jaxsurvey.metrics.measures import (
    STANDARD,
    average,
    bias,
    coverage,
    interval_length,
    rejection_rate,
    relative_efficiency,
    rmse,
    variance,
    variance_bias,
    variance_rrmse,
)
from jaxsurvey.metrics.replicates import Measure, Replicates

__all__ = [
    "STANDARD",
    "Measure",
    "Replicates",
    "average",
    "bias",
    "coverage",
    "interval_length",
    "rejection_rate",
    "relative_efficiency",
    "rmse",
    "variance",
    "variance_bias",
    "variance_rrmse",
]
