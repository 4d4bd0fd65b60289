"""The sparse pass over domains against the variance of each domain's own full-length vector."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurvey import Status
from jaxsurvey.designs import observed_sample
from jaxsurvey.estimators import fine, total_variance
from jaxsurvey.estimators.domains import domain_cells, domain_ratios, domain_variances, lonely_domain_variances
from support import assert_portable

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.permutation(216)
STRATUM, PSU, SSU = ROWS // 72, ROWS // 12, ROWS // 4
CHANCE = np.where(np.arange(18) % 6 == 2, 1, RANDOM.uniform(0.1, 0.9, 18))[PSU]
Z, DOMAIN = RANDOM.normal(2, size=216), RANDOM.integers(0, 14, 216)
DESIGNS = {
    "rows": {"fpc": [np.full(216, 100)]},
    "three stages with certainty PSUs": {"clusters": [PSU, SSU], "fpc": [CHANCE, 3 + PSU % 3, 4 + SSU % 4]},
    "poisson clusters": {"clusters": PSU, "fpc": [CHANCE, np.full(216, 30)], "kind": "poisson"},
    "systematic rows": {"fpc": [np.full(216, 100)], "kind": "systematic"},
    "systematic clusters": {"clusters": [SSU], "fpc": [np.full(216, 40), np.full(216, 7)], "kind": "systematic"},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_one_pass_gives_each_domains_variance(name):
    sample = observed_sample({"z": Z}, strata=STRATUM, **DESIGNS[name])
    expected = jax.jit(jax.vmap(total_variance, (0, None)))(Z * (np.arange(15)[:, None] == DOMAIN), sample)
    found = domain_variances(Z, domain_cells(sample, DOMAIN, 15))
    assert isinstance(found.value, np.ndarray)
    assert_allclose(found, expected, rtol=1e-12)


def test_a_lonely_stratum_voids_only_the_domains_in_it():
    sample = observed_sample({"z": Z[:5]}, strata=[0, 0, 0, 0, 1])
    found = domain_variances(Z[:5], domain_cells(sample, [0, 0, 1, 1, 1], 2))
    assert found.status.tolist() == [Status.OK, Status.LONELY_PSU]
    assert np.isnan(found.value).tolist() == [False, True]


def test_compiled_it_is_portable_and_agrees_with_the_host():
    sample = observed_sample({"z": Z}, strata=STRATUM, **DESIGNS["three stages with certainty PSUs"])

    def means(weight, y, cells):
        found = domain_ratios(weight, y, None, cells.rows)
        return found.value, domain_variances(found.z, cells).value

    arguments = sample.weight, Z, domain_cells(sample, DOMAIN, 14)
    assert_allclose(jax.jit(means)(*arguments), means(*arguments), rtol=1e-12)
    assert_portable(means, *arguments)


@pytest.mark.parametrize("rule", ["certainty", "adjust", "average"])
@pytest.mark.parametrize("kind", ["fixed", "systematic"])
def test_one_pass_gives_each_domains_variance_under_a_lonely_rule(rule, kind):
    stratum = np.array([0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 5, 5, 5, 5, 5, 5, 5])[PSU]  # PSU 2 is certain
    sample = observed_sample({"z": Z}, strata=stratum, clusters=PSU, fpc=[CHANCE, np.full(216, 30)], kind=kind)
    domain, inside = np.where(PSU == 10, 14, DOMAIN), ROWS % 3 > 0
    weights = 1.0 * inside * (np.arange(16)[:, None] == domain)
    expected = jax.jit(jax.vmap(lambda w: getattr(fine, rule)(w * Z, sample._replace(weight=w))))(weights)
    found = lonely_domain_variances(Z * inside, inside, domain_cells(sample, domain, 16), rule)
    assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
