"""`read_rig` refuses an NI connector that is given twice."""

import pytest

pytest.importorskip("nidaqmx")

from mbws_bluesky.drivers import read_rig
from tests.devices.rigs import rig_file
from tests.drivers.fakes import ni
from tests.drivers.ni.helpers import TWO


@pytest.mark.parametrize(
    ("table", "key", "value", "message"),
    [
        ("pmt", "gain_channel", ni.X, r"\[scanner\] x_channel and \[pmt\] gain_channel are both"),
        ("pmt", "gain_channel", "DEV1/AO03", r"gain_channel and \[laser\] power_channel"),
        ("pmt", "gain_channel", ni.RED_GAIN, r"and \[channels.red\] gain_channel"),
        ("pmt", "reset_line", ni.RED_OVERLOAD, r"and \[channels.red\] overload_line"),
        ("mirror", "line", "dev1/Port00/line0", r"shutter_line and \[mirror\] line"),
        ("scanner", "signal_channel", [ni.SIGNAL, "dev1/ai00"], "are both dev1/ai0"),
        *(
            ("mirror", "line", alias, r"\[mirror\] line must name one channel")
            for alias in ("/" + ni.SHUTTER, ni.SHUTTER + " ", ni.SHUTTER + ":1", "Dev1/line0")
        ),
    ],
)
def test_a_connector_given_twice_is_refused_on_reading(tmp_path, table, key, value, message):
    with pytest.raises(ValueError, match=message):
        read_rig(rig_file(tmp_path, **TWO | {table: TWO[table] | {key: value}}))
