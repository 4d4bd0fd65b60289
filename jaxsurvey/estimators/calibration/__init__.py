"""Calibration of weights to known totals, and standard errors that reflect it."""

from jaxsurvey.estimators.calibration.variance import calibrated, calibrated_variance
from jaxsurvey.estimators.calibration.weights import METHODS, Calibration, Controls, Projection, calibrate

__all__ = ["METHODS", "Calibration", "Controls", "Projection", "calibrate", "calibrated", "calibrated_variance"]
