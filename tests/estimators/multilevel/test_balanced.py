"""Identities that hold with equal clusters, where the analysis of variance has an exact law."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxsurvey.core import Status
from jaxsurvey.estimators import multilevel as ml
from support import assert_portable

ROOM = 25


@jax.jit
def analyse(c, m, f, reml=True):
    """A sample with mean 3, MSE 2 and MSA 2 f."""
    spread = jax.numpy.zeros(ROOM).at[:2].set(np.array([1.0, -1.0])) * (f * (c - 1) / m) ** 0.5
    summary = ml.ClusterSummary(m * 1.0 * (np.arange(ROOM) < c), 3 + spread, 2.0 * c * (m - 1))
    fit = ml.fit_balanced(summary, reml=reml)
    methods = (ml.lmm, ml.huber, ml.cr2, ml.satterthwaite, ml.adm, ml.adh, ml.rlrt, ml.wald)
    return {method.__name__: method(summary, fit) for method in methods} | {
        "closed": fit,
        "searched": ml.fit(summary, reml=reml),
        "lm": ml.lm(summary),
        "cut": ml.adh(summary, fit, cutoff=1.5),
        "deff": ml.design_effect(fit.icc, summary.size),
    }


def run(c, m, f, reml=True):
    return jax.device_get(analyse(c, m, float(f), reml))


@pytest.mark.parametrize("f", [0.2, 0.999, 1.001, 1.7, 9.0, 1e6])
@pytest.mark.parametrize(("c", "m"), [(2, 2), (5, 50), (25, 3)])
def test_closed_forms(c, m, f):
    got, n, msa, mse = run(c, m, f), c * m, 2 * f, 2
    pooled = ((c - 1) * msa + (n - c) * mse) / (n - 1)
    between, within = max(msa - mse, 0) / m, min(mse, pooled)
    gain = (n - 1) * np.log(pooled) - (c - 1) * np.log(msa) - (n - c) * np.log(mse) if f > 1 else 0
    for fit in (got["closed"], got["searched"]):
        ours = [fit.coefficients[0], fit.var_between, fit.var_within, fit.likelihood_ratio]
        assert_allclose(ours, [3, between, within, gain], rtol=1e-10, atol=1e-11)
        assert fit.boundary == (f < 1)
    for name in ("huber", "cr2"):
        assert_allclose([got[name].variance, got[name].df], [msa / n, c - 1], rtol=1e-10)
    assert_allclose(got["lm"].variance, pooled / n)
    assert_allclose(got["lmm"].variance, max(msa, pooled) / n)
    assert_allclose(got["adm"].variance, got["adh"].variance)
    assert_allclose(got["satterthwaite"].df, c - 1 if f > 1 else n - 1, rtol=1e-7)
    rejects = gain > 1.642374
    assert_allclose(got["adh"].df, c - 1 if rejects else n - 1)
    assert_allclose(got["adm"].df, n / got["deff"] - 1 if rejects else n - 1)
    variance = 2 / (c - 1) * (between + within / m) ** 2 + 2 * within**2 / (m**2 * (n - c))
    assert_allclose(got["wald"].statistic, between / variance**0.5, atol=1e-12)
    assert got["wald"].statistic < ((c - 1) / 2) ** 0.5

    ml_fits = run(c, m, f, reml=False)
    for fit in (ml_fits["closed"], ml_fits["searched"]):
        assert_allclose(fit.var_between, max((1 - 1 / c) * msa - mse, 0) / m, rtol=1e-10)
    assert_allclose(ml_fits["closed"].log_likelihood, ml_fits["searched"].log_likelihood)


def critical_f(test, c, m):
    return optimize.brentq(lambda f: run(c, m, f)[test].p - 0.1, 1.001, 1e4)


def test_exact_rejection_rates():
    law, limit = stats.f(9, 90), critical_f("rlrt", 10, 10)
    assert_allclose(run(10, 10, limit)["rlrt"].statistic, 1.642374, atol=1e-6)
    assert_allclose(law.sf([limit, limit / (1 + 10 * 0.05 / 0.95)]), [0.080017, 0.320061], atol=1e-6)
    assert_allclose(law.sf(critical_f("wald", 10, 10)), 0.010782, atol=1e-6)
    assert run(4, 50, 1e9)["wald"].p > 0.1


@pytest.mark.parametrize("m", [2, 5, 10, 15, 25, 50])
@pytest.mark.parametrize("c", [2, 5, 10, 25])
def test_a_cutoff_matters_only_with_many_clusters(c, m):
    barely = run(c, m, critical_f("rlrt", c, m) * 1.000001)
    assert barely["deff"] > 1.25
    assert (barely["cut"].df != barely["adh"].df) == (c == 25 or (c, m) == (10, 2))


def test_unequal_sizes_are_flagged():
    summary = ml.ClusterSummary(np.array([3.0, 4]), np.array([0.0, 1]), 5.0)
    assert ml.fit_balanced(summary).status == Status.INVALID_PARAMETER


def test_mean_squared_errors_match_a_simulation():
    c, m, icc, rng = 6, 4, 0.2, np.random.default_rng(0)
    y = icc**0.5 * rng.normal(size=(100_000, c, 1)) + (1 - icc) ** 0.5 * rng.normal(size=(100_000, c, m))
    estimates = y.var((1, 2), ddof=1) / (c * m), y.mean(2).var(1, ddof=1) / c
    for estimate, exact in zip(estimates, ml.variance_mse(icc, c, m), strict=True):
        squares = (estimate - (1 + (m - 1) * icc) / (c * m)) ** 2
        assert abs(squares.mean() - exact) < 4 * stats.sem(squares)


def test_the_crossover_is_where_the_errors_are_equal():
    c, m = (grid.ravel() for grid in np.meshgrid([2.0, 3, 5, 10, 400], [2.0, 10, 400]))
    icc = np.asarray(jax.jit(ml.mse_crossover)(c, m))
    linear, robust = map(np.asarray, jax.jit(ml.variance_mse)(icc, c, m))
    assert_allclose(linear[icc < 1], robust[icc < 1], rtol=1e-10)
    assert np.all(linear[icc == 1] < robust[icc == 1]) and np.all(icc[c <= 3] == 1)
    assert_allclose(icc[-1], (2 + (4 + 2 * 400) ** 0.5) / 400**2, rtol=0.01)


def test_portable():
    def closed_forms(c, m):
        fit = ml.fit_balanced(ml.ClusterSummary(m * np.ones(3), np.array([1.0, 2, 4]), 30.0))
        return fit, ml.balanced_components(7.0, 2.0, c, m), ml.variance_mse(0.1, c, m), ml.mse_crossover(c, m)

    assert_portable(closed_forms, 10.0, 8.0)
