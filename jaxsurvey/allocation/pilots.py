"""What a pilot survey is worth, exactly, and the designs that do best when the intraclass correlation is unknown.

A balanced pilot of normal data estimates the correlation through its F ratio alone, so the main
survey's cluster size has a known law and nothing needs simulating (Al-Zoubi 2010, chapter 6).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurvey.allocation.beta import beta_cdf
from jaxsurvey.allocation.cluster_size import clustered_variance, cost_adjusted_deff, threshold
from jaxsurvey.core.compiling import quick_jit
from jaxsurvey.core.numerics import AnyArray, divide, float_dtype, matmul
from jaxsurvey.core.results import Status, first_problem

PILOT_GRID = (2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 75, 100)
_NODES = 65  # a longer list of correlations is searched on a grid of this many


class Costs(NamedTuple):
    """The main survey's budget, the cost of a cluster and the cost of a unit."""

    budget: AnyArray
    cluster: AnyArray
    unit: AnyArray

    def of(self, clusters: AnyArray, size: AnyArray) -> AnyArray:
        """The cost of so many clusters of one size."""
        return clusters * (self.cluster + size * self.unit)


class ClusterPlan(NamedTuple):
    """A two-stage design and its loss at each intraclass correlation. The numbers are NaN unless the status is OK.

    Attributes:
        pilot_clusters: The pilot's clusters; zero without a pilot.
        pilot_size: The units in each of them.
        size: The main survey's cluster size or, after a pilot, its cap.
        variance: The main survey's expected variance at each correlation, over that of one unit.
        cdeff: The cost-adjusted design effect at each correlation.
        loss: ``cdeff`` over that of the best size for a known correlation.
        status: OK, INVALID_PARAMETER, or INFEASIBLE if no candidate leaves two clusters for the main survey.
    """

    pilot_clusters: Array
    pilot_size: Array
    size: Array
    variance: Array
    cdeff: Array
    loss: Array
    status: Array


@quick_jit(static_argnames=("lower", "upper", "rule", "round_clusters"))
def pilot_variance(
    icc: AnyArray,
    pilot_clusters: AnyArray,
    pilot_size: AnyArray,
    cap: AnyArray,
    costs: Costs,
    *,
    lower: int = 2,
    upper: int = 100,
    rule: str = "brooks",
    round_clusters: bool = False,
) -> Array:
    """The expected variance of a main survey whose size is `capped_cluster_size` of a pilot's REML estimate.

    It is a multiple of one unit's variance, and differentiable in ``icc`` and the costs. The arrays broadcast.

    Args:
        icc: The true intraclass correlation.
        pilot_clusters: The pilot's clusters, two or more.
        pilot_size: The units in each, two or more.
        cap: The largest size that the main survey may take. Outside ``lower`` to ``upper`` the result is NaN.
        costs: The pilot is paid for on top of the budget.
        lower: The smallest size that the main survey may take.
        upper: The largest cap.
        rule: How the size is rounded: ``"brooks"`` or ``"nearest"``.
        round_clusters: Round the main survey's clusters to the nearest whole number, as the thesis does.

    >>> round(float(pilot_variance(0.05, 5, 25, 10, Costs(5000, 10, 1))), 6)
    0.000586
    """
    dtype = float_dtype((icc, costs))
    icc, c, m, *amounts = (jnp.asarray(a, dtype)[..., None] for a in (icc, pilot_clusters, pilot_size, *costs))
    costs, sizes = Costs(*amounts), jnp.arange(lower, upper + 1, dtype=dtype)
    clusters = costs.budget / costs.of(1, sizes)
    variance = clustered_variance(icc, jnp.round(clusters) if round_clusters else clusters, sizes)
    # The size reaches k when the pilot's F ratio is small enough.
    largest_ratio = 1 + m * costs.cluster / costs.unit / threshold(sizes[1:], rule)
    among = (c - 1) * largest_ratio * (1 - icc) / (1 + (m - 1) * icc)
    reached = beta_cdf((c - 1) / 2, c * (m - 1) / 2, among / (among + c * (m - 1)))
    steps = reached * jnp.diff(variance)
    by_cap = variance[..., :1] + jnp.cumsum(jnp.pad(steps, [(0, 0)] * (steps.ndim - 1) + [(1, 0)]), -1)
    place = jnp.asarray(cap).astype(jnp.int32)[..., None] - lower
    rank = max(place.ndim, by_cap.ndim)
    by_cap, place = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (by_cap, place))
    sound = (place >= 0) & (place < len(sizes)) & (c >= 2) & (m >= 2) & (icc >= 0) & (icc <= 1)
    return jnp.where(sound, jnp.take_along_axis(by_cap, place, -1, mode="clip"), jnp.nan)[..., 0]


@quick_jit(static_argnames=("lower", "upper"))
def best_cluster_size(
    icc: AnyArray, costs: Costs, *, weights: AnyArray = 1.0, worst: bool = False, lower: int = 2, upper: int = 100
) -> ClusterPlan:
    """The one cluster size, chosen without a pilot, whose loss is least on average or in the worst case.

    Args:
        icc: The possible intraclass correlations: a grid over a range, or posterior draws.
        costs: The budget and the costs.
        weights: Their relative probabilities.
        worst: Minimise the largest loss and not the mean.
        lower: The smallest cluster size.
        upper: The largest.
    """
    icc, weights, costs = _prepared(icc, weights, costs)
    sizes, variance, cdeff = _by_size(icc, costs, lower, upper)
    score = _score(cdeff / cdeff.min(0), weights, worst)
    best = jnp.argmin(score)
    plan = (0, 0, sizes[best], variance[best], cdeff[best], cdeff[best] / cdeff.min(0))
    return _checked(plan, score[best], icc, weights, costs)


