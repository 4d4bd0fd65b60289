"""Solves a separable problem through its Lagrange dual, in which the sizes have a closed form.

optax's L-BFGS takes the cheap steps, each of which costs strata times constraints. It works on the
prices' square roots, in which the dual is quadratic when targets share no stratum. A few Newton steps
behind a barrier then settle which constraints bind, however alike they are. Both kinds of step share
one loop and one line search, so the model is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurvey.allocation.optimality import slackness, tolerance, with_objective
from jaxsurvey.allocation.separable import Separable
from jaxsurvey.core.numerics import divide, matmul

_LBFGS_STEPS, _STEPS, _LINE_STEPS = 25, 300, 50
_HANDOVER = 1e-8  # Newton's method takes over once a step promises less than this share of the objective


class _Search(NamedTuple):
    place: Array  # the prices' roots while `newton` is False, and then the prices
    newton: Array
    direction: Array
    ascent: Array  # the slope along the direction
    barrier: Array
    memory: Any  # L-BFGS's
    price: Array  # the answer so far: zero where a constraint is slack
    going: Array
    steps: Array


def solve_dual(model: Separable, guess: Array, reach: Array) -> tuple[Array, Array]:
    """The optimal sizes and prices, from a guess at the prices and each constraint's typical magnitude.

    If the constraints cannot be met, the prices are huge and the sizes come as close as they can.
    """
    import optax

    reach = jnp.where(reach > 0, reach, 1)
    worth = matmul(guess, reach)
    units = jnp.concatenate([jnp.where(worth > 0, worth, 1)[None], reach])
    scaled = model._replace(
        offset=model.offset / units,
        rising=model.rising / units[: len(model.rising), None],
        falling=model.falling / units[:, None],
        limit=model.limit / reach,
    )
    root, zero, lbfgs = jnp.sqrt(guess * reach / units[0]), jnp.zeros_like(worth), optax.scale_by_lbfgs()
    start = _Search(root, jnp.array(False), 0 * root, zero, zero, lbfgs.init(root), root, jnp.array(True), jnp.int32(0))
    price = jax.lax.while_loop(lambda s: s.going, lambda s: _step(scaled, lbfgs, s), start).price
    return scaled.sizes(price), price * units[0] / reach


def _step(model: Separable, lbfgs: Any, s: _Search) -> _Search:
    """Moves along the direction, and picks the next one."""
    length, place, n, excess = _line_search(model, s)
    slope, stalled = 2 * place * excess, (s.steps > 0) & (length == 0)

    def lbfgs_step() -> _Search:
        direction, memory = lbfgs.update(-slope, s.memory, place)
        return s._replace(place=place, direction=-direction, ascent=-matmul(direction, slope), memory=memory)

    def newton_step() -> _Search:
        found = _newton_step(model, s, jnp.where(s.newton, place, place**2), n, excess, length)
        return found._replace(going=found.going & (s.steps < _STEPS) & ~(s.newton & stalled))

    newton = s.newton | stalled | (s.steps >= _LBFGS_STEPS) | ((s.steps > 0) & (s.ascent < _HANDOVER))
    return jax.lax.cond(newton, newton_step, lbfgs_step)._replace(newton=newton, steps=s.steps + 1)


def _newton_step(model: Separable, s: _Search, price: Array, n: Array, excess: Array, length: Array) -> _Search:
    """Measures the residual, and finds a primal-dual direction for the dual plus a logarithmic barrier."""
    eps, (aim, accept) = float(jnp.finfo(price.dtype).eps), tolerance(price.dtype)
    pull, free = model.terms(n, 1), model.free(n)
    total = matmul(with_objective(price), pull)
    slack, share = slackness(excess, model.limit, price, pull[1:], total, free)

    inside = jnp.maximum(price, eps**3 if eps < 1e-10 else eps**2)
    # L-BFGS can leave a broken constraint with no price, and the barrier must be high enough to lift it.
    gap = matmul(jnp.maximum(inside, 1e-3 * jnp.minimum(excess, 1)), jnp.abs(excess)) / len(price)
    # The barrier never rises, or steps could cycle. It falls fast after a full step, and hardly after a short one.
    fall = jnp.clip((1 - length) ** 2, 0.005, 0.9)
    barrier = jnp.where(s.newton, fall * jnp.clip(gap, 0.01 * s.barrier, s.barrier), 0.01 * gap)
    rows = model.terms(n, -1)[1:] * jnp.sqrt(divide(free, total))
    hessian, slope = matmul(rows, rows.T), excess + barrier / inside
    stiffness = jnp.maximum(-excess, barrier / inside) / inside + _give(price)
    matrix = hessian + jnp.eye(len(price), dtype=price.dtype) * (stiffness + 100 * eps * hessian)
    direction = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), slope)
    return s._replace(
        place=inside,
        direction=direction,
        ascent=matmul(direction, slope),
        barrier=barrier,
        price=jnp.where((slack >= share) & (share < accept), 0, price),
        going=jnp.max(jnp.abs(jnp.minimum(slack, share))) > aim,
    )


def _give(price: Array) -> float:
    """How far a constraint yields for each unit of its price: too little to see, but the dual stays bounded."""
    return tolerance(price.dtype).aim * 1e-3


def _line_search(model: Separable, s: _Search) -> tuple[Array, Array, Array, Array]:
    """The step's length and end, and the sizes and excesses there.

    It bisects on the slope, which keeps its digits where differences of the dual's value have lost theirs.
    """
    uphill = s.ascent > 0
    direction = jnp.where(uphill, s.direction, 0)
    inside = 1 / jnp.maximum(1, jnp.max(jnp.where(s.newton, -direction / s.place, 0)) / 0.999)

    def bisect(carry: tuple) -> tuple:
        low, high, length, count = carry[:4]
        place = s.place + length * direction
        price = jnp.where(s.newton, place, place**2)
        n = model.sizes(price)
        excess = model.values(n)[1:] - _give(price) * price
        slope = matmul(direction, jnp.where(s.newton, excess + s.barrier / place, 2 * place * excess))
        found = (slope >= jnp.where(s.newton, -0.05, -0.5) * s.ascent) & ((slope <= 0.7 * s.ascent) | (count == 0))
        done = found | ~uphill | (count == _LINE_STEPS)
        low, high = jnp.where(slope > 0, length, low), jnp.where(slope > 0, high, length)
        shorter = jnp.where(low > 0, (low + high) / 2, high / jnp.where(count < 3, 2, 16))
        return low, high, jnp.where(done, length, shorter), count + 1, done, place, n, excess

    start = (jnp.zeros_like(inside), inside, inside, 0, jnp.array(False), s.place, model.lower, s.place)
    _, _, length, count, _, place, n, excess = jax.lax.while_loop(lambda carry: ~carry[4], bisect, start)
    return jnp.where(uphill & (count <= _LINE_STEPS), length, 0), place, n, excess
