"""An experiment's results as tidy records, and as a table for people."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxsurvey.core import Estimate, Status, t_tail
from jaxsurvey.estimators.experiment import ArmMeans, Significance

ALTERNATIVES = ("two-sided", "greater", "less")
FIELDS: dict[str, Any] = {
    "term": pl.String, "kind": pl.String,
    **dict.fromkeys(["estimate", "se", "ci_low", "ci_high", "statistic", "df", "df_denominator", "p"], pl.Float64),
    "n": pl.Int64, "note": pl.String,
}  # fmt: skip
_REASONS = {
    Status.EMPTY: "an arm has no row here",
    Status.TOO_FEW_UNITS: "an arm has one unit here, too few for a variance",
    Status.ZERO_DENOMINATOR: "the denominator's total is zero in an arm",
    Status.ZERO_VARIANCE: "the variance is not positive: the outcome does not vary within the arms",
    Status.NOT_FINITE: "the values are too large to square; rescale them",
}


class Findings(NamedTuple):
    """One outcome's results. ``tests`` holds the chi-square and small-sample forms, overall and for each effect."""

    arms: ArmMeans
    contrasts: Estimate
    tests: list[tuple[Significance, Significance]]
    permutation: Significance | None


def records_of(
    found: Findings,
    arms: Sequence[str],
    counts: np.ndarray,
    effects: Sequence[str],
    contrasts: Sequence[tuple[str, np.ndarray]],
    level: float,
    alternative: str,
) -> list[dict[str, Any]]:
    """The tests, the arms and the contrasts. ``counts`` holds each arm's experimental units."""
    tests = [
        (name + (f" {effect}" if effect else ""), test)
        for effect, pair in zip(["", *effects], found.tests, strict=True)
        for name, test in zip(("wald", "small-sample"), pair, strict=True)
    ]
    if found.permutation is not None:
        tests.insert(2, ("permutation", found.permutation._replace(df=np.nan)))  # type: ignore[arg-type]
    records = [_record(term, "test", counts.sum(), **test._asdict()) for term, test in tests]
    for name, mean, count in zip(arms, found.arms.mean, counts, strict=True):
        records.append(_record(name, "arm", count, found.arms.status if np.isnan(mean) else Status.OK, estimate=mean))
    c = found.contrasts
    t, (low, high) = c.value / c.se, c.interval(level)
    p = (
        2 * t_tail(np.abs(t), c.df)
        if alternative == "two-sided"
        else t_tail(t if alternative == "greater" else -t, c.df)
    )
    for i, (term, row) in enumerate(contrasts):
        numbers = {"estimate": c.value, "se": c.se, "ci_low": low, "ci_high": high, "statistic": t, "df": c.df, "p": p}
        count = counts[row != 0].sum()
        records.append(_record(term, "contrast", count, c.status[i], **{name: v[i] for name, v in numbers.items()}))
    return records


def _record(term: str, kind: str, n: Any, status: Any, **numbers: Any) -> dict[str, Any]:
    code = Status(int(status))
    note = None if code == Status.OK else _REASONS.get(code, code.name.lower().replace("_", " "))
    finite = {name: float(value) for name, value in numbers.items() if np.isfinite(value)}
    return dict.fromkeys(FIELDS) | finite | {"term": term, "kind": kind, "n": int(n), "note": note}


def readable(records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The records without their kind, or the fields that are empty throughout."""
    kept = [name for name in records[0] if name != "kind" and any(record[name] is not None for record in records)]
    return [{name: record[name] for name in kept} for record in records]
