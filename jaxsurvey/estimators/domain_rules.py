"""Domain variances where the sparse formula of `domains` is not the whole answer: other rules, and calibration."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxsurvey.core import Groups, Sample, Variance
from jaxsurvey.core.numerics import divide, matmul
from jaxsurvey.estimators.calibration import Projection
from jaxsurvey.estimators.domains import DomainCells, domain_variances
from jaxsurvey.estimators.variance import VarianceRule, variance_parts


def contrast_variances(
    z: Float[Array, "rows"],
    sample: Sample,
    domains: Groups,
    pairs: Int[Array, "contrasts 2"],
    rule: VarianceRule,
    projection: Projection | None = None,
) -> Variance:
    """Any rule's variance of the first domain of each pair less the second, which is -1 for none.

    The pairs are taken in turn, so memory follows the rows alone.
    """
    codes = jnp.asarray(domains.codes) if domains.count > 1 else 0

    def one(pair: Array) -> Variance:
        part = jnp.where(codes == pair[0], z, jnp.where(codes == pair[1], -z, 0))
        return rule(part if projection is None else projection.linearise(part), sample)

    return jax.lax.map(one, pairs)


def calibrated_domain_variances(
    z: Float[Array, "rows"], sample: Sample, cells: DomainCells, projection: Projection
) -> tuple[Variance, Float[Array, "domains"]]:
    """Each domain's `total_variance` after calibration, in one pass a calibration total and none a domain.

    The variance is a quadratic form Q, so that of z - wXb is Q(z, z) - 2 Q(z, wX) b + b' Q(wX, wX) b.
    The second result is the size of those terms: a variance far below it has lost digits.
    """
    x, weight = projection.x, projection.weight
    fitted = projection.fit_weight * divide(z, weight)

    def half_variance(z: Array) -> Array:
        parts = variance_parts(z, sample)
        return jnp.sum(parts.between + parts.within) / 2

    def against(unit_vector: Array) -> tuple[Array, Array, Array]:
        column = jnp.where(weight != 0, x.times(unit_vector), 0)
        form = jax.grad(half_variance)(weight * column)
        return cells.rows.sum(fitted * column), cells.rows.sum(z * form), x.totals(weight * form)

    moments, cross, square = jax.lax.map(against, jnp.eye(x.width, dtype=z.dtype))
    b = projection.solver.solve(moments)
    plain = domain_variances(z, sample, cells)
    value = plain.value + jnp.sum(b * (matmul(square, b) - 2 * cross), axis=0)
    return plain._replace(value=value), plain.value + jnp.sum(jnp.abs(b) * matmul(jnp.abs(square), jnp.abs(b)), axis=0)
