import jax
import numpy as np
import pytest

import allocation
import pilot_design
from harness import Run
from jaxsurvey.populations import business_frame
from jaxsurvey.runner.study import named_estimators, run_replicate
from support import assert_lowers_for_cuda


@pytest.mark.parametrize(("script", "figures"), [(allocation, 15), (pilot_design, 1965)], ids=["allocation", "pilots"])
def test_every_figure_is_reproduced(script, figures, tmp_path):
    run = Run(tmp_path, quick=True)
    script.experiment(run)
    assert sum(c["within tolerance"] for c in run.comparisons) == sum(c["figures"] for c in run.comparisons) == figures
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_the_studies_lower_for_cuda():
    register = allocation.register_study(business_frame(2000), np.array([70, 70, 9, 5]), "regression-combined")
    for study in (register, pilot_design.pilot_study(0.05, 25.0, 10.0)):
        staged = study._replace(estimators=named_estimators(study))
        assert_lowers_for_cuda(
            lambda i, s=staged: run_replicate(s, np.uint32([0, 0]), i).estimates, jax.numpy.uint32(0)
        )
