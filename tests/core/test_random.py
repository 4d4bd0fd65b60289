import jax
import jax.numpy as jnp
import numpy as np

from jaxsurvey.core.random import below, split_key, threefry


def test_bounded_integers_are_the_top_of_the_exact_product():
    words = np.random.default_rng(0).integers(2**32, size=(3, 2000), dtype=np.uint32)
    words[:, :2] = 2**32 - 1
    expected = [((int(high) << 32) + int(low)) * int(bound) >> 64 for high, low, bound in words.T]
    assert below(jnp.asarray(words[:2]), words[2]).tolist() == expected


def test_threefry_gives_the_published_known_answer():
    words = np.array([0x13198A2E, 0x03707344], np.uint32)
    assert threefry(words, np.uint32(0x243F6A88), np.uint32(0x85A308D3)).tolist() == [0xC4923A9C, 0x483DF7A0]


def test_split_key_agrees_with_jax():
    for key in jax.random.key(5), jax.random.PRNGKey(5), jax.random.key(5, impl="rbg"):
        ours, theirs = (jax.random.key_data(split(key, 3)) for split in (split_key, jax.random.split))
        np.testing.assert_array_equal(ours, theirs)
