"""A detector's pedestal may have any sign."""

import numpy as np
import pytest

from mbws_bluesky.analysis import frame_signal, peak_position


@pytest.mark.parametrize("pedestal", [-200, 0, 30_000])
@pytest.mark.parametrize("bead", [0, 50, 140])
def test_a_beads_signal_stands_on_any_pedestal(pedestal, bead):
    frame = np.full((64, 64), pedestal, np.int16)
    frame[20:32, 20:32] += bead
    assert frame_signal(frame) == pytest.approx(pedestal + bead)


@pytest.mark.parametrize("pedestal", [-200, 30_000])
def test_a_bead_in_the_corner_counts_once_on_any_pedestal(pedestal):
    frame = np.full((40, 40), pedestal, float)
    frame[0, 0] += 1000
    assert frame_signal(frame) == pytest.approx(pedestal + 10)


def test_a_peak_is_found_between_negative_readings():
    positions = np.array([-1.0, 0.0, 1.0])
    readings = -200 + 100 * np.exp(-((positions - 0.3) ** 2) / 4)
    assert peak_position(positions, readings) == pytest.approx(0.3, abs=0.05)
