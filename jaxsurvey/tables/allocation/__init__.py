"""Allocates a stratified sample from a labelled frame, or from a table of strata."""

from jaxsurvey.tables.allocation.plan import AllocationPlan, allocate

__all__ = ["AllocationPlan", "allocate"]
