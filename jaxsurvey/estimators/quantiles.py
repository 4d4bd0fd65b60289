"""Weighted quantiles, with Woodruff's (1952) interval in place of the gradient that they lack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxsurvey.core import Estimate, Groups, Sample, Status, Variance, t_quantile
from jaxsurvey.core.numerics import AnyArray, divide
from jaxsurvey.estimators.assemble import assemble
from jaxsurvey.estimators.expansion import hajek
from jaxsurvey.estimators.variance import VarianceRule, total_variance


class Ranked(NamedTuple):
    """Rows sorted by domain and then by value. A row of weight zero has an infinite value."""

    y: Float[AnyArray, "rows"]
    weight: Float[AnyArray, "rows"]
    domains: Groups


def ranked_quantiles(ranked: Ranked, p: Float[AnyArray, "domains"]) -> Float[Array, "domains"]:
    """Each domain's smallest value at which the weighted distribution function reaches its ``p``.

    It is NaN for an empty domain, and for ``p`` outside 0..1.
    """
    y, weight, domains = ranked
    codes, rows = jnp.asarray(domains.codes), len(y)
    # As shares, a light domain's weights are not lost in the running sum of the heavy ones before it.
    running = jnp.cumsum(weight * domains.expand(divide(1, domains.sum(weight))))
    ends = jnp.cumsum(domains.sum(jnp.ones(rows, jnp.int32)))
    top = jnp.where(ends > 0, running[ends - 1], 0)
    bottom = jnp.concatenate([jnp.zeros(1, top.dtype), top[:-1]])
    target = bottom + p * (top - bottom) - 16 * jnp.finfo(top.dtype).eps * top
    last_of_tie = ((y != jnp.roll(y, -1)) | (codes != jnp.roll(codes, -1))).at[-1].set(True)
    reached = last_of_tie & (running >= domains.expand(target))
    value = jax.ops.segment_min(jnp.where(reached, y, jnp.inf), codes, domains.count)
    return jnp.where((p >= 0) & (p <= 1) & jnp.isfinite(value), value, jnp.nan)


def quantile(
    sample: Sample, *, y: str = "y", q: AnyArray = 0.5, level: float = 0.95, variance: VarianceRule = total_variance
) -> Estimate:
    """The smallest value at which the weighted distribution function reaches ``q``.

    The standard error is the width of Woodruff's interval over 2 t. Where that interval runs off the
    sample's range there is none, and the status is ``TOO_FEW_UNITS``.

    Args:
        sample: The sample.
        y: The column to estimate.
        q: The probability, from 0 to 1.
        level: The confidence level of the interval behind the standard error.
        variance: The variance rule.

    >>> from jaxsurvey.designs import observed_sample
    >>> float(quantile(observed_sample({"y": [7.0, 1.0, 4.0]}, [1, 1, 1])).value)
    4.0
    """
    weight = jnp.asarray(sample.weight)
    values = jnp.where(weight != 0, sample.column(y), jnp.inf)
    order = jnp.argsort(values)
    ranked = Ranked(values[order], weight[order], Groups.equal(1, len(values)))
    value = ranked_quantiles(ranked, jnp.asarray(q, weight.dtype))[0]
    share = hajek(sample.with_columns(y=values <= value), variance=variance)
    t = t_quantile((1 + level) / 2, share.df)
    low, high = (ranked_quantiles(ranked, share.value + sign * t * share.se)[0] for sign in (-1, 1))
    off_range = (share.status == Status.OK) & jnp.isnan(high - low)
    spread = Variance(((high - low) / (2 * t)) ** 2, share.df, jnp.where(off_range, Status.TOO_FEW_UNITS, share.status))
    return assemble(value, spread, (weight.sum() == 0, Status.EMPTY), (jnp.isnan(values).any(), Status.NOT_FINITE))
