import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

from mbws_bluesky.files import read_calibration, read_stack
from mbws_bluesky.report import depth_profile, export_run
from mbws_bluesky.store import find_calibration, read_interface, read_stream, read_volume

from .made import record, substacks


def exported(run, folder):
    paths = export_run(run, folder)
    assert paths == sorted(folder.iterdir())
    return {path.name[9:]: path for path in paths}


def test_a_comparison_comes_back_from_its_files(runs, tmp_path):
    run = runs["compare"]
    files = exported(run, tmp_path)
    origins = pd.read_csv(files["volumes.csv"], index_col="file")
    for correction in ("none", "system", "feedback", "model"):
        volume, path = read_volume(run, correction), files[f"volume_{correction}.ome.tif"]
        stack = read_stack(path)
        np.testing.assert_array_equal(stack.data, volume.fillna(0))
        assert stack.pitch == pytest.approx(25.6 / 48)
        # A piezo step of 1 µm moves the focus further inside the denser sample.
        assert 1.05 < np.diff(stack.z).mean() < 1.12
        origin = origins.loc[path.name, ["x_um", "y_um", "z_um"]]
        np.testing.assert_allclose(origin.astype(float), [volume[axis][0] for axis in "xyz"])

    events = read_stream(run, "wavefront")
    np.testing.assert_array_equal(Image.open(files["slm_4_model.png"]), events["slm_pattern"][3])
    np.testing.assert_array_equal(tifffile.imread(files["wavefront_phase.tif"]), events["phase"])
    interface = read_interface(runs["survey"])
    with tifffile.TiffFile(files["interface.tif"]) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), interface.z)
        assert tiff.pages[0].resolution == pytest.approx((1 / interface.pitch,) * 2)
    np.testing.assert_array_equal(
        tifffile.imread(files["interface_valid.tif"]) > 0, interface.valid
    )
    calibration = read_calibration(files["calibration.toml"])
    assert calibration.to_dict() == find_calibration(run.db).to_dict()

    profile = pd.read_csv(files["depth_profile.csv"], index_col="depth_um")
    pd.testing.assert_frame_equal(profile, depth_profile(run))
    signals = pd.read_csv(files["feedback.csv"]).filter(like="signals_")
    np.testing.assert_allclose(signals, read_stream(run, "feedback")["signals"], rtol=1e-6)
    assert set(pd.read_csv(files["primary.csv"])["scale"]) == {0.5, 1.0}


@pytest.mark.parametrize(
    ("name", "field"),
    [("uncalibrated", "image"), ("time_series", "image"), ("scan", "scanner_image")],
)
def test_no_voxel_size_is_made_up(runs, tmp_path, name, field):
    files = exported(runs[name], tmp_path)
    assert not [file for file in files if "volume" in file]
    frames = read_stream(runs[name], "primary")[field]
    np.testing.assert_array_equal(tifffile.imread(files[f"primary_{field}.tif"]), frames)
    with pytest.raises(ValueError, match="pitch"):
        read_stack(files[f"primary_{field}.tif"])


def test_one_frame_has_a_pixel_size_and_no_z_step(runs, tmp_path):
    files = exported(runs["one_frame"], tmp_path)
    assert tifffile.imread(files["volume.tif"]).ndim == 2
    assert pd.read_csv(files["volumes.csv"])["z_step_um"].isna().all()


def test_a_descending_stack_is_written_ascending(runs, tmp_path):
    stack = read_stack(exported(runs["z_stack"], tmp_path)["volume.ome.tif"])
    np.testing.assert_allclose(np.diff(stack.z), 2, atol=0.02)


def test_refine_gives_the_calibration_that_it_made(runs, tmp_path):
    calibration = read_calibration(exported(runs["refine"], tmp_path)["calibration.toml"])
    assert calibration.system_correction[4] != 0


def test_runs_share_a_folder_and_nothing_is_overwritten(runs, tmp_path):
    first = export_run(runs["scan"], tmp_path)
    first[0].write_text("my notes")
    assert not set(export_run(runs["calibrate"], tmp_path)) & set(first)
    with pytest.raises(FileExistsError, match="another folder"):
        export_run(runs["scan"], tmp_path)
    with pytest.raises(NotADirectoryError, match="Give a folder"):
        export_run(runs["scan"], first[0])
    assert first[0].read_text() == "my notes"


def test_a_failed_export_leaves_nothing(runs, tmp_path, monkeypatch):
    def full_disk(*args):
        raise OSError("No space left")

    monkeypatch.setattr("mbws_bluesky.report._export.write_slm_image", full_disk)
    with pytest.raises(OSError, match="No space"):
        export_run(runs["compare"], tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_volume_past_the_limit_leaves_the_frames(writer, tmp_path):
    run = substacks(writer, [(depth, "model", 500, 10.0, 1.0) for depth in (10, 10**6)])
    with pytest.warns(UserWarning, match="Only the raw frames"):
        files = exported(run, tmp_path / "out")
    assert tifffile.imread(files["primary_image.tif"]).shape == (10, 64, 64)


def test_odd_names_and_text_are_harmless(writer, tmp_path):
    streams = {name: [{"note": "=1+1", "name": name}] for name in ("a b", "a:b")}
    files = exported(record(writer, {}, streams), tmp_path / "out")
    tables = [pd.read_csv(path) for path in files.values()]
    assert set(files) == {"a_b.csv", "a_b_.csv"}
    assert {table["name"][0] for table in tables} == set(streams)
    assert not tables[0]["note"][0].startswith("=")


def test_an_empty_run_gives_no_files(writer, tmp_path):
    assert exported(record(writer, {}, {}, "fail"), tmp_path / "out") == {}
