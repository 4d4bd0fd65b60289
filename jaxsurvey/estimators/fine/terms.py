"""Splits a variance into the part that a method estimates and the part that needs none, and joins them again."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxsurvey.core import Sample, Status, Variance
from jaxsurvey.core.numerics import AnyArray, divide
from jaxsurvey.core.results import first_problem
from jaxsurvey.estimators.variance import variance_parts


class Terms(NamedTuple):
    """Each stratum's randomly drawn PSUs in summary, and the variance that the usual formula supplies."""

    psus: Float[Array, "strata"]
    total: Float[Array, "strata"]
    squares: Float[Array, "strata"]  # of the PSUs' totals about their mean
    fraction: Float[Array, "strata"]  # the sampling fraction; zero where no correction applies
    rest: Variance

    def unit_values(self, size: AnyArray) -> tuple[Array, Array]:
        """Each stratum's mean and sum of squares with the weights taken off."""
        size = jnp.asarray(size, self.total.dtype)
        return self.total / size, self.squares * (self.psus / size) ** 2


def split(z: Float[Array, "rows"], sample: Sample, treated: Bool[AnyArray, "strata"], corrected: bool) -> Terms:
    """The terms of the variance of ``z.sum()``, less the first-stage terms of the treated strata.

    A method that makes no finite-population correction already covers the later stages of its strata.
    """
    first = sample.stages[0]
    strata = first.parents
    if len(treated) != strata.count:
        raise ValueError(f"This rule was built for {len(treated)} strata, but the sample has {strata.count}.")
    if not corrected:
        first = replace(first, probability=jnp.where(strata.expand(treated), first.probability >= 1, first.probability))
    parts = variance_parts(z, sample._replace(stages=(first, *sample.stages[1:])))
    dtype = parts.psu_totals.dtype
    random = (first.present & (first.probability < 1)).astype(dtype)
    psus, total = strata.sum(random), strata.sum(random * parts.psu_totals)
    squares = strata.sum(random * (parts.psu_totals - strata.expand(divide(total, psus))) ** 2)
    fraction = divide(strata.sum(random * jnp.asarray(first.probability, dtype)), psus)
    rest = Variance(
        jnp.sum(jnp.where(treated, 0, parts.between) + parts.within),
        jnp.sum(jnp.where(treated, 0, jnp.maximum(psus - 1, 0))),
        first_problem(
            (jnp.any(parts.lonely & ~jnp.asarray(treated)), Status.LONELY_PSU),
            (parts.lonely_below.any(), Status.LONELY_SUBUNIT),
        ),
    )
    return Terms(psus, total, squares, fraction, rest)


def join(terms: Terms, value: Array, df: AnyArray, status: AnyArray = Status.OK) -> Variance:
    """A method's estimate plus the rest, on Satterthwaite's degrees of freedom for the sum."""
    rest = terms.rest
    whole, df = value + rest.value, jnp.asarray(df, value.dtype)
    share = divide(value, whole, 1)
    # Later stages alone bring no degrees of freedom of their own.
    df = jnp.where(rest.df > 0, divide(1, divide(share**2, df) + divide((1 - share) ** 2, rest.df), rest.df), df)
    status = first_problem(
        (rest.status != Status.OK, rest.status),
        (status != Status.OK, status),
        (~jnp.isfinite(whole), Status.NOT_FINITE),
    )
    return Variance(jnp.where(status == Status.OK, whole, jnp.nan), df, status)


def occupied(z: Float[Array, "rows"], sample: Sample) -> Bool[Array, "strata"]:
    """The strata that bear on an estimate. A domain is marked by zero weights outside it."""
    return sample.strata.sum((sample.weight != 0) | (z != 0)) > 0
