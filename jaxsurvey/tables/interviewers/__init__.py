"""Interviewer variance in a survey file."""

from jaxsurvey.tables.interviewers.analysis import analyse_interviewers

__all__ = ["analyse_interviewers"]
