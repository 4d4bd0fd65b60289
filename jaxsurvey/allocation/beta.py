"""The beta distribution function, for the million values of a pilot search.

JAX's own takes hundreds of terms of the continued fraction whatever the arguments; a few dozen suffice.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

_MOST_TERMS = 1000


def beta_cdf(a: Array, b: Array, x: Array) -> Array:
    """I_x(a, b), differentiable in x alone."""
    return _cdf(*jax.lax.stop_gradient((a, b)), x)


@jax.custom_jvp
def _cdf(a: Array, b: Array, x: Array) -> Array:
    # The fraction (Abramowitz and Stegun 1964, 26.5.8) converges fast below the mean; above it, use symmetry.
    flip = x > (a + 1) / (a + b + 2)
    p, q, z = jnp.where(flip, b, a), jnp.where(flip, a, b), jnp.where(flip, 1 - x, x)

    def two_terms(carry: tuple) -> tuple:
        k, upper, lower, value, _ = carry
        even = k * (q - k) * z / ((p + 2 * k - 1) * (p + 2 * k))
        odd = -(p + k) * (p + q + k) * z / ((p + 2 * k) * (p + 2 * k + 1))
        for term in (even, odd):
            upper, lower = 1 + term / upper, 1 / (1 + term * lower)
            value *= upper * lower
        return k + 1, upper, lower, value, jnp.any(jnp.abs(upper * lower - 1) > 8 * jnp.finfo(x.dtype).eps)

    first = 1 / (1 - (p + q) * z / (p + 1))
    start = (jnp.ones((), x.dtype), jnp.ones_like(z), first, first, jnp.array(True))
    fraction = jax.lax.while_loop(lambda carry: carry[4] & (carry[0] < _MOST_TERMS), two_terms, start)[3]
    tail = _kernel(a, b, x) * fraction / p
    return jnp.where(flip, 1 - tail, tail)


@_cdf.defjvp
def _cdf_derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, x = primals
    inside = (x > 0) & (x < 1)
    safe = jnp.where(inside, x, 0.5)
    return _cdf(a, b, x), jnp.where(inside, _kernel(a, b, safe) / (safe * (1 - safe)), 0) * tangents[2]


def _kernel(a: Array, b: Array, x: Array) -> Array:
    """x^a (1 - x)^b / B(a, b)."""
    return jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) + gammaln(a + b) - gammaln(a) - gammaln(b))
