"""The hierarchical Bayes variance of 25 pairs: quadrature against vmapped NUTS on the same posterior."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurvey import bayes
from timing import Bench, main

PAIRS, TARGET = 25, 300


def cold_and_warm(bench: Bench, function: Callable[..., Any], *arguments: Any) -> tuple[float, float, np.ndarray]:
    """The first call's seconds, a later call's, and the result."""
    compiled = jax.jit(jax.vmap(function))
    began = time.perf_counter()
    result = np.asarray(compiled(*arguments))
    cold = time.perf_counter() - began
    return cold, bench.seconds(lambda: jax.block_until_ready(compiled(*arguments)), 3, False), result


def benchmark(bench: Bench) -> None:
    prior, replicates = bayes.HBPrior(scale=1.0, rate=2.0), bench.size(64, 2)
    warmup, draws = bench.size((300, 1000), (30, 50))
    s2 = jnp.asarray(np.random.default_rng(0).chisquare(1, (replicates, PAIRS)))

    def nuts(key: jax.Array, s2: jax.Array) -> jax.Array:
        # NumPyro's default acceptance target, which takes fewer steps than the runner's.
        options = {"chains": 1, "warmup": warmup, "draws": draws, "target_accept": 0.8, "sites": ["variance"]}
        return bayes.sample_posterior(key, bayes.hb_model, s2, prior, **options).draws["variance"].mean()

    ours_cold, ours, exact = cold_and_warm(bench, lambda s2: bayes.hb_quadrature(s2, prior).variances.sum(), s2)
    theirs_cold, theirs, sampled = cold_and_warm(bench, nuts, jax.random.split(jax.random.key(0), replicates), s2)
    peer = f"vmapped NUTS, {warmup} + {draws:,} draws"
    bench.record("C: HB variance, a replicate, warm", peer, ours / replicates, theirs / replicates, TARGET)
    bench.record(f"C: HB variance, {replicates} replicates, cold", peer, ours_cold, theirs_cold)
    print(f"NUTS differs from the quadrature by {np.sqrt(np.mean((sampled / exact - 1) ** 2)):.2%} (root mean square).")


if __name__ == "__main__":
    main(benchmark)
