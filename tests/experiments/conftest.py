"""Every study that an experiment runs here must also lower for CUDA."""

import jax
import pytest

from jaxsurvey.runner.program import Program, _one
from support import assert_lowers_for_cuda


@pytest.fixture(autouse=True, scope="module")
def _studies_lower_for_cuda():
    lower, seen = Program.lower, {}

    def checked(self, chunk, mesh, numbers, seed):
        if id(self.traced.jaxpr.jaxpr) not in seen:
            seen[id(self.traced.jaxpr.jaxpr)] = self.traced
            replicates = jax.vmap(lambda *arguments: _one(self.skeleton, *arguments), (None, None, 0))
            assert_lowers_for_cuda(replicates, numbers, seed, jax.numpy.arange(2, dtype="uint32"))
        return lower(self, chunk, mesh, numbers, seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Program, "lower", checked)
        yield
