"""Resolves a survey's options, and the design that a drawn sample records, into its inference."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from jaxsurvey.core import Sample
from jaxsurvey.tables.columns import numbers
from jaxsurvey.tables.survey.binding import Layout, bind_design, lonely_parents
from jaxsurvey.tables.survey.inference import RULES, Inference, Lonely
from jaxsurvey.tables.survey.limits import check_choice


def design_columns(table: pl.DataFrame, **given: Any) -> tuple[dict[str, Any], bool]:
    """The recorded design with the given options in place of its own, and whether there was a record."""
    given = {option: value for option, value in given.items() if value is not None}
    if not any(name.casefold().endswith("sample_design") for name in table.columns):
        return given, False
    from jaxsurvey.tables.drawing import recorded_design  # it loads every sampling algorithm

    recorded = recorded_design(table) or {}
    if "fpc" in given or "probabilities" in given:
        recorded = {option: value for option, value in recorded.items() if option not in ("fpc", "probabilities")}
    return recorded | given, bool(recorded)


def bind_inference(
    table: pl.DataFrame,
    columns: dict[str, Any],
    recorded: bool,
    ultimate_cluster: bool | None,
    lonely: str,
    order: str | None,
    bandwidth: float | None,
    prior_scale: float | None,
    df: str | float,
    report: Callable[[str], None],
) -> Inference:
    """Checks the options and binds the design."""
    check_choice("lonely", lonely, RULES)
    if not (df in ("domain", "design") or (isinstance(df, Real) and df > 0)):
        raise ValueError(f"--df must be domain, design or a positive number, not {df!r}.")
    for option, value in (("order", order), ("bandwidth", bandwidth), ("prior-scale", prior_scale)):
        if value is not None and lonely == "fail":
            raise ValueError(f"--{option} is a setting of the rules for strata with one PSU. Choose one with --lonely.")
    sample, layout = bind_design(table, **columns)
    if ultimate_cluster is None and recorded and lonely == "fail" and any(depth for depth, _ in lonely_parents(sample)):
        report("With one unit drawn in a cluster, variances treat the PSUs as drawn with replacement.")
        ultimate_cluster = True
    if ultimate_cluster:
        stages = tuple(replace(stage, probability=np.floor(stage.probability)) for stage in sample.stages)
        sample = sample._replace(stages=stages)
    positions = None if order is None else _stratum_means(table, order, sample, layout)
    return Inference(sample, layout, Lonely(lonely, positions, bandwidth, prior_scale), df)


def _stratum_means(table: pl.DataFrame, name: str, sample: Sample, layout: Layout) -> np.ndarray:
    stratum = layout.levels[0].code
    return np.bincount(stratum, numbers(table, name)) / np.bincount(stratum)
