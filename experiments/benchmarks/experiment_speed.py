"""A size study of an embedded experiment (two-stage draw, assignment, Hájek Wald test) against a NumPy loop."""

from functools import partial

import jax
import numpy as np

import jaxsurvey as js
from jaxsurvey import designs
from jaxsurvey.designs.experiment import Assignment, randomised_blocks
from jaxsurvey.estimators.experiment import Significance, arm_means, wald_test
from timing import Bench, main

STRATA, PSUS, DRAWN, TAKE, ARMS = 4, 200, 30, 12, 3
RNG = np.random.default_rng(0)
SIZES = RNG.integers(60, 200, STRATA * PSUS)
STARTS, PSU = np.cumsum(SIZES) - SIZES, np.repeat(np.arange(STRATA * PSUS), SIZES)
Y = PSU // PSUS + RNG.normal(size=STRATA * PSUS)[PSU] + 3 * RNG.normal(size=len(PSU))
CASES = {
    "PSUs as blocks": randomised_blocks(ARMS, "psus"),
    "PSUs assigned within strata": randomised_blocks(ARMS, "strata", unit="psus"),
}


def hajek_test(sample: js.Sample, assignment: Assignment) -> Significance:
    return wald_test(arm_means(sample, assignment))


def our_size(assignment: Assignment, replicates: int, **options: object) -> float:
    design = designs.multistage(PSU, DRAWN, TAKE, strata=PSU // PSUS)
    study = js.Study({"y": Y}, design, partial(hajek_test, assignment=assignment), assignment)
    metrics = {"size": js.metrics.rejection_rate}
    return js.simulate(study, replicates, metrics=metrics, **options).records[0]["size"]


def numpy_size(whole_psus: bool, replicates: int) -> float:
    """One replicate a pass, each step vectorised over the PSUs."""
    from scipy.special import chdtrc

    rng, rejected = np.random.default_rng(1), 0
    blocks, width = (STRATA, DRAWN) if whole_psus else (STRATA * DRAWN, TAKE)
    pattern, offset = np.tile(np.arange(width) % ARMS, (blocks, 1)), ARMS * np.arange(blocks)[:, None]
    for _ in range(replicates):
        psus = np.concatenate([h * PSUS + rng.choice(PSUS, DRAWN, replace=False) for h in range(STRATA)])
        sizes = SIZES[psus]
        keys = rng.random((len(psus), sizes.max()))
        keys[np.arange(keys.shape[1]) >= sizes[:, None]] = 2
        y = Y[STARTS[psus, None] + np.argpartition(keys, TAKE, axis=1)[:, :TAKE]]
        weight = np.broadcast_to(PSUS / DRAWN * sizes[:, None] / TAKE, y.shape)
        total, mass = ((weight * y).sum(1), weight.sum(1)) if whole_psus else ((weight * y).ravel(), weight.ravel())
        arm = rng.permuted(pattern, axis=1)
        cell, arm = (arm + offset).ravel(), arm.ravel()
        n = np.bincount(cell)
        expansion = (width / n)[cell]
        means = np.bincount(arm, expansion * total) / np.bincount(arm, expansion * mass)
        z = expansion * (total - means[arm] * mass) / len(Y)
        squares = np.bincount(cell, (z - (np.bincount(cell, z) / n)[cell]) ** 2)
        precision = 1 / (squares * n / (n - 1)).reshape(-1, ARMS).sum(0)
        rejected += chdtrc(ARMS - 1, precision @ (means - precision @ means / precision.sum()) ** 2) < 0.05
    return rejected / replicates


def benchmark(bench: Bench) -> None:
    replicates, looped = bench.size(100_000, 500), bench.size(4_000, 500)
    for case, assignment in CASES.items():
        ours = partial(our_size, assignment, replicates, **bench.options)
        theirs = partial(numpy_size, assignment.unit == "psus", looped)
        jax.clear_caches()
        cold = bench.seconds(ours, repeats=1, warm_up=False)
        if abs(ours() - theirs()) > 5 * np.sqrt(0.06 * 0.94 * (1 / replicates + 1 / looped)):
            raise RuntimeError(f"{case}: the two studies disagree on the test's size.")
        loop = bench.seconds(theirs, 3, warm_up=False) * replicates / looped
        peer = f"NumPy loop, scaled from {looped:,} replicates"
        bench.record(f"{case}, {replicates:,} replicates, warm", peer, bench.seconds(ours, 3, False), loop, 8)
        bench.record(f"{case}, {replicates:,} replicates, cold", peer, cold, loop)


if __name__ == "__main__":
    main(benchmark)
