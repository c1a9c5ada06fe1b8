"""Limits for a rig file, and the check that its drivers keep them."""

import pytest

from mbws_bluesky.errors import InputError

WANTED = {
    "pmt": {"gain_limits": [0.5, 3]},
    "laser": {"power_limits": [0, 30]},
    "piezo": {"limits": [25, 45]},
    "stage": {"limits": [0, 40], "y_limits": [0, 20]},
}


def assert_kept(rig, closing):
    pmt, laser, piezo, stage = (closing(rig.connect(name)) for name in WANTED)
    for limits, expected, act in (
        (pmt.gain_limits, (0.5, 3), pmt.set_gain),
        (laser.power_limits, (0, 30), laser.set_power),
        (piezo.limits, (25, 45), piezo.move),
        (stage.x.limits, (0, 40), stage.x.move),
        (stage.y.limits, (0, 20), stage.y.move),
    ):
        assert limits == expected
        with pytest.raises(InputError, match="outside its limits"):
            act(expected[1] + 1)
