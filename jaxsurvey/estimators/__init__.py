"""Estimators. An estimator is any function ``(sample) -> Estimate``."""

from jaxsurvey.estimators.expansion import hajek, horvitz_thompson
from jaxsurvey.estimators.interviewer import (
    interviewer_components,
    interviewer_correlation,
    interviewer_effects,
    interviewer_variance,
    random_group_mean,
)
from jaxsurvey.estimators.ratio import ratio_combined, ratio_separate
from jaxsurvey.estimators.regression import regression_combined, regression_separate
from jaxsurvey.estimators.variance import total_variance, ultimate_cluster_variance

__all__ = [
    "hajek",
    "horvitz_thompson",
    "interviewer_components",
    "interviewer_correlation",
    "interviewer_effects",
    "interviewer_variance",
    "random_group_mean",
    "ratio_combined",
    "ratio_separate",
    "regression_combined",
    "regression_separate",
    "total_variance",
    "ultimate_cluster_variance",
]
