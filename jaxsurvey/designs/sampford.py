"""Sampford's (1967) fixed-size PPS design: exact inclusion probabilities and high entropy.

A sample s has probability proportional to prod(odds) * sum(1 - pi) over its units. Summing that over
all ways to finish a sample gives a table in which each next unit is found by bisection, so a draw
costs n log N and needs no rejection.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxsurvey.core import Groups
from jaxsurvey.core.groups import take
from jaxsurvey.core.numerics import AnyArray, divide, static
from jaxsurvey.core.random import random_words
from jaxsurvey.designs.selection import Drawn, Strata, bisect, drawn_with, starts


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampford:
    """Sampford's design within strata."""

    name: ClassVar[str] = "pps"
    strata: Strata
    probability: AnyArray
    listing: AnyArray  # each stratum's units, those left to chance first
    pool: AnyArray  # how many units of each stratum are left to chance
    draws: AnyArray  # and how many of them are drawn
    table_start: AnyArray
    log_odds_sum: AnyArray
    mean_slack: AnyArray
    most_draws: int = static()
    steps: int = static()

    @classmethod
    def of(cls, strata: Strata, probability: np.ndarray) -> "Sampford":
        codes = np.repeat(np.arange(len(strata.size)), strata.size)
        listing = np.lexsort((probability == 1, codes)).astype(np.int32)
        pool = np.bincount(codes, probability < 1).astype(np.int32)
        draws = strata.n - (strata.size - pool)
        tables = [
            _completion_table(probability[listing[start : start + size]], n)
            for start, size, n in zip(strata.start, pool, draws, strict=True)
        ]
        log_odds_sum, mean_slack = np.concatenate(tables, axis=1)
        table_start = starts(np.array([table.shape[1] for table in tables]))
        return cls(
            strata, probability, listing, pool, draws, table_start, log_odds_sum, mean_slack,
            max(int(draws.max()), 1), int(pool.max()).bit_length(),
        )  # fmt: skip

    def draw(self, key: PRNGKeyArray, dtype: np.dtype) -> Drawn:
        start, _, _, slots, rank = self.strata
        probability = jnp.asarray(self.probability, dtype)
        place = take(
            self._places(key, probability).ravel(),
            jnp.minimum(rank, self.most_draws - 1) * slots.count + slots.codes,
        )
        draws = slots.expand(self.draws)
        place = jnp.where(rank < draws, place, slots.expand(self.pool) + rank - draws)
        return drawn_with(take(self.listing, slots.expand(start) + place), probability, slots)

    def _places(self, key: PRNGKeyArray, probability: Array) -> Array:
        """Draw by draw, each stratum's chosen places in its pool."""
        words = random_words(key, (self.most_draws, len(self.pool))).astype(probability.dtype)
        log_uniform = jnp.log((words[0] + (words[1] + 0.5) / 2.0**32) / 2.0**32)

        def next_unit(state: tuple[Array, Array, Array], log_u: Array) -> tuple[tuple[Array, Array, Array], Array]:
            begin, slack, left = state
            row = self.table_start + left * (self.pool + 1)

            def log_mass(i: Array) -> Array:
                return take(self.log_odds_sum, row + i) + jnp.log(slack + take(self.mean_slack, row + i))

            target = log_mass(begin) + log_u
            place = bisect(lambda i: log_mass(i) >= target, begin, self.pool - left, self.steps)
            place = jnp.where(left > 0, place, 0)
            slack += 1 - take(probability, take(self.listing, self.strata.start + place))
            return (jnp.minimum(place + 1, self.pool), slack, jnp.maximum(left - 1, 0)), place

        draws = jnp.asarray(self.draws)
        return lax.scan(
            next_unit, (jnp.zeros_like(draws), jnp.zeros(len(draws), probability.dtype), draws), log_uniform
        )[1]

    def probabilities(self, units: Groups) -> AnyArray:
        return self.probability

    def variance(self, values: Array, units: Groups) -> Array:
        """Exact: a pass over the units carries the total's moments for every sample size so far."""
        probability = jnp.asarray(self.probability, values.dtype)
        chance = jnp.where(probability < 1, probability, 0)
        mean = divide(units.sum(jnp.where(chance > 0, values, 0)), self.draws)
        deviation = jnp.where(chance > 0, values / probability - units.expand(mean), 0)
        last = jnp.zeros(len(values), bool).at[self.strata.start + self.strata.size - 1].set(True)
        empty = jnp.zeros((3, 2, self.most_draws + 1), values.dtype).at[0, 0, 0].set(1)

        def add_unit(moments: Array, unit: tuple[Array, ...]) -> tuple[Array, Array]:
            # Axes: the moment's order; without and with the factor sum(1 - pi); the sample size.
            p, d, n, is_last = unit
            m0, m1, m2 = jnp.pad(moments[..., :-1], ((0, 0), (0, 0), (1, 0)))
            joined = jnp.stack([m0, m1 + d * m0, m2 + 2 * d * m1 + d * d * m0])
            moments = (1 - p) * moments + p * joined.at[:, 1].add((1 - p) * joined[:, 0])
            variance = jnp.where(is_last, divide(moments[2, 1, n], moments[0, 1, n]), 0)
            return jnp.where(is_last, empty, moments), variance

        return lax.scan(add_unit, empty, (chance, deviation, units.expand(self.draws), last))[1].sum()


def _completion_table(probability: np.ndarray, n: int) -> np.ndarray:
    """For k more units from place i on: the log of the summed odds products, and the mean sum(1 - pi)."""
    log_odds = np.log(probability) - np.log1p(-probability)
    plain = np.full((n + 1, len(probability) + 1), -np.inf)
    slack = plain.copy()
    plain[0] = 0
    for k in range(1, n + 1):
        rest = plain[k - 1, 1:]
        with_slack = np.logaddexp(slack[k - 1, 1:], rest + np.log1p(-probability))
        plain[k, :-1] = np.logaddexp.accumulate((log_odds + rest)[::-1])[::-1]
        slack[k, :-1] = np.logaddexp.accumulate((log_odds + with_slack)[::-1])[::-1]
    mean_slack = np.exp(slack - np.where(np.isfinite(plain), plain, 0))
    # Only differences along a row matter. Float32 keeps them best near zero, where the draws fall.
    expected = np.searchsorted(np.cumsum(probability), n - np.arange(n + 1) - 1e-9)
    centre = plain[np.arange(n + 1), np.minimum(expected, len(probability) - np.arange(n + 1))]
    return np.stack([plain - centre[:, None], mean_slack]).reshape(2, -1)
