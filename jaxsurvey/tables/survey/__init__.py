"""Analyses a survey file: `Survey` binds a table to its design and returns tidy tables."""

from jaxsurvey.tables.survey.front import Survey

__all__ = ["Survey"]
