"""Textbook design variances, differentiable in sample sizes and population parameters."""

import jax.numpy as jnp
from jax import Array

from jaxsurvey.core import Groups
from jaxsurvey.core.numerics import AnyArray, divide


def srs_variance(N: AnyArray, n: AnyArray, S2: AnyArray) -> AnyArray:
    """N (N - n) S² / n: the variance of an expanded total under SRS without replacement.

    It works element by element, so its sum over strata is the stratified variance (Cochran 1977).

    >>> srs_variance(50, 10, 2.0)
    400.0
    """
    return N * (N - n) * S2 / n


def group_variances(values: AnyArray, groups: Groups) -> Array:
    """Each group's variance with divisor size - 1; zero in a group of one."""
    size = groups.sum(jnp.ones_like(values))
    centred = values - groups.expand(divide(groups.sum(values), size))
    return divide(groups.sum(centred**2), size - 1)
