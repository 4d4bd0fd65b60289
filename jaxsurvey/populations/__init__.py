"""Synthetic populations. A population is a dict of columns, or any function ``(key) -> columns``."""

from jaxsurvey.populations.synthetic import business_frame, linear_population

__all__ = ["business_frame", "linear_population"]
