"""Interviewer variance from interpenetrated samples: Lundquist's (2004) estimators, for any workloads."""

from jaxsurvey.estimators.interviewer.inference import (
    interviewer_correlation,
    interviewer_effects,
    interviewer_variance,
    random_group_mean,
)
from jaxsurvey.estimators.interviewer.moments import interviewer_components

__all__ = [
    "interviewer_components",
    "interviewer_correlation",
    "interviewer_effects",
    "interviewer_variance",
    "random_group_mean",
]
