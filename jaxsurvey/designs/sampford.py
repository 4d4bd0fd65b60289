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
from jaxsurvey.designs.sampford_rejective import Darts
from jaxsurvey.designs.selection import Drawn, Strata, bisect, drawn_with, starts

# A larger table than this, and than a few entries a unit, gives way to rejective draws.
TABLE_ENTRIES, _ENTRIES_A_UNIT = 2**24, 6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Draws from each stratum's pool of units left to chance. The pools lie end to end."""

    start: AnyArray
    pool: AnyArray
    draws: AnyArray
    slack: AnyArray
    table_start: AnyArray
    log_odds_sum: AnyArray
    mean_slack: AnyArray
    most_draws: int = static()
    steps: int = static()

    @classmethod
    def of(cls, pools: list[np.ndarray], draws: np.ndarray) -> "Table":
        tables = [_completion_table(pool, n) for pool, n in zip(pools, draws, strict=True)]
        log_odds_sum, mean_slack = np.concatenate(tables, axis=1)
        size, entries = np.array([len(pool) for pool in pools], np.int32), np.array([t.shape[1] for t in tables])
        return cls(
            starts(size), size, draws, 1 - np.concatenate([*pools, [1]]), starts(entries), log_odds_sum, mean_slack,
            max(int(draws.max()), 1), int(size.max()).bit_length(),
        )  # fmt: skip

    def places(self, key: PRNGKeyArray, dtype: np.dtype) -> Array:
        """Each stratum's chosen places in its pool, as ``[draw, stratum]``."""
        words = random_words(key, (self.most_draws, len(self.pool))).astype(dtype)
        log_uniform = jnp.log((words[0] + (words[1] + 0.5) / 2.0**32) / 2.0**32)

        def next_unit(state: tuple[Array, Array, Array], log_u: Array) -> tuple[tuple[Array, Array, Array], Array]:
            begin, slack, left = state
            row = self.table_start + left * (self.pool + 1)

            def log_mass(i: Array) -> Array:
                return take(self.log_odds_sum, row + i) + jnp.log(slack + take(self.mean_slack, row + i))

            target = log_mass(begin) + log_u
            place = bisect(lambda i: log_mass(i) >= target, begin, self.pool - left, self.steps)
            place = jnp.where(left > 0, place, 0)
            slack += take(self.slack, self.start + place).astype(dtype)
            return (jnp.minimum(place + 1, self.pool), slack, jnp.maximum(left - 1, 0)), place

        draws = jnp.asarray(self.draws)
        return lax.scan(next_unit, (jnp.zeros_like(draws), jnp.zeros(len(draws), dtype), draws), log_uniform)[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampford:
    """Sampford's design within strata."""

    name: ClassVar[str] = "pps"
    strata: Strata
    probability: AnyArray
    listing: AnyArray  # each stratum's units, those left to chance first
    chooser: Table | Darts

    @classmethod
    def of(cls, strata: Strata, probability: np.ndarray) -> "Sampford":
        codes = np.repeat(np.arange(len(strata.size)), strata.size)
        listing = np.lexsort((probability == 1, codes)).astype(np.int32)
        size = np.bincount(codes, probability < 1).astype(np.int32)
        draws = strata.n - (strata.size - size)
        pools = np.split(probability[probability < 1], np.cumsum(size)[:-1])
        fits = (draws + 1.0) @ size <= max(TABLE_ENTRIES, _ENTRIES_A_UNIT * len(probability))
        return cls(strata, probability, listing, (Table if fits else Darts).of(pools, draws))

    def draw(self, key: PRNGKeyArray, dtype: np.dtype) -> Drawn:
        start, _, _, slots, rank = self.strata
        cell = jnp.minimum(rank, self.chooser.most_draws - 1) * slots.count + slots.codes
        place, draws = take(self.chooser.places(key, dtype).ravel(), cell), slots.expand(self.chooser.draws)
        place = jnp.where(rank < draws, place, slots.expand(self.chooser.pool) + rank - draws)
        return drawn_with(take(self.listing, slots.expand(start) + place), jnp.asarray(self.probability, dtype), slots)

    def probabilities(self, units: Groups) -> AnyArray:
        return self.probability

    def variance(self, values: Array, units: Groups) -> Array:
        """Exact: a pass over the units carries the total's moments for every sample size so far.

        That costs as much as the table, so without one it is Hájek's (1964) approximation.
        """
        probability = jnp.asarray(self.probability, values.dtype)
        chance = jnp.where(probability < 1, probability, 0)
        mean = divide(units.sum(jnp.where(chance > 0, values, 0)), self.chooser.draws)
        deviation = jnp.where(chance > 0, values / probability - units.expand(mean), 0)
        if isinstance(self.chooser, Darts):
            spread = chance * (1 - chance)
            centre = divide(units.sum(spread * deviation), units.sum(spread))
            correction = divide(self.chooser.pool, self.chooser.pool - 1).astype(values.dtype)
            return jnp.sum(correction * units.sum(spread * (deviation - units.expand(centre)) ** 2))
        last = jnp.zeros(len(values), bool).at[self.strata.start + self.strata.size - 1].set(True)
        empty = jnp.zeros((3, 2, self.chooser.most_draws + 1), values.dtype).at[0, 0, 0].set(1)

        def add_unit(moments: Array, unit: tuple[Array, ...]) -> tuple[Array, Array]:
            # Axes: the moment's order; without and with the factor sum(1 - pi); the sample size.
            p, d, n, is_last = unit
            m0, m1, m2 = jnp.pad(moments[..., :-1], ((0, 0), (0, 0), (1, 0)))
            joined = jnp.stack([m0, m1 + d * m0, m2 + 2 * d * m1 + d * d * m0])
            moments = (1 - p) * moments + p * joined.at[:, 1].add((1 - p) * joined[:, 0])
            variance = jnp.where(is_last, divide(moments[2, 1, n], moments[0, 1, n]), 0)
            return jnp.where(is_last, empty, moments), variance

        return lax.scan(add_unit, empty, (chance, deviation, units.expand(self.chooser.draws), last))[1].sum()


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
