"""The stratified study that study_speed.py times, in NumPy. As a script it runs that many replicates.

It imports nothing else, so its whole-process time is a fair peer.
"""

import sys

import numpy as np

SHARES, TAKE = np.array([5, 10, 15, 20, 20, 15, 10, 5]), 300


def frame(rows: int = 100_000) -> tuple[np.ndarray, np.ndarray]:
    """The values, sorted by stratum, and the strata's sizes."""
    return np.random.default_rng(0).normal(size=rows), SHARES * rows // 100


def numpy_study(y: np.ndarray, sizes: np.ndarray, replicates: int) -> np.ndarray:
    """Each replicate's stratified mean and its estimated variance."""
    rng, strata, results = np.random.default_rng(1), np.split(y, np.cumsum(sizes)[:-1]), np.empty((replicates, 2))
    share = sizes / sizes.sum()
    factor, drawn = share**2 * (1 - TAKE / sizes) / TAKE, np.empty((len(sizes), TAKE))
    for r in range(replicates):
        for h, stratum in enumerate(strata):
            drawn[h] = rng.choice(stratum, TAKE, replace=False, shuffle=False)
        results[r] = share @ drawn.mean(1), factor @ drawn.var(1, ddof=1)
    return results


if __name__ == "__main__":
    print(numpy_study(*frame(), int(sys.argv[1])).mean(0))
