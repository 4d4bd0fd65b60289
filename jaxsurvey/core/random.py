"""Keys and random integers."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, UInt32

from jaxsurvey.core.numerics import AnyArray


def seed_words(seed: int) -> np.ndarray:
    """A seed as the two words of a Threefry key, whatever JAX's precision and default generator."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise ValueError(f"The seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    return np.array(divmod(int(seed), 2**32), dtype=np.uint32)


def stage_key(seed: AnyArray, stage: str, replicate: AnyArray) -> PRNGKeyArray:
    """The key of one stage in one replicate. It depends on nothing else, so cells share random numbers.

    Args:
        seed: The result of `seed_words`.
        stage: The stage's name.
        replicate: The replicate's number.
    """
    key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(zlib.crc32(stage.encode()))), replicate)


def random_words(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[Array, "2 ..."]:
    """Two independent uniform 32-bit words for each position of ``shape``."""
    return jax.random.bits(key, (2, *shape), jnp.uint32)


def below(words: UInt32[Array, "2 ..."], bound: AnyArray) -> UInt32[Array, "..."]:
    """Uniform integers in [0, bound) from 64 bits each: no probability is off by more than 2**-64."""
    bound = jnp.broadcast_to(jnp.asarray(bound).astype(jnp.uint32), words.shape[1:])
    low = words[0] * bound
    return _high_word(words[0], bound) + (low + _high_word(words[1], bound) < low)


def _high_word(a: Array, b: Array) -> Array:
    """The top half of a 64-bit product, in 32-bit arithmetic so that it needs no x64 mode."""
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)
