"""Rehearses a design on a labelled frame."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxsurvey import estimators as library
from jaxsurvey.estimators.first_order import formula_variances
from jaxsurvey.estimators.variance import VarianceRule
from jaxsurvey.runner import Study
from jaxsurvey.runner.machine import in_precision
from jaxsurvey.tables.columns import numbers, suggestion
from jaxsurvey.tables.frame_design import FrameDesign
from jaxsurvey.tables.plots import literal, new_figure, save_figure
from jaxsurvey.tables.write import Records, with_error

ESTIMATORS: dict[str, Callable[..., Any]] = {
    "ht": library.horvitz_thompson,
    "hajek": library.hajek,
    "ratio-separate": library.ratio_separate,
    "ratio-combined": library.ratio_combined,
    "regression-separate": library.regression_separate,
    "regression-combined": library.regression_combined,
}

FAILURES = {
    "lonely_psu": "a stratum has one sampled PSU, so there is no variance; raise its n or choose a --lonely method",
    "lonely_subunit": "a cluster has one sampled unit, so there is no variance; raise --m",
    "too_few_units": "a stratum has too few sampled units for this estimator; raise n or use a combined one",
    "empty": "the sample, or one of its strata, was empty; raise n",
    "zero_denominator": "the sampled x summed to zero; raise n or use a regression estimator",
    "collinear": "the sampled x did not vary within a stratum; raise n or use a ratio estimator",
}


def choose_estimators(names: Sequence[str], has_x: bool) -> list[str]:
    """Checks the names; none means every estimator that the columns allow."""
    for name in names:
        if name not in ESTIMATORS:
            raise ValueError(f"There is no estimator {name!r}. {suggestion(name, ESTIMATORS)}")
        if "-" in name and not has_x:
            raise ValueError(f"The estimator {name!r} needs an auxiliary variable. Name its column with --x.")
    return list(dict.fromkeys(names)) or [name for name in ESTIMATORS if has_x or "-" not in name]


def rehearsal(
    table: pl.DataFrame, bound: FrameDesign, y: str, x: str | None, names: Sequence[str], rule: VarianceRule
) -> Study:
    """The study of these estimators of the mean of ``y``."""
    frame = {role: numbers(table, name) for role, name in (("y", y), ("x", x)) if name is not None}
    return Study(frame, bound.design, {name: partial(ESTIMATORS[name], variance=rule) for name in names})


def formulas(study: Study, names: Sequence[str]) -> dict[str, float]:
    """Each estimator's variance by formula, to set beside the simulated one."""
    with in_precision():
        values = np.asarray(formula_variances(study.design, study.population, tuple(names)))
    return dict(zip(names, values.tolist(), strict=True))


def failure_notes(records: Records) -> list[str]:
    """A sentence for each estimator that failed in some replicates."""
    return [
        f"{_label(r)} failed in {r['failed']:,} of {r['replicates']:,} replicates: "
        f"{FAILURES.get(r['failure'], r['failure'].replace('_', ' '))}."
        for r in records
        if r["failed"]
    ]


def readable(records: Records) -> Records:
    """The main measures, each with its Monte Carlo error, narrow enough for a terminal."""
    headings = {
        "bias": "bias",
        "rmse": "rmse",
        "relative_efficiency": "efficiency",
        "variance_bias": "variance bias",
        "coverage": "coverage",
    }
    return [
        {"estimator": _label(r)}
        | {heading: with_error(r[name], r[f"{name}_mcse"]) for name, heading in headings.items()}
        | {"failed": r["failed"]}
        for r in records
    ]


def plot_rehearsal(records: Records, title: str, level: float, path: str | Path) -> None:
    """Accuracy, and the trustworthiness of the standard errors, with two Monte Carlo errors each way."""
    panels = (
        ("rmse", "Root mean squared error", 0),
        ("bias", "Bias", 0),
        ("variance_bias", "Relative bias of the variance", 0),
        ("coverage", f"Coverage of {100 * level:g}% intervals", level),
    )
    figure, axes = new_figure(1, len(panels), (13, 1.6 + 0.4 * len(records)), sharey=True)
    for axis, (name, heading, ideal) in zip(axes, panels, strict=True):
        axis.errorbar(
            [r[name] for r in records],
            range(len(records)),
            xerr=[2 * r[f"{name}_mcse"] for r in records],
            fmt="o",
            capsize=3,
        )
        axis.axvline(ideal, color="0.4", linewidth=1, linestyle="--")
        axis.set_xlabel(heading)
        axis.locator_params(axis="x", nbins=5)
    axes[0].set_yticks(range(len(records)), [_label(r) for r in records])
    axes[0].set_ylim(len(records) - 0.5, -0.5)
    figure.suptitle(literal(title))
    save_figure(figure, path)


def _label(record: Any) -> str:
    return f"{record['estimator']} ({record['lonely']})" if "lonely" in record else record["estimator"]
