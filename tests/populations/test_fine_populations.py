import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurvey.populations import curve_means, curve_population, hmt_frame, random_curve_means
from support import assert_lowers_for_cuda, assert_portable

X = np.arange(1, 51) / 50


def test_the_curves_have_their_features():
    assert np.diff(curve_means("jump")).argmin() == 31 and curve_means("quad").argmin() == 24
    assert_allclose(curve_means("cycle4", 48)[:12], curve_means("cycle4", 48)[36:], atol=1e-12)
    with pytest.raises(ValueError, match="cycle1"):
        curve_means("wave")


def test_random_curves_share_a_range_and_differ_in_roughness():
    curves = jax.jit(jax.vmap(random_curve_means, (0, None)))(jax.random.split(jax.random.key(0), 100), X)
    assert_allclose([curves.min(1), curves.max(1) - 2], 0, atol=1e-12)
    roughness = np.abs(np.diff(curves, 2)).max(1)
    assert roughness.min() < 0.02 and roughness.max() > 0.5
    assert_portable(random_curve_means, jax.random.key(0), X, atol=1e-4)


def test_a_curve_population_has_each_stratums_mean_and_sd():
    means, sd, stratum = np.array([1.0, 5.0]), np.array([0.5, 3.0]), np.repeat([0, 1], 5000)
    errors = (curve_population(jax.random.key(0), means, stratum, sd=sd)["y"] - means[stratum]) / sd[stratum]
    assert abs(errors.mean()) < 4 / 100 and abs(errors.var() - 1) < 4 * 2**0.5 / 100
    assert_lowers_for_cuda(curve_population, jax.random.key(0), means, stratum)


def test_hmt_follows_its_model_in_strata_of_equal_total():
    frame = hmt_frame(40_000)
    x, y = frame["x"], frame["y"]
    errors = (y - 0.4 - x / 4) / (x**0.75 / 4)
    for moment in (errors, errors**2 - 1):
        assert abs(moment.mean()) < 4 * moment.std() / 200
    assert np.ptp(np.bincount(frame["stratum"], x)) < 2 * x.max()
