"""Searches on a digitiser of 10 bits."""

import numpy as np
import pytest

from mbws_bluesky import plans
from mbws_bluesky.feedback import Modal
from tests.plans.helpers import ABERRATION
from tests.plans.limited_lab import Lab

NEAR = {"frames": 5, "pixels": 40, "width": 12.0}
pytestmark = pytest.mark.filterwarnings("ignore:.*frames of run.*saturated")


@pytest.fixture
def ten_bits(make_bench, monkeypatch):
    """The bench, with a list of whether each 3 × 3 reading saturated."""
    bench = make_bench(aberration=ABERRATION)
    driver, bench.clipped = bench.microscope.scanner.driver, []
    acquire = driver._acquire

    def clipping(scan):
        frame = np.minimum(acquire(scan), 1023)
        if scan.pixels == 3:
            bench.clipped.append(frame.max() == 1023)
        return frame

    monkeypatch.setattr(driver, "_acquire", clipping)
    monkeypatch.setattr(driver, "full_scale", 1023)
    return bench


def search(bench, **arguments):
    """The gains that it set."""
    gains = []
    bench.RE.msg_hook = lambda msg: (
        msg.command == "set" and msg.obj is bench.microscope.pmt.gain and gains.append(*msg.args)
    )
    model = bench.world.true_surface
    bench.run(plans.feedback, 100, algorithm=Modal(5, 60), model=model, **NEAR, **arguments)
    return gains


def test_the_default_keeps_the_readings_in_range(ten_bits):
    assert min(search(ten_bits)) < 0.2
    assert not any(ten_bits.clipped)
    assert ten_bits.column("signals", "feedback").max() > 1023


@pytest.mark.parametrize("ceiling", [4000, None])
def test_a_ceiling_in_counts_is_in_counts_and_saturated_readings_are_warned_of(ten_bits, ceiling):
    with pytest.warns(UserWarning, match="readings had saturated pixels") as caught:
        assert set(search(ten_bits, ceiling=ceiling)) == {1}
    count = f"{sum(ten_bits.clipped)} of {len(ten_bits.clipped)} readings"
    assert sum(str(warning.message).startswith(count) for warning in caught) == 1


def test_an_own_scanner_that_does_not_state_its_range_shows_it_by_saturating(tmp_path):
    with Lab(tmp_path, "limits", aberration=ABERRATION) as lab:
        lab.reset()
        scanner = lab.microscope.scanner
        unclipped = scanner.image._get
        scanner.image._get = lambda: np.minimum(unclipped(), 1023)
        scanner.saturated._get = lambda: bool(unclipped().max() >= 1023)
        model = lab.world.true_surface
        lab.run(plans.feedback(lab.microscope, 100, algorithm=Modal(5, 60), model=model, **NEAR))
        assert min(lab.values("pmt_gain")) < 0.2
