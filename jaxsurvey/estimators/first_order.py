"""The estimators' design variances by formula: exact for Horvitz-Thompson, first-order for the others."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurvey.core import Groups
from jaxsurvey.core.numerics import divide, float_dtype
from jaxsurvey.designs import Design

NAMES = ("ht", "hajek", "ratio-separate", "ratio-combined", "regression-separate", "regression-combined")


@partial(jax.jit, static_argnames="names")
def formula_variances(design: Design, frame: Mapping[str, Any], names: tuple[str, ...]) -> Array:
    """The variances of estimated means of ``frame["y"]``, from each estimator's population residuals.

    Args:
        design: The design.
        frame: Columns ``"y"`` and, for ratio and regression estimators, ``"x"``.
        names: Estimators out of `NAMES`.
    """
    for name in set(names) - set(NAMES):
        raise ValueError(f"Unknown estimator {name!r}; choose from {', '.join(NAMES)}.")
    residuals = jnp.stack([_residuals(design, frame, name) for name in names])
    return jax.vmap(design.true_variance)(residuals) / float(design.rows) ** 2


def _residuals(design: Design, frame: Mapping[str, Any], estimator: str) -> Array:
    y = jnp.asarray(frame["y"], float_dtype(frame))
    if estimator in ("ht", "hajek"):
        return y if estimator == "ht" else y - y.mean()
    x = jnp.asarray(frame["x"], y.dtype)
    strata = Groups.of_codes(design.stratum_codes(), len(design.sizes))
    fits = strata if estimator.endswith("separate") else Groups.equal(1, design.rows)
    instrument = jnp.ones_like(x)
    if estimator.startswith("regression"):
        y, x = (values - strata.expand(strata.sum(values) / design.sizes) for values in (y, x))
        instrument = x
    if estimator == "regression-combined":
        odds = 1 / design.inclusion_probabilities() - (design.method != "srswr")
        instrument = x * odds * strata.expand(divide(design.sizes.astype(y.dtype), design.sizes - 1))
    return y - fits.expand(divide(fits.sum(instrument * y), fits.sum(instrument * x))) * x
