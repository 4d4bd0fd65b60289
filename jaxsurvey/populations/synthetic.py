"""General-purpose synthetic frames."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxsurvey.core.numerics import AnyArray


def business_frame(rows: int = 20_000, seed: int = 0) -> dict[str, np.ndarray]:
    """A skewed frame like a business register, made on the host.

    ``x`` is last year's turnover and ``y`` this year's. ``stratum`` holds four size classes, cut on a
    noisy measure of size, whose growth rates differ; ``cluster`` holds areas of unequal size.

    >>> sorted(business_frame(100))
    ['cluster', 'stratum', 'x', 'y']
    """
    rng = np.random.default_rng(seed)
    log_size = rng.normal(size=rows)
    x = 100 * np.exp(log_size + 0.35 * rng.normal(size=rows))
    stratum = np.digitize(log_size, [0.0, 1.0, 1.9])
    y = np.array([0.85, 1.0, 1.15, 1.3])[stratum] * x * rng.gamma(25, 1 / 25, rows)
    cluster = (max(rows // 40, 1) * rng.beta(1.5, 2.5, rows)).astype(np.int64)
    return {"y": y, "x": x, "stratum": stratum, "cluster": cluster}


def linear_population(
    key: PRNGKeyArray,
    x: Float[AnyArray, "rows"],
    *,
    intercept: AnyArray = 0.0,
    slope: AnyArray = 1.0,
    sd: AnyArray = 1.0,
    power: AnyArray = 0.5,
) -> dict[str, Array]:
    """Columns ``x`` and ``y = intercept + slope x + sd |x|**power e``, with e standard normal.

    Each parameter is one number or one a row, so it can vary by stratum.
    """
    x = jnp.asarray(x) * 1.0
    return {
        "y": intercept + slope * x + sd * jnp.abs(x) ** power * jax.random.normal(key, x.shape, x.dtype),
        "x": x,
    }
