import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsurvey import Status
from jaxsurvey.core import Groups
from jaxsurvey.estimators.experiment import log_ratios, manova, replace_zeros
from support import assert_portable

I = np.arange(96)
ARM, X = np.array([0, 1, 2, 0, 1, 0])[I // 2 % 6], I * 5 % 13 * 1.0
Y = np.c_[3 * np.sin(I) + X / 2 + 2 * (I >= 36) + ARM, np.cos(I**2) + ARM / 4, np.sin(3 * I) + X / 9]
FACTOR, BLOCKS, TEST, REPLACE = np.eye(4)[I % 4], Groups.equal(12, 8), jax.jit(manova), jax.jit(replace_zeros)


def test_manova_agrees_with_r():
    # summary(manova(Y ~ factor(i %/% 8) + x + factor(i %% 4)), test = "Wilks"), and test = "Pillai"
    expected = [0.9339709349292, 0.06625929456651, 0.6008826605365, 9, 189.9821100853434, 0.7953348745471, Status.OK]
    assert_allclose(TEST(Y, FACTOR, X, blocks=BLOCKS), expected, rtol=1e-10)
    assert_allclose(TEST(Y, FACTOR[:, 1:], np.c_[X + 1e6, np.eye(12)[I // 8]]), expected, rtol=1e-8)


def test_a_model_that_cannot_be_fitted_sets_a_status():
    assert TEST(Y, np.eye(4)[I // 24], X, blocks=BLOCKS).status == Status.CONFOUNDED
    assert TEST(Y[:, [0, 1, 0]], FACTOR, X, blocks=BLOCKS).status == Status.COLLINEAR


@given(st.lists(st.integers(0, 9), min_size=4, max_size=4).filter(any))
def test_replaced_zeros_leave_a_composition(counts):
    shares = np.asarray(REPLACE(np.array(counts, float)))
    assert shares.min() > 0 and abs(shares.sum() - 1) < 1e-12
    assert np.abs(shares - np.divide(counts, sum(counts))).max() <= (0 if all(counts) else 0.01) + 1e-15


def test_an_impossible_replacement_is_undefined():
    for parts in ([1e4, 1, 0, 0], [3, -1, 1, 1], [0, 0, 0, 0]):
        assert np.isnan(REPLACE(np.array(parts, float))).all()


def test_the_divisor_does_not_matter_and_all_is_portable():
    def test(counts):
        return manova(log_ratios(replace_zeros(counts)), FACTOR, blocks=BLOCKS)

    counts = np.floor(np.abs(Y) * 4)
    assert_allclose(jax.jit(test)(counts), jax.jit(test)(counts[:, ::-1]))
    assert_portable(test, counts, rtol=1e-3)
