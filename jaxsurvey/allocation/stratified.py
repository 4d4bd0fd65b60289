"""A stratified problem is separable as it stands: one constraint has a closed form, and several need one dual."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurvey.allocation.closed_forms import share_out
from jaxsurvey.allocation.dual import solve_dual
from jaxsurvey.allocation.optimality import Point
from jaxsurvey.allocation.problem import Problem
from jaxsurvey.allocation.separable import Separable
from jaxsurvey.core.numerics import divide, matmul

_GUESS_ROUNDS = 8


def separable_form(problem: Problem) -> Separable:
    """The problem exactly, with costs measured from the lower bounds and variances from the upper ones."""
    N, S2, response = problem.criterion
    lower, upper = problem.lower, problem.upper
    variance, cost = jnp.atleast_2d(S2) * (N**2 / response), jnp.broadcast_to(problem.cost.each, N.shape)[None]
    at_lower, at_upper, nothing = problem.values(lower), problem.values(upper), jnp.zeros_like(cost)
    if problem.importance is None:
        offset, rising, falling = at_upper.at[0].set(at_lower[0]), cost, jnp.concatenate([nothing, variance])
    else:
        weighted = matmul(problem.importance.reshape(1, -1), variance)
        offset = at_lower.at[0].set(at_upper[0])
        rising, falling = jnp.concatenate([nothing, cost]), jnp.concatenate([weighted, nothing])
    return Separable(offset, rising, falling, lower, upper, lower, upper, problem.limit)


def solve_stratified(problem: Problem) -> Point:
    model = separable_form(problem)
    # A limit that equals the best attainable value may miss it by a rounding error.
    reachable = jnp.all(model.offset[1:] <= 100 * jnp.finfo(model.offset.dtype).eps * jnp.abs(model.limit))
    room = jnp.maximum(-model.offset[1:], 0)
    if problem.importance is not None:
        cost = model.rising[1]
        n, scale = share_out(room[0], jnp.sqrt(model.falling[0] / cost), cost, model.lower, model.upper)
        return Point(n, scale[None] ** -2, reachable)
    n, price = _one_target(model, room[0]) if len(room) == 1 else _many_targets(model, room)
    return Point(jnp.where(reachable, n, model.upper), price, reachable)


def _one_target(model: Separable, room: Array) -> tuple[Array, Array]:
    """The variance is linear in 1/n, so the room under the target is shared out like a budget."""
    variance, least, most = model.falling[1], 1 / model.upper, 1 / model.lower
    inverse, scale = share_out(room, jnp.sqrt(divide(model.rising[0], variance)), variance, least, most)
    n = jnp.where(inverse <= least, model.upper, 1 / inverse)
    return jnp.where((inverse >= most) | (variance == 0), model.lower, n), scale[None] ** -2


def _many_targets(model: Separable, room: Array) -> tuple[Array, Array]:
    """Starts from each target's price if it stood alone, reduced where it shares its strata with others."""
    variance, cost = model.falling[1:], model.rising[0]
    shape = jnp.sqrt(variance / cost)

    def take_all(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Shares each target's room among the strata that the last round left below their upper bounds."""
        scale, reach = carry
        sampled = scale[:, None] * shape < model.upper
        rest = room + matmul(jnp.where(sampled, variance, 0), 1 / model.upper)
        weight = matmul(jnp.where(sampled, shape, 0), cost)
        return jnp.where(weight > 0, weight / rest, scale), jnp.where(weight > 0, rest, reach)

    scale, reach = jax.lax.fori_loop(0, _GUESS_ROUNDS, take_all, (jnp.zeros_like(room), room))
    alone = scale**2
    guess = alone * (alone * jnp.max(variance * divide(1, matmul(alone, variance)), axis=1))
    offset = model.offset.at[1:].set(jnp.where(reach > 0, -room, -1))
    return solve_dual(model._replace(offset=offset), guess, reach)
