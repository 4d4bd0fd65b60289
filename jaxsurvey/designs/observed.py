"""Describes a sample that has already been drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsurvey.core import Groups, Sample, Stage
from jaxsurvey.core.numerics import AnyArray
from jaxsurvey.designs.nesting import Level, label_columns, nest

KINDS = ("fixed", "poisson", "systematic")


def observed_sample(
    data: Mapping[str, Any],
    weight: AnyArray = None,
    *,
    strata: AnyArray = None,
    clusters: AnyArray = None,
    fpc: Sequence[AnyArray] = (),
    kind: str = "fixed",
    sizes: AnyArray = None,
    totals: Mapping[str, Any] | None = None,
) -> Sample:
    """A `Sample` from plain arrays. The labels and ``fpc`` must be concrete; the rest may be traced.

    Args:
        data: The columns, by name.
        weight: Design weights. Without them ``fpc`` implies the weights, or else they are one.
        strata: Each row's stratum label.
        clusters: Each row's cluster label, or a list of such arrays from the largest units down.
        fpc: One array a stage, with an entry a row: population sizes, or, if none exceeds one,
            selection probabilities. A stage without one counts as drawn with replacement. One array
            more than ``clusters`` has describes the rows within the last clusters.
        kind: The first stage's variance estimator: see `Stage`. A systematic sample's rows, or
            PSU labels, must be in the order of selection.
        sizes: The population's rows in each stratum, in the order of the sorted labels.
        totals: Known totals by column: one a stratum, or one in all.

    >>> observed_sample({"y": [3.0, 5.0]}, fpc=[[10, 10]]).weight.tolist()
    [5.0, 5.0]
    """
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of stage {kind!r}; choose from {', '.join(KINDS)}.")
    data = {name: _array(column) for name, column in data.items()}
    rows = len(next(iter(data.values())) if data else weight)
    columns = label_columns(clusters)
    if len(fpc) > len(columns) + 1:
        raise ValueError(f"Got {len(fpc)} arrays in fpc for {len(columns) + 1} stages; give one a stage.")
    fpc = [np.asarray(column, float) for column in fpc]
    _, levels = nest(rows, strata, columns)
    members = Groups.of_codes(levels[-1].code, len(levels[-1].parent))
    if len(fpc) > len(columns) or not columns:
        place = np.arange(rows, dtype=np.int32)
        if kind == "systematic" and not columns:
            order = np.argsort(levels[-1].code, kind="stable")
            place[order] = place.copy()
            levels.append(Level(place, levels[-1].code[order]))
            members = Groups.of_codes(place, rows)
        else:
            levels.append(Level(place, levels[-1].code))
            members = Groups.equal(rows, 1)
    stages, implied = [], np.ones(rows)
    for depth, (above, level) in enumerate(zip(levels, levels[1:], strict=False)):
        probability = np.zeros(len(level.parent))
        if depth < len(fpc):
            probability = _probabilities(np.broadcast_to(fpc[depth], rows), level, depth)
            if weight is None:
                implied /= probability[level.code]
        parents = Groups.of_codes(level.parent, len(above.parent))
        stages.append(Stage(parents, probability, np.ones(len(probability), bool), "fixed" if depth else kind))
    if sizes is None and len(fpc) == 1 and not columns and np.max(fpc[0]) > 1:
        sizes = np.bincount(
            levels[0].code, implied if weight is None else 1 / stages[0].probability[levels[1].code]
        ).round(6)
    weight = implied if weight is None else _array(weight) * 1.0
    known = None if totals is None else {name: _array(total) for name, total in totals.items()}
    return Sample(data, weight, tuple(stages), members, None if sizes is None else _array(sizes) * 1.0, known)


def _array(values: AnyArray) -> AnyArray:
    return values if isinstance(values, jax.Array) else np.asarray(values)


def _probabilities(fpc: np.ndarray, level: Level, depth: int) -> np.ndarray:
    """Each unit's selection probability, from row-wise population sizes or probabilities."""
    value = np.zeros(len(level.parent))
    value[level.code] = fpc
    if not np.all(np.isfinite(fpc) & (fpc > 0)) or np.any(value[level.code] != fpc):
        raise ValueError(f"The fpc of stage {depth + 1} must be positive, and the same in all of a unit's rows.")
    if value.max() <= 1:
        return value
    by_parent = np.zeros(level.parent.max() + 1)
    by_parent[level.parent] = value
    if np.any(by_parent[level.parent] != value):
        raise ValueError(f"The population size in the fpc of stage {depth + 1} varies within a stratum or cluster.")
    drawn = np.bincount(level.parent)[level.parent]
    if np.any(value < drawn):
        raise ValueError(f"The fpc of stage {depth + 1} gives a population size below the sample size.")
    return drawn / value
