"""R survey's three treatments of a lonely PSU. They need no order, and suit a few lonely strata among many.

As in R, a stratum with no row in the domain (no non-zero weight) takes no part.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsurvey.core import Sample, Status, Variance
from jaxsurvey.core.numerics import divide
from jaxsurvey.core.results import first_problem
from jaxsurvey.estimators.fine.terms import occupied
from jaxsurvey.estimators.variance import design_df, variance_parts


def certainty(z: Float[Array, "rows"], sample: Sample) -> Variance:
    """A lonely unit, at any stage, adds nothing. This understates the variance unless it was certain."""
    parts = variance_parts(z, sample)
    value = jnp.sum(parts.between + parts.within)
    return Variance(value, design_df(sample).astype(value.dtype), first_problem())


def adjust(z: Float[Array, "rows"], sample: Sample) -> Variance:
    """A lonely PSU adds (1 - pi)(t - the mean of all PSU totals)², as in survey 4.5.

    The degrees of freedom are PSUs less strata or, where that is zero, lonely strata less one.
    """
    parts, first, used = variance_parts(z, sample), sample.stages[0], occupied(z, sample)
    totals = parts.psu_totals
    centre = divide(totals.sum(), jnp.sum(first.present & first.parents.expand(used), dtype=totals.dtype))
    alone = first.present & first.parents.expand(parts.lonely & used)
    extra = jnp.where(alone, (1 - jnp.asarray(first.probability, totals.dtype)) * (totals - centre) ** 2, 0)
    value, df = jnp.sum(parts.between + parts.within) + extra.sum(), design_df(sample)
    df = jnp.where(df > 0, df, jnp.maximum(parts.lonely.sum() - 1, 0))
    return Variance(value, df.astype(value.dtype), first_problem())


def average(z: Float[Array, "rows"], sample: Sample) -> Variance:
    """A lonely stratum adds the mean first-stage term of the others, of which there must be one."""
    parts, used = variance_parts(z, sample), occupied(z, sample)
    dtype = parts.between.dtype
    strata, others = used.sum(dtype=dtype), jnp.sum(used & ~parts.lonely, dtype=dtype)
    status = first_problem(
        ((others == 0) & (strata > 0), Status.TOO_FEW_GROUPS),
        (jnp.any(parts.lonely_below & used), Status.LONELY_SUBUNIT),
    )
    value = parts.between.sum() * divide(strata, others) + parts.within.sum()
    return Variance(jnp.where(status == Status.OK, value, jnp.nan), design_df(sample).astype(dtype), status)
