"""The terms d_k of a contrast's variance, and their degrees of freedom in small samples."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxsurvey.core.numerics import AnyArray, divide
from jaxsurvey.estimators.experiment.cells import Cells

VARIANCES = ("separate", "pooled", "block-centred", "block-centred-n")


def cell_terms(cells: Cells, z: Float[Array, "units"], variance: str, inflation: AnyArray = 1) -> Array:
    """Each cell's part of its arm's d_k, from the units' weighted residuals. ``inflation`` scales their squares."""
    sums = cells.sum(z)
    if variance == "block-centred":
        centre = cells.layout.blocks.expand(divide(sums.sum(0), cells.block_n))
    else:
        centre = cells.expand(divide(sums, cells.n))
    squares = cells.sum(jnp.where(cells.layout.present, inflation * (z - centre) ** 2, 0))
    squares = squares if variance == "separate" else squares.sum(0)
    return cells.block_n * cells.expansion * divide(squares, _free(cells.n, variance))


def too_thin(cells: Cells, variance: str) -> Bool[Array, ""]:
    """Whether some block in the sample has too few units for this variance."""
    return jnp.any((_free(cells.n, variance) < 1) & (cells.block_n > 0))


def small_sample_terms(
    cells: Cells, z: Array, variance: str, inflation: Array, mass: Array, slopes: Array
) -> tuple[Float[Array, "arms"], Float[Array, "arms"]]:
    """d_k from residuals corrected for leverage, and its degrees of freedom. Pooled terms share theirs.

    Args:
        cells: The assignment.
        z: The units' g-weighted residuals.
        variance: One of `VARIANCES`.
        inflation: What undoes the fit's shrinking of each squared residual.
        mass: Each unit's weighted size within the domain.
        slopes: The effective number of coefficients that each arm's fit has beyond its mean.
    """
    terms = cell_terms(cells, z, variance, inflation)
    informative = cells.sum((mass != 0).astype(z.dtype))
    free = jnp.maximum(_free(informative, variance), 1)
    if variance == "separate":
        relative = divide(terms, terms.sum(1, keepdims=True))
        # The twos remove the bias of squared variance estimates, which is severe in cells of two or three.
        df = divide(1, jnp.sum(relative**2 / (free + 2), 1), jnp.inf) - 2
        most = jnp.sum(jnp.where(informative > 0, free, 0), 1)
        return terms.sum(1), jnp.maximum(jnp.minimum(df, most) * (1 - divide(slopes, most)), 1)
    # Pooling takes the error variance to be common, so the weights alone decide each block's part.
    part = cells.sum(divide(mass, mass.max()) ** 2).sum(0) * cells.expansion.sum(0)
    df = divide(1, jnp.sum(divide(part, part.sum()) ** 2 / free))
    most = jnp.sum(jnp.where(informative.sum(0) > 0, free, 0))
    means = cells.arms - 1 if variance == "block-centred" else 0  # taken out of the residuals beforehand
    df = jnp.maximum(df * (1 - divide(means + slopes.sum(), most)), 1)
    return terms.sum(1) * most / jnp.maximum(most - means, 1), jnp.full(cells.arms, df)


def _free(n: Float[Array, "arms blocks"], variance: str) -> Array:
    """The degrees of freedom of each cell's, or block's, sum of squares."""
    if variance == "separate":
        return n - 1
    return n.sum(0) - (len(n) if variance == "pooled" else 1)
