"""The simulator's window, skull, tube and spheroid, and its cells."""

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.offline import verify
from mbws_bluesky.optics import Optics, Pupil, compute_wavefront
from mbws_bluesky.report import depth_profile, write_report
from mbws_bluesky.runs import read_model
from mbws_bluesky.simulation import sample_class
from mbws_bluesky.simulation._cells import Cells
from tests.truth import share_now

SURVEYS = {
    "window": ({"dye": "sheet", "shape": "window", "thickness": 24}, 470, 0.98),
    "skull": ({"dye": "below", "shape": "layer", "n_wall": 1.55, "thickness": 48}, 70, 0.9),
    "tube": ({"shape": "tube", "wall": 215.5, "n_wall": 1.5106, "width": 200}, 286, 0.95),
    "spheroid": ({"dye": "below", "shape": "sphere"}, 150, 0.98),
}


@pytest.mark.parametrize("sample", SURVEYS)
def test_a_measured_survey_corrects_the_sample(make_bench, sample, tmp_path):
    options, depth, least = SURVEYS[sample]
    options = {"width": 140, "thickness": 30, **options}
    center = 35 if sample in ("window", "skull") else 22
    bench = make_bench(sample=sample, specimen="cells", seed=1)
    model = bench.run(
        plans.survey, center=center, frames=options["thickness"], pixels=140, **options
    )
    survey = bench.db[-1]
    assert model.surface_z == pytest.approx(bench.world.true_surface.surface_z, abs=0.8)
    assert repr(read_model(survey)) == repr(model)
    assert [check.matches for check in verify(survey)] == [True]
    bench.run(plans.correct_at, depth)
    assert share_now(bench, "auto") > least
    if sample in ("skull", "tube"):
        write_report(survey, tmp_path / "report.html")
        assert "The survey found a " in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_cells_brighten_with_the_model_and_the_run_verifies(make_bench):
    bench = make_bench(sample="window", specimen="cells")
    truth = bench.world.true_surface
    x, y, z, _ = Cells(bench.world._fluorescence.sample).bodies(
        np.array([-20, -20, 200]), np.array([20, 20, 260])
    )[0]
    place = {"x": x, "y": y, "model": truth, "frames": 1, "pixels": 48, "width": 12}
    bench.run(plans.before_and_after, [z - truth.surface_z], **place)
    (profile,) = depth_profile(bench.db[-1]).to_dict("records")
    assert profile["model"] > 1.5 * profile["none"]
    # The body lies where the truth has it: a dim nucleus in the middle of a bright ring.
    image = bench.column("image")[-1].astype(float)
    radius = np.hypot(*np.indices(image.shape) - 23.5) / 4
    assert image[radius < 1].mean() < 0.7 * image[np.abs(radius - 3.3) < 0.3].mean()
    assert all(check.matches for check in verify(bench.db[-1]))


def test_beads_lie_only_in_the_tubes_lumen():
    tube = sample_class("tube")("tube", 0)
    beads = tube.beads(np.array([-60, -60, 200.0]), np.array([60, 60, 260.0]))
    assert len(beads) > 50
    assert (tube.model.index_at(*beads.T, Optics(n_sample=1.34)) == 1.34).all()


def test_the_dura_appears_where_the_solver_puts_its_brightest_plane():
    window, optics = sample_class("window")("window", 0), Optics(n_sample=1.36)
    middle, z = np.zeros((1, 1)), np.arange(28, 42, 0.25)
    stain = window.stain(middle, middle, optics)
    seen = z[np.argmax([stain(middle + piezo) for piezo in z])]
    face = window.height(middle, middle).item()
    wavefront, pupil = (
        compute_wavefront(window.model, (0, 0, face + 0.01), optics),
        Pupil(optics, 48),
    )
    fields = (wavefront.transmission_at(pupil.kx, pupil.ky, piezo) * pupil.inside for piezo in z)
    signal = [np.sum(np.abs(np.fft.fft2(field, (96, 96))) ** 4) for field in fields]
    assert seen == pytest.approx(z[np.argmax(signal)], abs=0.3)
    assert face - seen > 20


def test_the_built_in_rig_states_the_samples_index():
    assert read_rig(sample="tube").optics.n_sample == 1.33
    assert read_rig().optics.n_sample == 1.41


def test_a_survey_with_senseless_options_moves_nothing(bench):
    before = bench.state()
    with pytest.raises(ValueError, match="refractive index"):
        bench.run(plans.survey, dye="below", shape="layer")
    assert bench.state() == before
    assert not bench.documents
