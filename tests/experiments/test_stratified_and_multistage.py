from harness import Run
from stratified_and_multistage import experiment


def test_every_figure_of_the_notes_is_reproduced_and_one_is_misprinted(tmp_path):
    run = Run(tmp_path, quick=True)
    experiment(run)
    (comparison,) = run.comparisons
    assert comparison["within tolerance"] == comparison["figures"] > 250
    assert comparison["misprinted"] == 1
    assert (tmp_path / "separate-or-combined.png").exists()
