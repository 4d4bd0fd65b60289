"""Large-sample power of the Wald test that all arms agree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Float

from jaxsurvey.core.numerics import AnyArray, float_dtype, on_host


def weighted_spread(means: Float[Array, "arms"], terms: Float[Array, "arms"]) -> Array:
    """sum (Y_k - Y_0)² / d_k about the precision-weighted mean: the Wald statistic, or its noncentrality."""
    means = means - means[0]
    return jnp.sum((means - jnp.sum(means / terms) / jnp.sum(1 / terms)) ** 2 / terms)


def wald_power(effects: Float[AnyArray, "arms"], terms: Float[AnyArray, "arms"], *, level: AnyArray = 0.95) -> Array:
    """The chance that the Wald test rejects, from the noncentral chi-square law. It is differentiable.

    Args:
        effects: The arms' true means, or their differences from any constant.
        terms: The arms' d_k, as from `VarianceComponents.arm_terms`.
        level: The test is at one minus it.

    >>> round(float(wald_power([0.0, 2.8], [0.5, 0.5])), 3)
    0.8
    """
    effects, terms = _arm_arrays(effects, terms)
    _check_probability("level", level)
    return _power_curve(len(terms) - 1, jnp.asarray(level, terms.dtype))(weighted_spread(effects, terms))


def detectable_effect(
    terms: Float[AnyArray, "arms"], *, power: AnyArray = 0.8, level: AnyArray = 0.95, pattern: AnyArray = None
) -> Array:
    """The smallest difference between two arms that the Wald test finds with this power, wherever the others lie.

    Args:
        terms: The arms' d_k. The result is differentiable in them.
        power: The wanted power.
        level: The test is at one minus it.
        pattern: The arms' effects up to a factor, such as ``[0, 1, 2]``. The result is then that factor.

    >>> round(float(detectable_effect([0.5, 0.5])), 2)
    2.8
    """
    shape, terms = _arm_arrays(terms if pattern is None else pattern, terms)
    _check_probability("level", level)
    _check_probability("power", power)
    curve = _power_curve(len(terms) - 1, jnp.asarray(level, terms.dtype))
    needed = _solve(curve, jnp.asarray(power, terms.dtype), 200.0 + 4 * len(terms))
    if pattern is None:
        return jnp.sqrt(needed * lax.top_k(terms, 2)[0].sum())
    return jnp.sqrt(needed / weighted_spread(shape, terms))


def _power_curve(df: int, level: Array) -> Callable[[Array], Array]:
    """Power as a function of the noncentrality."""
    critical = _solve(lambda c: -gammaincc(df / 2, c / 2), level - 1, 100.0 + 4 * df)
    j = jnp.arange(100 + 2 * df, dtype=level.dtype)
    # Summing the chance to accept makes the Poisson mixture's terms vanish whatever the noncentrality.
    accept = gammainc(df / 2 + j, critical / 2)

    def power(noncentrality: Array) -> Array:
        half = jnp.maximum(noncentrality / 2, jnp.finfo(level.dtype).eps ** 2)
        return 1 - jnp.sum(jnp.exp(j * jnp.log(half) - half - gammaln(j + 1)) * accept)

    return power


def _solve(increasing: Callable[[Array], Array], target: Array, most: float) -> Array:
    """Bisects on [0, most]. A last Newton step changes no digit, and carries the implicit derivative."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        short = increasing(middle) < target
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    root = lax.stop_gradient(lax.fori_loop(0, 60, halve, (jnp.zeros_like(target), jnp.full_like(target, most)))[1])
    value, slope = jax.jvp(increasing, (root,), (jnp.ones_like(root),))
    gap = target - value
    return root + (gap - lax.stop_gradient(gap)) / lax.stop_gradient(jnp.where(slope > 0, slope, 1))


def _arm_arrays(effects: AnyArray, terms: AnyArray) -> tuple[Array, Array]:
    dtype = float_dtype(terms)
    effects, terms = jnp.asarray(effects, dtype), jnp.asarray(terms, dtype)
    if terms.ndim != 1 or len(terms) < 2 or effects.shape != terms.shape:
        raise ValueError("Give one effect and one variance term for each of at least two arms.")
    return effects, terms


def _check_probability(name: str, value: AnyArray) -> None:
    if on_host(value) and not 0 < value < 1:
        raise ValueError(f"The {name} must lie between 0 and 1, not {value!r}.")
