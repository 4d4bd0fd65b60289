"""Model-based, unweighted inference for clustered samples under the random-intercept model."""

from jaxsurvey.estimators.multilevel.balanced import balanced_components, fit_balanced, mse_crossover, variance_mse
from jaxsurvey.estimators.multilevel.fitting import Fit, fit
from jaxsurvey.estimators.multilevel.summary import summarise
from jaxsurvey.populations.clustered import ClusterSummary

__all__ = [
    "ClusterSummary",
    "Fit",
    "balanced_components",
    "fit",
    "fit_balanced",
    "mse_crossover",
    "summarise",
    "variance_mse",
]
