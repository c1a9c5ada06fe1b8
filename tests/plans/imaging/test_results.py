"""What the method must show, in the simulator."""

import numpy as np
import pytest
from bluesky.plan_stubs import mv

from mbws_bluesky import plans
from mbws_bluesky.optics import Interface, predict_focus
from mbws_bluesky.simulation import rough_surface
from mbws_bluesky.store import find_calibration, read_volume
from tests.bench import TWISTED
from tests.feedback.beads import segments_on

ABERRATION = (0, 0, 0, 0, 0.5, -0.4, 0.3, 0, 0, 0.2, -0.35)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_papers_result_with_a_measured_calibration(make_bench, seed):
    bench = make_bench(calibrated=False, seed=seed)
    bench.run(plans.paper_experiment, [89, 325], frames=21, method="surface")
    runs = [index for index, (name, _) in enumerate(bench.documents) if name == "start"]
    del bench.documents[: runs[-1]]
    none, feedback, model = bench.signals().reshape(2, 3).T
    assert model[1] >= 21 * max(none[1], feedback[1])
    assert feedback[0] > 1.1 * none[0]
    assert feedback[1] < 1.5 * none[1]
    for event in bench.events("wavefront")[2::3]:
        shown = event["data"]
        assert (
            bench.share(shown["slm_pattern"], (0, 0, shown["target_z"]), shown["nominal_z"]) > 0.85
        )


def test_without_noise_feedback_helps_at_depth_and_nears_the_best_pattern(make_bench):
    bench = make_bench(noise=False, **TWISTED)
    bench.RE(mv(bench.microscope.pmt.gain, 7))
    pattern = bench.run(plans.hadamard_feedback, 338, passes=2, frames=21)
    none, feedback = bench.signals()
    assert feedback > 5 * none
    assert len(bench.events("feedback")) == 512

    light, (index, beam) = bench.world._fluorescence, bench.world._illumination
    found = bench.events("bead")[0]["data"]
    at = np.array([found["bead_x"], found["bead_y"], 360])
    labels, shares = segments_on(bench.microscope.calibration).take(index).ravel(), []
    for bead in light.sample.beads(at - 10, at + 10):
        t = (
            beam
            * light._transmission(tuple(bead.tolist()))
            * np.exp(-1j * light._kz * found["piezo"])
        )
        for dx, dy in np.mgrid[-0.5:0.51:0.1, -0.5:0.51:0.1].reshape(2, -1).T:
            x, y = bead[:2] - at[:2] - (dx, dy)
            wave = (t * np.exp(1j * (light.kx * x + light.ky * y))).ravel()
            sums = np.bincount(labels, wave.real) + 1j * np.bincount(labels, wave.imag)
            reached = abs(wave @ np.exp(2j * np.pi / 256 * pattern.take(index).ravel()))
            shares.append((reached, (reached / abs(sums).sum()) ** 4))
    assert max(shares)[1] >= 0.85


def test_a_mirrored_or_foreign_interface_gives_no_gain(bench):
    true = bench.world.true_surface
    models = true, Interface(true.z[:, ::-1], 1.0), rough_surface(2.5, 30, seed=9)
    signals = []
    for model in models:
        bench.run(plans.model_stack, [325], frames=11, z_step=1, gain=7, model=model)
        signals.append(bench.signals()[0])
    assert signals[0] > 15 * max(signals[1:])


@pytest.mark.usefixtures("unshared_samples")
def test_the_seed_decides_the_data(make_bench):
    def frames(seed):
        bench = make_bench(seed=seed)
        bench.run(plans.survey, width=200, pixels=128)
        bench.run(plans.compare, [90], modes=16, frames=3, pixels=64, method="bpm")
        return bench.column("image")

    first = frames(3)
    assert np.array_equal(frames(3), first)
    assert not np.array_equal(frames(4), first)


def test_an_index_volume_serves_in_place_of_a_survey(bench):
    volume = Interface(bench.world.true_surface.z[362:-362, 362:-362], 1.0).index_volume()
    bench.run(plans.model_stack, [235 - volume.top], frames=11, z_step=1, model=volume)
    shown = bench.events("wavefront")[0]["data"]
    assert bench.share(shown["slm_pattern"], (0, 0, 235), shown["nominal_z"]) > 0.8
    assert bench.signals()[0] > 1000


def test_the_predicted_gain_is_the_one_that_a_bead_shows(make_bench):
    bench = make_bench(noise=False, slm_gamma=1.0)
    surface = bench.world.true_surface
    x, y, z = bench.world._fluorescence.sample.beads(
        np.array([0, 0, 150]), np.array([20, 20, 170])
    )[0]
    where = {"x": x, "y": y, "frames": 17, "z_step": 1, "width": 6, "pixels": 15}
    bench.run(plans.compare, [z - surface.mean_z], modes=4, model=surface, **where)
    peaks = (bench.column("image") - 66.0).reshape(3, -1).max(axis=1)
    assert peaks[2] / peaks[0] == pytest.approx(predict_focus(surface, (x, y, z)).gain, rel=0.4)


def test_tiles_are_stitched_with_each_bead_bright_and_in_its_place(make_bench):
    bench = make_bench(**TWISTED)
    model = bench.world.true_surface
    bench.run(plans.wide_field, 250, x=20, y=-10, width=40, thickness=6, model=model)
    volume = read_volume(bench.db[-1])
    assert len(bench.events("wavefront")) >= 9
    assert np.isfinite(volume).sum() * 0.2**2 / len(volume.z) == pytest.approx(40**2, rel=0.06)

    center, half = np.array([(20, -10, model.mean_z + 250), (13, 13, 2.5)])
    beads = bench.world._fluorescence.sample.beads(center - half, center + half)
    assert len(beads) >= 3
    for x, y, z in beads:
        around = volume.sel(x=slice(x - 3, x + 3), y=slice(y - 3, y + 3)).fillna(0)
        near = around.sel(
            z=slice(z - 1.5, z + 1.5), x=slice(x - 0.5, x + 0.5), y=slice(y - 0.5, y + 0.5)
        )
        assert near.max() > 3000


def test_refinement_finds_the_objectives_aberration_where_hadamard_fails(make_bench):
    bench = make_bench(aberration=ABERRATION, seed=1)
    deep = {"gain": 7, "model": bench.world.true_surface, "frames": 21, "z_step": 0.5}
    bench.run(plans.compare, [325], **deep)
    none, hadamard, model = bench.signals()
    refined = bench.run(plans.refine, 325, keep=True, **deep)
    assert np.linalg.norm(np.add(refined.system_correction, ABERRATION)) < 0.25
    assert find_calibration(bench.db).system_correction == refined.system_correction

    bench.run(plans.model_stack, [325], **deep)
    assert hadamard < 2 * none
    assert bench.signals()[0] > max(1.5 * model, 21 * hadamard)
