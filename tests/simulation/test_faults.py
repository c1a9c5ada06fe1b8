"""Each fault of the simulator does what its key says, judged from frames."""

import numpy as np
import pytest

from mbws_bluesky.drivers import Scan, read_rig
from mbws_bluesky.optics import Optics, grey_levels
from mbws_bluesky.plans import correct_at
from mbws_bluesky.simulation import Simulation
from mbws_bluesky.simulation._sample import SLIDE_Z, bead_slide
from tests.truth import share_now, true_calibration

BEADS = bead_slide(0)[:, :2]
ROWS, COLUMNS = np.ogrid[:1152, :1920]


class Slide:
    def __init__(self, **faults):
        rig = read_rig(**{"mounted": "slide", "noise": False, "slm_gamma": 1.0, **faults})
        self.world, self.truth = rig._world, rig._simulation
        self.scanner, self.piezo, self.slm = map(rig.connect, ("scanner", "piezo", "slm"))
        self.world.shutter_open = True

    def light(self, place=(0, 0), z=0.0, zoom=200, pixels=32):
        """A frame about the bead nearest a place, if the scan were linear."""
        bead = BEADS[np.hypot(*(BEADS - place).T).argmin()]
        return self.at(bead, z, zoom, pixels)

    def at(self, aimed, z=0.0, zoom=200, pixels=32):
        self.piezo.move(SLIDE_Z + z)
        return self.scanner.acquire(Scan(zoom, *self.truth.M @ aimed / 512, pixels)) - 66.0

    def show(self, phase):
        self.slm.show(grey_levels(phase + np.zeros((1152, 1920))))

    def lens(self, distance):
        column, row = self.truth.pupil_center
        k2 = ((COLUMNS - column) / self.truth.C[0, 0]) ** 2 + (
            (ROWS - row) / self.truth.C[1, 1]
        ) ** 2
        self.show(distance * np.sqrt(np.maximum((Optics().k0 * 1.33) ** 2 - k2, 0)))


@pytest.fixture(scope="module")
def perfect():
    return Slide().light()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lens_about_the_pupils_centre_moves_the_focus_by_the_sign(perfect, sign):
    slide = Slide(slm_sign=sign, pupil_offset=(-30, 10))
    slide.lens(9.0)
    np.testing.assert_allclose(slide.light(z=sign * 9.0), perfect, atol=0.02 * perfect.max())
    assert slide.light(z=-sign * 9.0).max() < 0.01 * perfect.max()


def test_span_cross_talk_and_unmodulated_light_cost_what_they_should(perfect):
    def kept(**faults):
        slide = Slide(**faults)
        slide.show(0.047 * COLUMNS + 0.01 * ROWS)
        return (
            slide.at(BEADS[np.hypot(*BEADS.T).argmin()] + slide.truth.C.T @ (0.047, 0.01)).max()
            / perfect.max()
        )

    assert kept() == pytest.approx(1, abs=0.01)
    assert kept(slm_span=2.4) == pytest.approx(np.sinc(0.2) ** 4, abs=0.02)
    assert kept(slm_unmodulated=0.1) == pytest.approx(0.9**4, abs=0.02)
    assert 0.8 < kept(slm_crosstalk=1.0) < 0.96


@pytest.mark.parametrize(("zoom", "pixels"), [(200, 33), (5, 513)])
def test_the_field_is_distorted_and_curved_in_narrow_and_wide_frames(zoom, pixels):
    slide = Slide(distortion=0.03, field_curvature=8)
    bead = BEADS[np.hypot(*(BEADS - 170).T).argmin()]
    aimed = bead
    for _ in range(20):
        aimed = bead / (1 + 0.03 * (aimed @ aimed) / 250**2)
    sag, middle = 8 * (bead @ bead) / 250**2, (pixels // 2,) * 2
    expected = Slide().at(bead, 0, zoom, pixels)[middle]
    assert slide.at(aimed, -sag, zoom, pixels)[middle] == pytest.approx(expected, rel=0.05)
    assert slide.at(aimed, 0, zoom, pixels)[middle] < 0.02 * expected


def test_drift_follows_the_simulated_clock(perfect):
    slide = Slide(drift=(1.0, -2.0, 3.0))
    slide.world.clock += 60
    moved = slide.at(BEADS[np.hypot(*BEADS.T).argmin()] + (1, -2), z=3)
    np.testing.assert_allclose(moved, perfect, atol=0.02 * perfect.max())
    slide.scanner.acquire(Scan(30, pixels=100, dwell=100))
    assert slide.world.clock == pytest.approx(61.2, abs=0.05)


def test_only_beads_that_were_lit_bleach(perfect):
    slide = Slide(bleaching=10.0)
    *_, last = (slide.light() for _ in range(11))
    assert last.sum() / perfect.sum() == pytest.approx(
        np.exp(-1.05e-4 * perfect.sum() / 40), rel=0.1
    )
    assert slide.light((40, 0)).max() > 0.9 * Slide().light((40, 0)).max()


def test_a_slow_panel_a_restless_laser_and_a_noisy_detector(perfect):
    slow = Slide(slm_settling=0.2)
    slow.lens(5.0)
    slow.show(0.0)
    assert slow.light().max() < 0.5 * perfect.max()
    slow.world.clock += 3
    np.testing.assert_array_equal(slow.light(), perfect)

    restless = Slide(laser_noise=0.05)
    assert 0.07 < np.std([restless.light().sum() / perfect.sum() for _ in range(40)]) < 0.13
    dark = Slide(noise=True, slide="blank", read_noise=20, stray_light=0.5).light(pixels=64)
    assert (dark.mean(), dark.std()) == pytest.approx((78, np.hypot(20, 40 * 2**0.5)), rel=0.06)


def test_imperfect_draws_what_is_not_given():
    drawn = Simulation(seed=3, imperfect=True, distortion=0.01)
    assert drawn.distortion == 0.01
    assert 0.6 <= np.linalg.norm(drawn.aberration) <= 0.8
    assert (
        drawn.drift
        == Simulation(seed=3, imperfect=True).drift
        != Simulation(4, imperfect=True).drift
    )
    with pytest.raises(ValueError, match="slm_unmodulated must be from 0 to 1"):
        read_rig(slm_unmodulated=10)


def test_a_true_calibration_undoes_the_faults_and_the_released_kind_does_not(make_bench):
    bench = make_bench(seed=1, imperfect=True, index_error=1e-9, drift=(0, 0, 1e-9))
    place = {"x": 120, "y": -60, "model": bench.world.true_surface}
    bench.run(correct_at, 200, **place)
    assert share_now(bench, "surface") < 0.3
    bench.run(correct_at, 200, **place, calibration=true_calibration(bench.world))
    assert share_now(bench, "surface") == pytest.approx(1, abs=0.03)
