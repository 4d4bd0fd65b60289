"""Sampford's design without a table, for frames and samples whose table would not fit in memory.

Throw a Poisson number of darts, each hitting unit i in proportion to -log(1 - pi): the units hit are a
Poisson sample. So throw darts until n units are hit, and accept them with a chance proportional to the
Poisson probability of stopping while those are all, times Sampford's factor sum(1 - pi). The number of
darts varies less than a Poisson count does, so a few tries suffice.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxsurvey.core.groups import take
from jaxsurvey.core.numerics import AnyArray, static
from jaxsurvey.core.random import random_words, split_key
from jaxsurvey.designs.selection import bisect, starts


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Darts:
    """Draws from each stratum's pool of units left to chance. The pools lie end to end."""

    start: AnyArray
    pool: AnyArray
    draws: AnyArray
    high: AnyArray  # the two words of the 64-bit point at which a unit's share of the board begins
    low: AnyArray
    share: AnyArray
    slack: AnyArray
    stopping: AnyArray  # by stratum, the Poisson probability of 1, 2, ... darts, over the bound on a try's weight
    most_draws: int = static()
    steps: int = static()

    @classmethod
    def of(cls, pools: list[np.ndarray], draws: np.ndarray) -> "Darts":
        rates = [-np.log1p(-pool) for pool in pools]
        most = max(rate.sum() for rate in rates)
        darts = np.arange(1, int(most + 9 * np.sqrt(most)) + 30)  # more are thrown with a chance below 1e-18
        shares, points, stopping = [], [], np.zeros((len(pools), len(darts)))
        for h, (pool, rate, n) in enumerate(zip(pools, rates, draws, strict=True)):
            shares.append(rate / rate.sum() if n else rate)
            length = (shares[-1] * (2.0**64 - 2.0**16)).astype(np.uint64)
            points.append(np.cumsum(length) - length)
            if n:
                log_poisson = np.cumsum(np.log(rate.sum() / darts))
                least_miss = np.partition(shares[-1], -n)[:-n].sum()
                most_slack = (1 - np.partition(pool, n - 1)[:n]).sum()
                stopping[h] = np.exp(log_poisson - log_poisson.max()) * least_miss / most_slack
        point, size = np.concatenate(points), np.array([len(pool) for pool in pools], np.int32)
        return cls(
            starts(size), size, draws, (point >> 32).astype(np.uint32), point.astype(np.uint32), np.concatenate(shares),
            1 - np.concatenate(pools), stopping, max(int(draws.max()), 1), int(size.max()).bit_length(),
        )  # fmt: skip

    def places(self, key: PRNGKeyArray, dtype: np.dtype) -> Array:
        """Each stratum's chosen places in its pool, as ``[draw, stratum]``."""

        def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, done, places = state
            key, own = split_key(key, 2)
            accepted, tried = self._try(own, dtype)
            return key, done | accepted, jnp.where(done[:, None], places, tried)

        nothing = jnp.zeros((len(self.pool), self.most_draws), jnp.int32)
        first = split_key(key, 1)[0], jnp.asarray(self.draws) == 0, nothing
        return lax.while_loop(lambda state: ~state[1].all(), again, first)[2].T

    def _try(self, key: PRNGKeyArray, dtype: np.dtype) -> tuple[Array, Array]:
        strata, count = self.stopping.shape
        words, n = random_words(key, (strata, count + 1)), jnp.asarray(self.draws)[:, None]
        high, low = words[:, :, :-1]
        start = jnp.minimum(self.start, len(self.high) - 1)[:, None] + jnp.zeros(count, jnp.int32)

        def reached(i: Array) -> Array:
            return (take(self.high, i) < high) | (take(self.high, i) == high) & (take(self.low, i) <= low)

        hit = bisect(reached, start, start + jnp.maximum(self.pool - 1, 0)[:, None], self.steps)
        rows, order = jnp.arange(strata)[:, None], jnp.argsort(hit, axis=1, stable=True)
        differs = jnp.diff(hit[rows, order], axis=1, prepend=-1) != 0
        new = jnp.zeros_like(differs).at[rows, order].set(differs)
        distinct = jnp.cumsum(new, axis=1, dtype=jnp.int32)
        chosen = new & (distinct <= n)
        repeat, slack = (jnp.where(chosen, take(a, hit).astype(dtype), 0).sum(1) for a in (self.share, self.slack))
        later = jnp.cumsum(distinct >= n, axis=1, dtype=jnp.int32) - 1
        weight = jnp.where(later >= 0, self.stopping * repeat[:, None] ** jnp.maximum(later, 0), 0).sum(1) * slack
        places = jnp.zeros((strata, self.most_draws), jnp.int32)
        places = places.at[rows, jnp.where(chosen, distinct - 1, self.most_draws)].set(hit - start, mode="drop")
        return (words[0, :, -1].astype(dtype) + 0.5) / 2.0**32 < weight, places
