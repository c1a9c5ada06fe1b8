import numpy as np
import pytest

pytest.importorskip("slmsuite")

from slmsuite.hardware.slms import meadowlark
from slmsuite.hardware.slms.simulated import SimulatedSLM

from mbws_bluesky.drivers._base import InstrumentError
from mbws_bluesky.drivers._slmsuite import SlmsuiteSlm

SHAPE = (24, 40)
PATTERN, FLATNESS = np.random.default_rng(0).integers(256, size=(2, *SHAPE), dtype=np.uint8)


@pytest.fixture
def sent(monkeypatch):
    """What slmsuite hands to the hardware."""
    frames = []
    monkeypatch.setattr(SimulatedSLM, "_set_phase_hw", lambda _, grey: frames.append(grey.copy()))
    return frames


def make(bits=8, **keys):
    options = {"resolution": SHAPE[::-1], "bitdepth": bits}
    return SlmsuiteSlm(**{"model": "simulated", "settle": 0, "options": options} | keys)


@pytest.mark.parametrize(("bits", "factor"), [(8, 1), (10, 4)])
def test_without_a_table_the_levels_span_the_panel(sent, bits, factor):
    make(bits).show(PATTERN)
    np.testing.assert_array_equal(sent[-1], PATTERN.astype(int) * factor)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bits", [8, 12])
def test_flatness_is_added_before_the_table_is_applied(sent, tmp_path, bits, sign):
    table = np.random.default_rng(1).integers(2**bits, size=256)
    np.savetxt(tmp_path / "slm.lut", np.c_[np.arange(256), table], fmt="%d")
    np.save(tmp_path / "flat.npy", FLATNESS)
    slm = make(bits, lut=tmp_path / "slm.lut", flatness=tmp_path / "flat.npy", invert=sign < 0)
    slm.show(PATTERN)
    np.testing.assert_array_equal(sent[-1], table[(sign * PATTERN.astype(int) + FLATNESS) % 256])
    np.testing.assert_array_equal(slm.pattern(), PATTERN)


def test_tables_that_do_not_fit_the_panel_are_refused(tmp_path):
    np.savetxt(tmp_path / "volts.lut", np.arange(256) * 8, fmt="%d")
    np.save(tmp_path / "flat.npy", FLATNESS.T)
    with pytest.raises(ValueError, match=r"lut goes up to 2040.*controller_lut"):
        make(lut=tmp_path / "volts.lut")
    with pytest.raises(ValueError, match=r"flatness has \(40, 24\)"):
        make(flatness=tmp_path / "flat.npy")


@pytest.mark.parametrize(
    ("key", "value"), [("options", {}), ("settle", -1), ("controller_lut", "slm.lut")]
)
def test_a_bad_key_is_named(key, value):
    with pytest.raises(ValueError, match=key):
        make(**{key: value})


def test_a_table_that_the_controller_refuses_is_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr("ctypes.windll", None, raising=False)  # as on Windows

    def refusing(lut_path):
        meadowlark.logger.warning(f"Failed to load LUT file: '{lut_path}'")
        return SimulatedSLM(SHAPE[::-1])

    monkeypatch.setattr(meadowlark, "Meadowlark", refusing)
    (path := tmp_path / "slm.lut").touch()
    with pytest.raises(InstrumentError, match=r"slm\.lut.*controller_lut"):
        SlmsuiteSlm(model="meadowlark", controller_lut=path)


def test_a_failed_write_is_an_error_and_is_not_recorded_as_shown(monkeypatch):
    def fail(*_):
        raise RuntimeError("DMA Failed")

    slm = make()
    monkeypatch.setattr(SimulatedSLM, "_set_phase_hw", fail)
    with pytest.raises(InstrumentError, match="DMA Failed"):
        slm.show(PATTERN)
    assert not slm.pattern().any()
