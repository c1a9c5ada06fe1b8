"""A lab that acquires with its own software: the simulator plays that software here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from PIL import Image

from mbws_bluesky import plans
from mbws_bluesky.files import read_calibration, write_calibration
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Optics
from mbws_bluesky.runs import read_model
from mbws_bluesky.store import open_store, read_interface, read_volume
from tests.analysis.drawn import MOVES, beads_moved_by
from tests.bench import TWISTED, Bench
from tests.truth import true_calibration, true_share


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with Bench(folder / "theirs", **TWISTED) as bench:
        calibration = bench.microscope.calibration
        write_calibration(folder / "cal.toml", calibration)
        bench.run(plans.survey, width=256, pixels=256)
        data = np.stack([np.zeros_like(bench.column("image")), bench.column("image")], axis=1)
        metadata = {"axes": "ZCYX", "spacing": 1.0, "unit": "um"}
        tifffile.imwrite(folder / "s.tif", data, imagej=True, resolution=(1, 1), metadata=metadata)
        np.save(folder / "s.npy", data[:, 1])
        yield folder, bench, calibration.zoom_for(256)


@pytest.mark.parametrize("scale_from", ["file", "zoom"])
def test_correct_gives_images_that_focus_in_the_sample(lab, command, tmp_path, scale_from):
    folder, bench, zoom = lab
    (tmp_path / "t.csv").write_text("x;y;z\n-20;8,5;110\n")
    source = {
        "file": [folder / "s.tif", "--channel", 1, "--image-format", "bmp"],
        "zoom": [folder / "s.npy", "--zoom", zoom, "--z-step", 1],
    }[scale_from]
    out, targets = tmp_path / "out", ["--target", 10, -15, 150, "--targets", tmp_path / "t.csv"]
    command("correct", *source, *targets, "--calibration", folder / "cal.toml", "--out", out)

    first_frame = 5.5  # the files count z from there
    for row in pd.read_csv(out / "targets.csv").itertuples():
        pattern = np.load(out / f"slm_{row.number:03}.npy")
        target = row.x_um, row.y_um, row.z_um + first_frame
        assert bench.share(pattern, target, row.objective_um + first_frame) > 0.9
    assert row.y_um == 8.5
    with Image.open(out / ("slm_002.bmp" if scale_from == "file" else "slm_002.png")) as image:
        assert np.array_equal(image, pattern)
    assert np.array_equal(scipy.io.loadmat(out / "slm_002.mat")["pattern"], pattern)
    assert (out / "report.html").exists()
    assert command("verify", "--store", out / "store").count("matches") == 3


def test_correct_without_a_calibration_and_with_a_table(lab, command, tmp_path):
    stack = lab[0] / "s.npy", "--pitch", 1, "--z-step", 1, "--target", 0, 0, 90, "--depth"
    command("correct", *stack, "--out", tmp_path / "bare", "--n-sample", 1.45)
    assert not list((tmp_path / "bare").glob("slm*"))
    assert pd.read_csv(tmp_path / "bare/targets.csv")["depth_um"][0] == pytest.approx(90)
    assert np.load(tmp_path / "bare/interface.npy").shape == (256, 256)
    assert "reproduced" in command("verify", "--store", tmp_path / "bare/store")

    (tmp_path / "half.lut").write_text("".join(f"{n} {10 + n // 2}\n" for n in range(256)))
    panel = "--calibration", lab[0] / "cal.toml", "--lut", tmp_path / "half.lut"
    command("correct", *stack, *panel, "--out", tmp_path / "lut")
    levels = np.load(tmp_path / "lut/slm_001.npy")
    assert (levels.min(), levels.max()) == (10, 137)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("s.tif --channel 1", "Say where to focus"),
        ("missing.tif --target 0 0 99", "missing.tif"),
        ("s.npy --target 0 0 99", "pitch"),
        ("s.tif --target 0 0 99", "No interface"),
        ("s.tif --channel 1 --target 0 0 99 --target 1 1 99", "takes one target"),
        ("s.tif --channel 1 --target 0 0 99000", "misses the survey"),
        ("s.tif --channel 1 --target 0 0 3", "above the interface"),
        ("s.tif --channel 1 --target 0 0 99 --wavelength 804", "in µm"),
        ("s.tif --channel 1 --target 0 0 99 --out theirs", "already holds files"),
    ],
)
def test_mistakes_get_one_message_and_leave_nothing(lab, command, monkeypatch, arguments, message):
    monkeypatch.chdir(lab[0])
    with pytest.raises(SystemExit, match=f"(?s)^Error: .*{message}"):
        command("correct", *arguments.split())
    assert not (lab[0] / "mbws-correction").exists()


def test_an_imported_stack_is_a_survey_like_any_other(lab, command, bench, tmp_path):
    stack = lab[0] / "s.tif", "--channel", 1, "--store", tmp_path / "store"
    uid = command("import", *stack).strip()
    run = open_store(tmp_path / "store")[uid]
    assert read_interface(run).mean_z == pytest.approx(29.5, abs=1)
    assert np.array_equal(read_volume(run), np.load(lab[0] / "s.npy"))
    bench.run(plans.model_stack, [60], model=uid, frames=1, pixels=16)
    assert bench.db[-1].start["survey_uid"] == uid


def test_a_calibration_is_fitted_to_a_labs_own_frames(lab, command, tmp_path):
    bench = lab[1]
    measured = bench.run(plans.calibrate, pixels=192, zoom=16, displacement=6, gradient=0.06)

    def listed(name, header, images, numbers):
        for index, image in enumerate(images):
            tifffile.imwrite(tmp_path / f"{name}{index}.tif", image)
        rows = [f"{name}{index}.tif,{a},{b}" for index, (a, b) in enumerate(numbers)]
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *rows]))
        return f"--{name}", tmp_path / f"{name}.csv"

    options = ["--zoom", 16, "--out", tmp_path / "c.toml", "--beam", tmp_path / "beam.tif"]
    for name, header in (("stage", "file,dx,dy"), ("gradient", "file,gu,gv")):
        rows = bench.column("series") == name
        options += listed(name, header, bench.column("image")[rows], bench.column("move")[rows])
    plain, *marked = bench.column("image", "camera")
    tifffile.imwrite(tmp_path / "beam.tif", plain)
    options += listed("markers", "file,column,row", marked, bench.column("marker", "camera")[1:])
    with pytest.warns(UserWarning, match="Nothing checked stage"):  # a run keeps two moves' frames
        command("fit-calibration", "--wavelength", 0.804, *options)
    fitted = read_calibration(tmp_path / "c.toml")
    np.testing.assert_allclose(fitted.C, measured.C, atol=0.1)
    np.testing.assert_allclose(fitted.center, bench.truth.beam_center, atol=1)


def test_a_calibration_from_two_moves_says_that_nothing_was_checked(command, tmp_path):
    for number, move in enumerate(MOVES[:3]):
        np.save(tmp_path / f"{number}.npy", beads_moved_by(move))
    options = [
        "--zoom",
        4,
        "--wavelength",
        0.92,
        "--center",
        900,
        500,
        "--out",
        tmp_path / "c.toml",
    ]
    for name, header, step in (("stage", "file,dx,dy", 5), ("gradient", "file,gu,gv", 0.05)):
        (tmp_path / f"{name}.csv").write_text(
            f"{header}\n0.npy,0,0\n1.npy,{step},0\n2.npy,0,{step}"
        )
        options += [f"--{name}", tmp_path / f"{name}.csv"]
    with pytest.warns(UserWarning, match="Nothing checked"):
        assert "nothing checked M; nothing checked G." in command("fit-calibration", *options)


def test_the_optics_are_the_calibrations_unless_given_and_are_printed(lab, command, tmp_path):
    calibration = replace(lab[1].microscope.calibration, wavelength=0.92)
    write_calibration(
        tmp_path / "c.toml", calibration.measured_with(Optics(numerical_aperture=0.7))
    )
    stack = [lab[0] / "s.tif", "--channel", 1, "--calibration", tmp_path / "c.toml"]
    target = ["--target", 0, 0, 90, "--out"]
    assert (
        "Optics: wavelength 0.92 µm (the calibration's), NA 0.7 (the calibration's), immersion "
        "index 1.33, sample index 1.41 (assumed: see --n-sample)."
    ) in command("correct", *stack, "--n-immersion", 1.33, *target, tmp_path / "o")
    command("import", *stack, "--store", tmp_path / "imported")
    for store in ("o/store", "imported"):
        assert Optics(**open_store(tmp_path / store)[-1].start["optics"]) == Optics(0.92, 0.7)
    for flag, message in (("--wavelength", "measured at 0.92"), ("--na", "was 0.7 and is now 0.8")):
        with pytest.raises(SystemExit, match=message):
            command("correct", *stack, flag, 0.8, *target, tmp_path / "refused")


def test_correct_undoes_the_fields_faults(make_bench, command, tmp_path):
    bench = make_bench(distortion=0.04, field_curvature=9.0, slm_sign=-1, slm_span=2.6)
    bench.microscope.calibration = calibration = true_calibration(bench.world)
    bench.run(plans.survey, width=480, pixels=240, frames=40, thickness=50)
    np.save(tmp_path / "s.npy", bench.column("image"))
    write_calibration(tmp_path / "c.toml", calibration)
    zoom = calibration.zoom_for(480)
    options = "--calibration", tmp_path / "c.toml", "--zoom", zoom, "--z-step", 1.25
    command(
        "correct", tmp_path / "s.npy", *options, "--target", 130, -90, 130, "--out", tmp_path / "o"
    )
    aim = np.genfromtxt(tmp_path / "o/targets.csv", delimiter=",", names=True, encoding="utf-8-sig")
    offset = (np.array([aim["survey_column"], aim["survey_row"]]) - 119.5) / 240 / zoom
    assert calibration.position_of(*offset) == pytest.approx((130, -90), abs=0.01)
    pattern, piezo = (
        np.load(tmp_path / "o/slm_001.npy"),
        bench.column("piezo")[0] + aim["objective_um"],
    )
    assert true_share(bench.world, pattern, offset, piezo, "surface") > 0.93
    assert all(check.matches for check in verify(open_store(tmp_path / "o/store")[-1]))
    origin = read_interface(open_store(tmp_path / "o/store")[-2]).origin
    assert scipy.io.loadmat(tmp_path / "o/interface.mat")["origin"].tolist() == [list(origin)]


def test_a_shape_is_corrected_and_imported_with_all_of_a_calibration(make_bench, command, tmp_path):
    panel = {"slm_sign": -1, "slm_span": 2.6, "aberration": (0, 0, 0, 0, 0.5, 0, 0.5)}
    bench = make_bench(sample="window", distortion=0.04, field_curvature=9.0, **panel)
    bench.microscope.calibration = calibration = true_calibration(bench.world)
    shape = {"dye": "sheet", "shape": "window"}
    own = bench.run(
        plans.survey, center=33, width=360, pixels=120, frames=44, thickness=43, **shape
    )
    first_frame, second_frame = bench.column("piezo")[:2]
    zoom = calibration.zoom_for(360)
    np.save(tmp_path / "s.npy", bench.column("image"))
    write_calibration(tmp_path / "c.toml", calibration)
    stack = [tmp_path / "s.npy", "--calibration", tmp_path / "c.toml", "--zoom", zoom]
    stack += ["--z-step", second_frame - first_frame, "--dye", "sheet", "--shape", "window"]
    stack += ["--n-sample", bench.microscope.optics.n_sample]

    command("correct", *stack, "--target", 130, -90, 400, "--depth", "--out", tmp_path / "o")
    (aim,) = pd.read_csv(tmp_path / "o/targets.csv").itertuples()
    offset = (np.array([aim.survey_column, aim.survey_row]) - 59.5) / 120 / zoom
    assert calibration.position_of(*offset) == pytest.approx((130, -90), abs=0.01)
    pattern, piezo = np.load(tmp_path / "o/slm_001.npy"), first_frame + aim.objective_um
    assert true_share(bench.world, pattern, offset, piezo, "auto") > 0.93
    target = 130, -90, first_frame + aim.z_um
    wanted = bench.world.true_surface.cone(target, bench.world.true_optics).nominal_z
    assert piezo + 9 * (130**2 + 90**2) / 250**2 == pytest.approx(wanted, abs=0.3)
    assert command("verify", "--store", tmp_path / "o/store").count("matches") == 2

    command("import", *stack, "--store", tmp_path / "imported")
    model = read_model(open_store(tmp_path / "imported")[-1])
    assert model.surface_z + first_frame == pytest.approx(own.surface_z, abs=0.01)
    assert "reproduced" in command("verify", "--store", tmp_path / "imported")
