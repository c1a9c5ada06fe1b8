import numpy as np
import pytest
from scipy.io import loadmat

from mbws_bluesky.analysis import Stack
from mbws_bluesky.offline import import_stack, verify
from mbws_bluesky.runs import read_model
from mbws_bluesky.store import StoreWriter, open_store
from tests.analysis.stacks import Scope
from tests.bench import mbws


def test_correct_fits_a_window_to_a_sheet(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = Scope(pixels=48, depth=24)
    frames, _, _ = scope.image(scope.sheet(12 + 0.05 * scope.x + 0 * scope.y))
    np.save(tmp_path / "dura.npy", frames)
    options = "--pitch 1 --z-step 1 --dye sheet --shape window --target 0 0 400 --depth"
    printed = command("correct", "dura.npy", *options.split())
    assert "a window of 170 µm" in printed
    assert "tilted by 2.8" in printed
    assert loadmat(tmp_path / "mbws-correction/model.mat")["index_0"] == 1.52
    checks = verify(open_store(tmp_path / "mbws-correction/store")[-1])
    assert [check.matches for check in checks] == [True, True]


def test_an_imported_sphere_is_stored_and_a_changed_one_is_noticed(tmp_path):
    scope = Scope(pixels=64, depth=30)
    stack = Stack(*scope.image(scope.stain(*scope.ball(40))))
    with StoreWriter(tmp_path) as writer:

        def forging(name, doc):
            if name == "event" and "radii" in doc["data"]:
                doc["data"]["radii"] = doc["data"]["radii"] + 0.1
            writer(name, doc)

        true, forged = (
            writer.db[import_stack(stack, callback, dye="below", shape="sphere")]
            for callback in (writer, forging)
        )
        assert read_model(true).radii == pytest.approx([40], abs=0.5)
        assert [verify(run)[0].matches for run in (true, forged)] == [True, False]


def test_a_rehearsal_takes_no_rig(tmp_path):
    done = mbws("demo", "--sample", "tube", "--rig", "lab.toml", cwd=tmp_path, check=False)
    assert done.returncode
    assert "plans/tube.py" in done.stderr
