import numpy as np
import pytest

from adaptive_multistage import experiment
from adaptive_studies import GRIDS, study
from harness import Run
from jaxsurvey.core.random import stage_key
from support import assert_lowers_for_cuda


def test_a_spread_of_cells_matches_the_recomputed_tables(tmp_path):
    run = Run(tmp_path, quick=True)
    experiment(run)
    assert len(run.comparisons) == 4 and sum(table["figures"] for table in run.comparisons) > 700
    for table in run.comparisons:
        assert table["within tolerance"] >= 0.99 * table["figures"], table
    assert (tmp_path / "balanced-normal-length.png").exists()


@pytest.mark.parametrize("design", GRIDS)
def test_studies_lower_for_cuda(design):
    cell = study(design, 5, 10)

    def replicate(seed):
        key = stage_key(seed, "population", 0)
        return cell.estimators(key, cell.population(key))

    assert_lowers_for_cuda(replicate, np.zeros(2, np.uint32))
