"""The variances of all domains in one pass.

Each domain is a copy of the whole design that lists only the units in which it has rows. Laid side by
side, the copies are one stratified sample, no larger than the data, for the ordinary variance routine.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxsurvey.core import Groups, Sample, Stage, Status, Variance
from jaxsurvey.core.numerics import AnyArray
from jaxsurvey.core.results import first_problem
from jaxsurvey.designs.nesting import encode
from jaxsurvey.estimators.variance import Absent, design_df, variance_parts


class DomainCells(NamedTuple):
    """A sample's design split by domain. A cell is the part of one unit that lies in one domain."""

    rows: Groups  # the rows by domain
    members: Groups  # the rows by last-stage cell
    stages: tuple[Stage, ...]
    absent: tuple[Absent | None, ...]
    strata: Groups  # the strata's cells by domain


def domain_cells(sample: Sample, domain: AnyArray, count: int) -> DomainCells:
    """Splits a concrete sample's design by each row's domain code, from 0 to ``count - 1``."""
    if count == 1:
        everything, strata = Groups.equal(1, len(domain)), Groups.equal(1, sample.stages[0].parents.count)
        return DomainCells(everything, sample.members, sample.stages, (None,) * len(sample.stages), strata)
    rows = Groups.of_codes(np.asarray(domain, np.int32), count)
    cell_domain, unit = rows.codes, np.asarray(sample.members.codes)
    if sample.members.width == 1 and sample.stages[-1].kind != "systematic":
        members = sample.members
    else:
        members, cell_domain, unit = _cells(cell_domain, unit, sample.stages[-1])
    stages, absent = [], []
    for stage, above in zip(sample.stages[::-1], [*sample.stages[-2::-1], None], strict=True):
        parent = np.asarray(stage.parents.codes)
        probability, present = np.asarray(stage.probability), np.asarray(stage.present)
        parents, cell_domain, cell_parent = _cells(cell_domain, parent[unit], above, stage.parents.count)
        stages.append(Stage(parents, probability[unit], present[unit], stage.kind))
        fpc = np.where(present, 1 - probability, 0)
        unlisted = (
            np.bincount(parent, value, stage.parents.count)[cell_parent]
            - np.bincount(parents.codes, value[unit], parents.count)
            for value in (fpc > 0, fpc)
        )
        number, total_fpc = unlisted
        absent.append(Absent(number, np.where(number > 0, total_fpc, 0)))  # type: ignore[arg-type]
        unit = cell_parent
    return DomainCells(rows, members, tuple(stages[::-1]), tuple(absent[::-1]), Groups.of_codes(cell_domain, count))


def _cells(
    domain: np.ndarray, unit: np.ndarray, stage: Stage | None, units: int | None = None
) -> tuple[Groups, np.ndarray, np.ndarray]:
    """The items by cell, and each cell's domain and unit. Cells are sorted by domain and then by unit."""
    units = units or len(stage.probability)  # type: ignore[union-attr]
    keys = domain.astype(np.int64) * units + unit
    if stage is not None and stage.kind == "systematic":
        # With the empty neighbours listed too, every difference that is left out is between two zeros.
        keys = np.concatenate([keys, keys - (unit > 0), keys + (unit < units - 1)])
    cells, codes = encode(keys)
    cell_domain = cells // units
    cell_unit = (cells - cell_domain * units).astype(np.int32)
    return Groups.of_codes(codes[: len(unit)], len(cells)), cell_domain.astype(np.int32), cell_unit


def domain_variances(z: Float[Array, "rows"], sample: Sample, cells: DomainCells) -> Variance:
    """The `total_variance` of each domain's part of ``z``, in time and memory that follow the rows alone.

    A lonely stratum voids only the domains that have rows in it.
    """
    parts = variance_parts(z, sample._replace(stages=cells.stages, members=cells.members), absent=cells.absent)
    value, lonely, lonely_below = cells.strata.sum(
        jnp.stack([parts.between + parts.within, parts.lonely, parts.lonely_below], axis=1)
    ).T
    status = first_problem((lonely > 0, Status.LONELY_PSU), (lonely_below > 0, Status.LONELY_SUBUNIT))
    df = jnp.full(value.shape, design_df(sample), value.dtype)
    return Variance(jnp.where(status == Status.OK, value, jnp.nan), df, status)


class DomainRatios(NamedTuple):
    """Each domain's estimate, and what its variance and design effect need."""

    value: Float[Array, "domains"]
    z: Float[Array, "rows"]  # each row's weight times its linearised value in its own domain
    scale: Float[Array, "domains"]  # the factor in z: one over the denominator, or 1 for a total
    size: Float[Array, "domains"]  # the sum of the weights
    spread: Float[Array, "domains"]  # the weighted sum of squares of the linearised values about their mean


def domain_ratios(
    weight: Float[Array, "rows"], y: Float[Array, "rows"], x: AnyArray, domains: Groups, total: AnyArray = False
) -> DomainRatios:
    """sum(w y) / sum(w x) in each domain: a ratio, or with x = 1 a mean. NaN where the denominator is zero.

    With ``total`` (which may be traced) and x = 1, it is sum(w y). Rows of weight zero count for nothing.
    """
    y, x = (jnp.where(weight != 0, values, 0) for values in (y, x))
    size, y_total, x_total = (domains.sum(weight * values) for values in (1, y, x))
    inverse = jnp.where(x_total == 0, 0, 1 / jnp.where(x_total == 0, 1, x_total))
    rough = y_total * inverse
    residual = y - domains.expand(rough) * x
    # A second pass recovers the digits that the first loses where y is large beside its spread.
    correction = domains.sum(weight * residual) * inverse
    residual -= domains.expand(correction) * x
    scale = jnp.where(total, 1, inverse)
    return DomainRatios(
        jnp.where(total, y_total, jnp.where(x_total == 0, jnp.nan, rough + correction)),
        weight * jnp.where(total, y, residual) * domains.expand(scale),
        scale,
        size,
        domains.sum(weight * residual**2) * scale**2,
    )
