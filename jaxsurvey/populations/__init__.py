"""Synthetic populations. A population is a dict of columns, or any function ``(key) -> columns``."""

from jaxsurvey.populations.interviewer import error_variances, lundquist_population, measurement_error, nonresponse
from jaxsurvey.populations.synthetic import business_frame, linear_population

__all__ = [
    "business_frame",
    "error_variances",
    "linear_population",
    "lundquist_population",
    "measurement_error",
    "nonresponse",
]
