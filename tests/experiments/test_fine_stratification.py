from functools import partial

import jax
import numpy as np
import polars as pl

from fine_frames import gaussian_frame, study
from fine_paper import paper_rules
from fine_stratification import experiment, sample_alone
from harness import Run
from jaxsurvey.populations import curve_means
from support import SHARED, assert_lowers_for_cuda


def test_the_quick_experiment_matches_the_paper_and_smooth_beats_the_kernel(tmp_path):
    run = Run(tmp_path, quick=True, data=SHARED / "data" if SHARED.exists() else None)
    experiment(run)
    assert len(run.comparisons) == SHARED.exists()
    assert all(c["within tolerance"] == c["figures"] > 20 for c in run.comparisons)
    summary = pl.read_csv(tmp_path / "one-unit-summary.csv").filter(family="seven curves")
    assert summary.sort("RRMSE")["estimator"][0] == "smooth"
    assert (tmp_path / "prior-scale.png").exists()


def test_the_studies_lower_for_cuda():
    frame = gaussian_frame(curve_means("line"), 1.0, np.cos(np.arange(3000.0)))
    paper = partial(paper_rules, bandwidths=["1/40"], scale=1.0, rate=2)
    made = study(frame, 2, lambda layout: paper(layout) | sample_alone(layout), most=5)

    def replicate(key, y):
        sample = made.response(key, made.design(key, {"y": y}))
        return [estimator(sample) for estimator in made.estimators.values()]

    assert_lowers_for_cuda(replicate, jax.random.key(0), frame.y)
