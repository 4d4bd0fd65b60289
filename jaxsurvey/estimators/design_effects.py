"""Design effects: a variance over that of a simple random sample of as many rows. They run on the host."""

import numpy as np


def design_effect(
    variance: np.ndarray, spread: np.ndarray, size: np.ndarray, n: np.ndarray, replace: bool = False
) -> np.ndarray:
    """Kish's (1965) design effect of a statistic in each domain; NaN where the values do not vary.

    Args:
        variance: The statistic's variance under the design.
        spread: The weighted sum of squares of its linearised values about their mean.
        size: The sum of the weights.
        n: The number of rows.
        replace: Compare with sampling with replacement. Weights that sum to no more than ``n`` imply
            no population size, so they always do.
    """
    with np.errstate(all="ignore"):
        fpc = np.where(replace | (size <= n * (1 + 1e-6)), 1, 1 - n / size)
        simple = fpc * size * spread / (n - 1)
        return np.where(simple > 0, variance / simple, np.nan)