@quick_jit(static_argnames=("lower", "upper", "rule"))
def best_pilot(
    icc: AnyArray,
    costs: Costs,
    *,
    weights: AnyArray = 1.0,
    worst: bool = False,
    pilot_clusters: AnyArray = PILOT_GRID,
    pilot_sizes: AnyArray = PILOT_GRID,
    caps: AnyArray = None,
    within_budget: bool = False,
    lower: int = 2,
    upper: int = 100,
    rule: str = "brooks",
) -> ClusterPlan:
    """The pilot and cap whose loss, the pilot's cost included, is least on average or in the worst case.

    Every combination of ``pilot_clusters``, ``pilot_sizes`` and ``caps`` (by default all from ``lower`` to
    ``upper``) is tried. The pilot is paid for on top of the budget, or out of it if ``within_budget``.
    The other arguments are those of `best_cluster_size`.
    """
    icc, weights, costs = _prepared(icc, weights, costs)
    caps = jnp.atleast_1d(jnp.arange(lower, upper + 1) if caps is None else jnp.asarray(caps)).astype(icc.dtype)
    pilots = jnp.stack(jnp.meshgrid(*(jnp.array(a, icc.dtype, ndmin=1) for a in (pilot_clusters, pilot_sizes))), -1)
    pilots = pilots.reshape(-1, 2)

    def rate(icc: Array, pilot: Array, cap: Array) -> tuple[Array, Array, Array]:
        main = costs._replace(budget=costs.budget - jnp.where(within_budget, costs.of(*pilot), 0))
        variance = pilot_variance(icc, pilot[0], pilot[1], cap, main, lower=lower, upper=upper, rule=rule)
        cdeff = cost_adjusted_deff(variance, main.budget + costs.of(*pilot), costs.cluster, costs.unit)
        cdeff = jnp.where(_affordable(main, cap), cdeff, jnp.inf)
        return variance, cdeff, cdeff / _by_size(icc, costs, lower, upper)[2].min(0)

    nodes, mass = _condensed(icc, weights)
    scores = jax.lax.map(lambda pilot: _score(rate(nodes, pilot, caps[:, None])[2], mass, worst), pilots)
    which, cap = jnp.unravel_index(jnp.argmin(scores), scores.shape)
    plan = (*pilots[which], caps[cap], *rate(icc, pilots[which], caps[cap]))
    return _checked(plan, scores[which, cap], icc, weights, costs)


def _prepared(icc: AnyArray, weights: AnyArray, costs: Costs) -> tuple[Array, Array, Costs]:
    dtype = float_dtype((icc, costs))
    icc = jnp.asarray(icc, dtype).ravel()
    weights = jnp.broadcast_to(jnp.asarray(weights, dtype).ravel(), icc.shape)
    return icc, weights / weights.sum(), Costs(*(jnp.asarray(amount, dtype) for amount in costs))


def _by_size(icc: Array, costs: Costs, lower: int, upper: int) -> tuple[Array, Array, Array]:
    """The sizes, with one row each of variances and of design effects; infinite where two clusters cost too much."""
    sizes = jnp.arange(lower, upper + 1, dtype=icc.dtype)[:, None]
    variance = clustered_variance(icc, costs.budget / costs.of(1, sizes), sizes)
    cdeff = cost_adjusted_deff(variance, *costs)
    return sizes[:, 0], variance, jnp.where(_affordable(costs, sizes), cdeff, jnp.inf)


def _affordable(costs: Costs, size: Array) -> Array:
    """Whether the budget buys two clusters, but for the rounding error of a sum."""
    return costs.of(2, size) <= costs.budget * (1 + 100 * jnp.finfo(size.dtype).eps)


def _score(loss: Array, weights: Array, worst: AnyArray) -> Array:
    loss = jnp.where(weights > 0, loss, 0)
    score = jnp.where(worst, loss.max(-1), matmul(loss, weights))
    return jnp.where(jnp.isnan(score), jnp.inf, score)


def _condensed(icc: Array, weights: Array) -> tuple[Array, Array]:
    """Splits each weight between the two nearest nodes of a grid that is even in √icc, as the loss nearly is."""
    if len(icc) <= _NODES:
        return icc, weights
    scale = jnp.sqrt(icc)
    low, high = jnp.min(jnp.where(weights > 0, scale, 1)), jnp.max(jnp.where(weights > 0, scale, 0))
    place = divide(scale - low, high - low) * (_NODES - 1)
    mass = matmul(weights, jnp.maximum(1 - jnp.abs(place[:, None] - jnp.arange(_NODES, dtype=icc.dtype)), 0))
    return jnp.linspace(low, high, _NODES) ** 2, mass


def _checked(plan: tuple, score: Array, icc: Array, weights: Array, costs: Costs) -> ClusterPlan:
    valid = jnp.all((icc >= 0) & (icc <= 1) & (weights >= 0)) & (costs.cluster > 0) & (costs.unit > 0)
    status = first_problem((~valid, Status.INVALID_PARAMETER), (~jnp.isfinite(score), Status.INFEASIBLE))
    fields = [jnp.where(status == Status.OK, jnp.asarray(field, icc.dtype), jnp.nan) for field in plan]
    return ClusterPlan._make([*fields, status])
