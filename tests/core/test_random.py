import jax.numpy as jnp
import numpy as np

from jaxsurvey.core.random import below


def test_bounded_integers_are_the_top_of_the_exact_product():
    words = np.random.default_rng(0).integers(2**32, size=(3, 2000), dtype=np.uint32)
    words[:, :2] = 2**32 - 1
    expected = [((int(high) << 32) + int(low)) * int(bound) >> 64 for high, low, bound in words.T]
    assert below(jnp.asarray(words[:2]), words[2]).tolist() == expected
