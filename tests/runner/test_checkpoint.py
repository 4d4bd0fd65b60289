import errno
import io
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurvey as js
from jaxsurvey import designs, estimators
from jaxsurvey.runner import archive, checkpoint, execute

STORED = Path(__file__).parent / "stored"
Y = (np.arange(600) ** 2 % 97).astype(float)
CELLS = {"shift": [0.0, 2.0]}


def capped(sample, cap):
    return estimators.hajek(sample.with_columns(y=sample.data["y"].clip(max=cap)))


def study(shift, y=Y, cap=1e3, n=(70, 5)):
    design = designs.stratified(np.arange(600) % 2, n)
    return js.Study({"y": y + shift}, design, {"capped": partial(capped, cap=cap)})


def sweep(folder, replicates=200, make=study, cells=CELLS, **options):
    return js.sweep(make, cells, replicates, checkpoint=folder, keep=True, **{"chunk": 4, "seed": 7, **options})


def values(results):
    return np.array([[kept["value"], kept["variance"]] for kept in results.kept])


@pytest.fixture(scope="module", autouse=True)
def _two_cores():
    """The number of cores decides the chunks, and with them the last bit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(execute, "cpu_cores", lambda: 2)
        yield


@pytest.fixture(scope="module")
def uninterrupted():
    return values(sweep(None))


@pytest.fixture
def computed(monkeypatch):
    """The (first, count) of each block run. Blocks are one chunk a core, and each is saved."""
    runs, run = [], execute.Engine.run
    monkeypatch.setattr(execute.Engine, "run", lambda self, *span: runs.append(span) or run(self, *span))
    monkeypatch.setattr(execute, "_BLOCK_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    return runs


def test_more_replicates_extend_a_run_and_fewer_use_its_start(tmp_path, uninterrupted, computed):
    sweep(tmp_path, 90)
    assert len(list(tmp_path.iterdir())) <= 2 * 4  # twelve saves a cell were merged
    computed.clear()
    assert_array_equal(values(sweep(tmp_path)), uninterrupted)
    assert sum(count for first, count in computed if first) == 2 * 110
    assert_array_equal(values(sweep(tmp_path, 50)), uninterrupted[..., :50])


def test_any_file_may_be_cut_altered_or_lost(tmp_path, uninterrupted, computed, capsys):
    sweep(tmp_path / "whole")
    names = sorted(path.name for path in (tmp_path / "whole").iterdir())
    harms = [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:300] + bytes([b[300] ^ 1]) + b[301:], None]
    for i, harm in enumerate(harms):
        path = shutil.copytree(tmp_path / "whole", tmp_path / str(i)) / names[i]
        path.write_bytes(harm(path.read_bytes())) if harm else path.unlink()
        assert_array_equal(values(sweep(path.parent)), uninterrupted)
        assert ("damaged" in capsys.readouterr().err) == bool(harm)


def test_a_full_disk_costs_neither_the_result_nor_what_was_stored(tmp_path, uninterrupted, monkeypatch, capsys):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    sweep(tmp_path, 40)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", no_space)
        assert_array_equal(values(sweep(tmp_path)), uninterrupted)
    assert capsys.readouterr().err.count("No space left") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert_array_equal(values(sweep(tmp_path)), uninterrupted)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 8}, "seed 7, not 8"),
        ({"precision": "float32"}, "precision"),
        ({"cells": {"shift": [0.0, 3.0]}}, "other settings"),
        ({"make": partial(study, y=np.append(Y[:-1], 0.5))}, "other data"),
        ({"make": partial(study, cap=2e3)}, "other settings"),  # no replicate would show it
        ({"make": partial(study, n=(69, 6))}, "another design"),
        ({"make": lambda shift: study(shift)._replace(estimators=estimators.hajek)}, "other estimators"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path, change, named):
    sweep(tmp_path, 20)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=named):
        sweep(tmp_path, 40, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_change_of_code_is_found_by_recomputing(tmp_path):
    js.simulate(js.Study({"y": Y}, None, lambda frame: frame["y"].min()), 20, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="first replicates differ"):
        js.simulate(js.Study({"y": Y}, None, lambda frame: frame["y"].max()), 20, checkpoint=tmp_path)


def test_a_number_in_a_closure_is_a_setting_though_no_replicate_shows_it(tmp_path):
    def run(cap):
        return js.simulate(
            js.Study({"y": Y}, None, lambda frame: frame["y"].clip(max=cap).mean()), 20, checkpoint=tmp_path
        )

    assert run(1e3).records[0]["bias"] == run(1e3).records[0]["bias"]
    with pytest.raises(ValueError, match="other settings"):
        run(2e3)


def test_files_describe_their_run_in_plain_json(tmp_path):
    sweep(tmp_path, 20)
    with np.load(tmp_path / "cell-00001-from-000000000.npz", allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
    assert (header["format"], header["seed"], header["settings"]) == (1, 7, {"shift": 2.0})
    assert header["versions"]["jaxsurvey"] == js.__version__ and header["device"]


def test_saved_results_open_whole(tmp_path):
    results = sweep(None, 20, lambda shift, rule: study(shift), {"shift": np.arange(2.0), "rule": [capped]})
    results.save(tmp_path / "saved.npz")
    loaded = js.Results.load(tmp_path / "saved.npz")
    assert loaded.table.drop("rule").equals(results.table.drop("rule")) and loaded.records[0]["rule"] == "capped"
    assert loaded.provenance == results.provenance
    assert_array_equal(values(loaded), values(results))


def test_unreadable_results_are_named(tmp_path):
    np.savez(pickled := io.BytesIO(), header=np.array([{}]))
    contents = {"cut short": pickled.getvalue(), "upgrade": archive.pack({"format": 2}, [])}
    for named, content in contents.items():
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match=named):
            js.Results.load(tmp_path / "file")


def test_format_1_still_opens(tmp_path, uninterrupted, computed):
    """The files are `sweep(folder, 40)`'s checkpoint and results. They are never regenerated."""
    assert_allclose(values(js.Results.load(STORED / "results-1.npz")), uninterrupted[..., :40], rtol=1e-10)
    resumed = sweep(shutil.copytree(STORED / "checkpoint-1", tmp_path / "checkpoint"))
    assert_allclose(values(resumed), uninterrupted, rtol=1e-10)
    assert sum(count for first, count in computed if first) == 2 * 160
