from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxsurvey import designs
from support import assert_portable

STRATA = np.repeat([0, 1], [9, 15])
FRAME = {"y": np.arange(24.0)}
PLAN = np.array([500.0, 2000]), np.array([40.0, 80]), np.array([2.0, 1]), 10.0, 0.1, 0.3


def draw(design, replicates):
    keys = jax.random.split(jax.random.key(0), replicates)
    return jax.device_get(jax.jit(jax.vmap(lambda key: design(key, FRAME)))(keys))


def test_the_variance_is_differentiable_in_interviewers_and_sample_sizes():
    N, n, S2, I, var_b, var_e = PLAN
    by_n, by_I = jax.jit(jax.grad(lambda *a: designs.interpenetrated_variance(*a).total, (1, 3)))(*PLAN)
    assert_allclose(by_I, -var_b / I**2)
    assert_allclose(by_n, -((N / N.sum() / n) ** 2) * (S2 + var_e))


def test_one_stratum_gives_the_variance_of_the_anova_estimator():
    both = jax.jit(designs.interviewer_estimator_variances)(1e6, 60.0, 1.5, 10.0, 0.2, 0.5)
    assert_allclose(both, 2 / 36 * ((6 * 0.2 + 2) ** 2 / 9 + 2**2 / 50))


@pytest.mark.parametrize("formula", [designs.interpenetrated_variance, designs.interviewer_estimator_variances])
def test_formulas_are_portable(formula):
    assert_portable(formula, *PLAN, rtol=1e-5)


@pytest.mark.parametrize("base", [designs.stratified(STRATA, 4), designs.systematic(24, 4, strata=STRATA)])
def test_every_split_of_a_stratum_is_equally_likely(base):
    sample = draw(designs.interpenetrated(base, 2), 3000)
    assert_array_equal(sample.index, draw(base, 3000).index)
    by_unit = np.take_along_axis(sample.data["interviewer"][:, :4], np.argsort(sample.index[:, :4]), 1)
    patterns, counts = np.unique(by_unit, axis=0, return_counts=True)
    assert patterns.sum(1).tolist() == [2] * 6
    assert stats.chisquare(counts).pvalue > 1e-4


def test_padding_rows_count_towards_no_workload():
    sample = draw(designs.interpenetrated(designs.poisson(FRAME["y"] + 20, 5, strata=STRATA), 3), 50)
    for codes, weight, index in zip(sample.data["interviewer"], sample.weight, sample.index, strict=True):
        for rows in (weight > 0, (weight > 0) & (STRATA[index] == 0), (weight > 0) & (STRATA[index] == 1)):
            assert np.ptp(np.bincount(codes[rows], minlength=3)) <= 1


def test_workloads_keep_interviewers_out_of_strata():
    design = designs.interpenetrated(designs.stratified(STRATA, [6, 8]), 3, workloads=[[2, 1, 0], [0, 1, 3]])
    assert draw(design, 1).data["interviewer"][0].tolist() == [0] * 4 + [1] * 4 + [2] * 6


def test_assignment_is_portable():
    sample = designs.observed_sample(FRAME, strata=STRATA)
    assign = partial(designs.assign_interviewers, interviewers=3, workloads=[1, 1, 1])
    assert_portable(lambda key, sample: assign(key, sample).data["interviewer"], jax.random.key(0), sample)


@pytest.mark.parametrize(
    ("interviewers", "workloads", "message"),
    [(2.5, None, "whole number"), (2, [1, 2, 3], "each of 2"), (2, [[0, 0], [1, 1]], "above zero"),
     (2, np.ones((3, 2)), "3 rows for 2 strata")],
)  # fmt: skip
def test_bad_assignments_are_explained(interviewers, workloads, message):
    with pytest.raises(ValueError, match=message):
        draw(designs.interpenetrated(designs.stratified(STRATA, 4), interviewers, workloads=workloads), 1)
