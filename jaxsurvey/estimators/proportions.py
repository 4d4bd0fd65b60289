"""Confidence intervals for a proportion that stay inside 0..1. They run on the host."""

import numpy as np

from jaxsurvey.core import t_quantile

INTERVALS = ("beta", "logit")
# Past this effective sample size the variance is zero but for rounding.
_EXACT = 1e15


def proportion_interval(
    p: np.ndarray, variance: np.ndarray, n: np.ndarray, df: np.ndarray, level: float, method: str = "beta"
) -> tuple[np.ndarray, np.ndarray]:
    """Korn and Graubard's (1998) beta interval, or the t interval on the logit scale.

    An observed 0 or 1 has no variance to go by, so either method then gives the beta interval with the
    ``n`` rows as its effective sample size.
    """
    from scipy.special import betaincinv, expit, logit

    tail, p = (1 - level) / 2, np.clip(p, 0, 1)
    edge, t = (p == 0) | (p == 1), t_quantile(1 - tail, df)
    with np.errstate(all="ignore"):
        effective = np.where(edge, n, p * (1 - p) / variance)
        exact = effective > _EXACT
        effective = effective * (t_quantile(1 - tail, n - 1.0) / t) ** 2
        low = np.where(p == 0, 0, betaincinv(effective * p, effective * (1 - p) + 1, tail))
        high = np.where(p == 1, 1, betaincinv(effective * p + 1, effective * (1 - p), 1 - tail))
        if method == "logit":
            half_width = t * np.sqrt(variance) / (p * (1 - p))
            low = np.where(edge, low, expit(logit(p) - half_width))
            high = np.where(edge, high, expit(logit(p) + half_width))
    undefined = np.isnan(variance + t)
    return np.where(undefined, np.nan, np.where(exact, p, low)), np.where(undefined, np.nan, np.where(exact, p, high))
