from functools import partial

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxsurvey import designs
from jaxsurvey.populations.experiment import treatment_response
from support import assert_portable

ARM, INTERVIEWER, RUNS = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1]), 20_000
DATA = {"y": np.arange(4.0), "arm": ARM, "interviewer": INTERVIEWER, "own": np.arange(8.0).reshape(4, 2)}
SAMPLE = designs.observed_sample(DATA)


def test_the_response_has_the_model_s_mean_and_covariance():
    effects, psi, sigma, tau = np.array([[1.0, 3], [10, 20], [0.5, 1], [2, 0.7]])
    model = partial(treatment_response, effects=effects, interviewer_effects=psi, error_sd=sigma, interviewer_sd=tau)
    y = jax.jit(jax.vmap(lambda key: model(key, SAMPLE).data["y"]))(jax.random.split(jax.random.key(0), RUNS))
    covariance = np.diag(sigma[ARM] ** 2) + np.equal.outer(INTERVIEWER, INTERVIEWER) * tau[INTERVIEWER] ** 2
    variance, y = np.diag(covariance), np.asarray(y)
    assert (np.abs(y.mean(0) - DATA["y"] - effects[ARM] - psi[INTERVIEWER]) < 4 * np.sqrt(variance / RUNS)).all()
    assert (np.abs(np.cov(y.T) - covariance) < 4 * np.sqrt((np.outer(variance, variance) + covariance**2) / RUNS)).all()


def test_effects_may_vary_by_row_and_a_code_beyond_the_table_shows():
    def respond(key, sample, psi):
        return treatment_response(key, sample, effects="own", interviewer_effects=psi).data["y"]

    assert_allclose(jax.jit(respond)(jax.random.key(0), SAMPLE, np.array([10.0])), [10, 14, np.nan, np.nan])
    assert_portable(respond, jax.random.key(0), SAMPLE, np.ones(2), rtol=1e-6)
