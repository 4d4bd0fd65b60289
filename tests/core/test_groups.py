import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurvey.core import Groups


@pytest.mark.parametrize(
    "sizes", [[1, 1, 1], [4, 4], [1, 5, 2], list(range(1, 41))], ids=["one", "reshape", "product", "scatter"]
)
def test_every_layout_sums_and_expands_like_numpy(sizes):
    groups, codes = Groups.of_sizes(sizes), np.repeat(np.arange(len(sizes)), sizes)
    values = np.random.default_rng(0).normal(size=(len(codes), 2))
    assert_allclose(groups.sum(values), np.add.reduceat(values, np.cumsum(sizes) - sizes))
    assert_array_equal(groups.sum(np.ones(len(codes), bool)), sizes)
    assert_array_equal(groups.expand(np.arange(len(sizes))), codes)
    assert_array_equal(Groups.equal(len(codes), 3).within(groups).codes, np.repeat(codes, 3))
