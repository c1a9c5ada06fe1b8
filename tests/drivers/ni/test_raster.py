from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from mbws_bluesky.drivers._base import Scan
from mbws_bluesky.drivers._ni.raster import Galvos, plan_raster

GALVOS = Galvos((4.0, -3.0), (-2.5, 1.0), 8.0, max_acceleration=1e-4, settle=50.0, tick=1.0)

galvos = st.builds(
    replace,
    st.just(GALVOS),
    field=st.sampled_from([(4.0, -3.0), (-6.0, 6.0)]),
    max_acceleration=st.floats(2e-5, 1e-2),
    settle=st.floats(0, 200),
    tick=st.sampled_from([0.5, 0.83, 1.0]),
)
scans = st.builds(
    Scan,
    zoom=st.floats(2, 2000),
    offset_x=st.floats(-0.25, 0.25),
    offset_y=st.floats(-0.25, 0.25),
    pixels=st.integers(2, 40),
    dwell=st.floats(1, 30),
    bidirectional=st.booleans(),
    lag=st.floats(0, 2000),
)
law = settings(max_examples=120, deadline=None, derandomize=True)


def accepted(galvos, scan):
    try:
        return plan_raster(galvos, scan)
    except ValueError as error:
        if "max_volts" not in str(error):
            raise
        reject()


@law
@given(galvos, scans)
def test_voltage_and_acceleration_are_bounded_from_rest_to_rest(galvos, scan):
    rest = np.tile(np.reshape(galvos.park, (2, 1)), 3)
    volts = np.hstack([rest, accepted(galvos, scan).volts, rest])
    assert np.abs(volts).max() <= galvos.max_volts
    assert np.abs(np.diff(volts, 2)).max() / galvos.tick**2 <= galvos.max_acceleration * 1.00001


@law
@given(galvos, scans)
def test_every_pixel_is_taken_where_the_scan_says(galvos, scan):
    galvos = replace(galvos, settle=galvos.settle + 2)
    raster = accepted(galvos, scan)
    time = np.arange(raster.volts.shape[1]) * galvos.tick
    along = (np.arange(scan.pixels) - (scan.pixels - 1) / 2) / (scan.pixels * scan.zoom)
    expected = np.meshgrid(scan.offset_x + along, scan.offset_y + along)
    for volts, width, wanted in zip(raster.volts, galvos.field, expected, strict=True):
        seen = raster.assemble(np.interp(time - scan.lag, time, volts)) / width
        # Splitting a sample between two pixels is off by at most 1/8 sample², over the dwell.
        bound = 0.13 * (galvos.tick / scan.dwell) ** 2 + 1e-4
        assert np.abs(seen - wanted).max() * scan.pixels * scan.zoom < bound


def test_two_directions_save_the_flyback():
    one, two = (plan_raster(GALVOS, Scan(bidirectional=both)) for both in (False, True))
    assert two.volts.size < 0.8 * one.volts.size


@pytest.mark.parametrize(
    ("scan", "cause"),
    [(Scan(pixels=16, dwell=1), "max_volts"), (Scan(pixels=2048, dwell=1000), "20,000,000")],
)
def test_impossible_scans_are_refused(scan, cause):
    with pytest.raises(ValueError, match=cause):
        plan_raster(GALVOS, scan)
