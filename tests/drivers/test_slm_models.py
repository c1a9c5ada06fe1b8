"""slmsuite's own classes for each maker, over stand-ins for the makers' libraries."""

import codecs
import contextlib
import ctypes
import importlib
import logging
import os
import shutil
import subprocess
import sys
import warnings
from importlib.util import find_spec
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

pytest.importorskip("slmsuite")

from mbws_bluesky.cli._instruments import check
from mbws_bluesky.drivers import InstrumentError
from tests.devices.rigs import rig_file, rig_with

SHAPE = (24, 40)
RAMP = np.resize(np.arange(256, dtype=np.uint8), SHAPE)


def maker(name):
    with warnings.catch_warnings(action="ignore"):  # that its library is not installed
        return importlib.import_module(f"slmsuite.hardware.slms.{name}")


@pytest.fixture
def connect(tmp_path, closing):
    def connect(model, wavelength=0.92, **keys):
        slm = {"driver": "slmsuite", "model": model, "settle": 0, **keys}
        return closing(
            rig_with(tmp_path, slm=slm, optics={"wavelength": wavelength}).connect("slm")
        )

    return connect


class SantecLibrary:
    """SLMFunc.dll, with a table for 920 nm. Whatever is not here succeeds."""

    USHORT = ctypes.c_ushort

    def __init__(self):
        self.SLM_STATUS_DICT = {0: ("SLM_OK", ""), -2: ("SLM_NOT_OPEN_MONITOR", "Not opened.")}
        self.SLM_DRIVEBOARD_ERROR = self.SLM_OPTIONBOARD_ERROR = {}
        self.nm, self.span, self.saved, self.status = 920, 200, [], 0

    def __getattr__(self, name):
        return lambda *_: 0

    def SLM_Ctrl_ReadWL(self, _, nm, span):
        nm.value, span.value = self.nm, self.span
        return 0

    def SLM_Ctrl_WriteWL(self, _, nm, span):
        self.nm = nm.value
        self.saved.append(self.nm)
        return 0

    def SLM_Disp_Info2(self, _, width, height, name):
        (height.value, width.value), name.value = SHAPE, b"LCOS-SLM,SOC,8001,1"
        return 0

    def SLM_Disp_Data(self, _, width, height, flags, levels):
        self.levels = np.frombuffer(levels, np.uint16).reshape(height, width).copy()
        return self.status


@pytest.fixture
def santec(monkeypatch):
    def windows_text(name):
        return codecs.lookup("ascii") if name == "mbcs" else None

    codecs.register(windows_text)
    monkeypatch.setattr(maker("santec"), "slm_funcs", library := SantecLibrary())
    yield library
    codecs.unregister(windows_text)


@pytest.mark.parametrize(("wavelength", "saved"), [(0.92, []), (0.804, [804]), (1.005, [1005])])
def test_a_santec_is_tuned_for_the_rigs_wavelength(santec, connect, wavelength, saved):
    assert f"tuned for {wavelength} µm" in connect("santec", wavelength).identify()
    assert santec.saved == saved


def test_a_wavelength_that_differs_from_the_rigs_is_not_taken_in_silence(santec, connect):
    with pytest.warns(UserWarning, match=r"wav_um = 0\.8, but .* 0\.92"):
        connect("santec", options={"wav_um": 0.8})
    assert santec.saved == [800]


def test_a_santec_whose_table_spans_more_than_a_wave_gets_fewer_levels(santec, connect):
    santec.span = 250
    connect("santec").show(RAMP)
    np.testing.assert_allclose(santec.levels / 1024 * 2.5, RAMP / 256 * 2, atol=0.003)


@pytest.mark.parametrize("silenced", [logging.NOTSET, logging.CRITICAL])
def test_a_failed_santec_write_is_an_error_however_logging_is_set(santec, connect, silenced):
    slm = connect("santec")
    santec.status = -2
    logging.disable(silenced)
    try:
        with pytest.raises(InstrumentError, match="SLM_NOT_OPEN_MONITOR"):
            slm.show(RAMP)
    finally:
        logging.disable(logging.NOTSET)
    assert not slm.pattern().any()


def test_on_connecting_the_panel_has_the_map_and_the_table(santec, connect, tmp_path):
    np.save(tmp_path / "flat.npy", RAMP)
    np.savetxt(tmp_path / "slm.csv", np.arange(256) * 3 + 50, fmt="%d")
    with warnings.catch_warnings(action="ignore"):
        slm = connect("santec", flatness="flat.npy", lut="slm.csv")
    assert not slm.pattern().any()
    np.testing.assert_array_equal(santec.levels, RAMP.astype(int) * 3 + 50)


def test_the_simulated_panel_has_its_map_from_connecting_on(tmp_path):
    flatness = np.resize(RAMP, (1152, 1920))
    np.save(tmp_path / "flat.npy", flatness)
    slm = rig_with(tmp_path, slm={"driver": "simulated", "flatness": "flat.npy"}).connect("slm")
    assert not slm.pattern().any()
    np.testing.assert_array_equal(slm.world.panel.levels, flatness)


def test_a_holoeye_is_tuned_for_the_rigs_wavelength(monkeypatch, connect):
    holoeye, library = maker("holoeye"), mock.Mock()
    panel = library.SLM.Init.return_value
    answers = {"width_px": 40, "height_px": 24, "pixelsize_um": 8.0}
    answers |= dict.fromkeys(("errorCode", "setWavelength", "showPhaseData"), 0)
    panel.configure_mock(**{f"{name}.return_value": value for name, value in answers.items()})
    library.SDK.Init.return_value = panel.window().close.return_value = 0
    monkeypatch.setattr(holoeye, "HEDS", library)
    monkeypatch.setattr(holoeye, "heds_types", SimpleNamespace(HEDSERR_NoError=0), raising=False)
    connect("holoeye").close()
    panel.setWavelength.assert_called_once_with(920)


@pytest.fixture
def blink(monkeypatch, tmp_path):
    """Meadowlark's PCIe library, in a folder that has a linear and a calibrated table."""
    module, library = maker("meadowlark"), mock.Mock()
    answers = {
        "Get_image_width": 40,
        "Get_image_height": 24,
        "Get_image_depth": 8,
        "Get_pitch": 9.2,
    }
    answers |= dict.fromkeys(("Load_LUT_file", "Write_image", "ImageWriteComplete"), 1)
    answers["Read_Serial_Number"] = "4711"
    library.configure_mock(**{f"{name}.return_value": value for name, value in answers.items()})
    mode = module._SDK_MODE.PCIE_MODERN_3
    monkeypatch.setattr(ctypes, "windll", mock.Mock(), raising=False)
    monkeypatch.setattr(module.Meadowlark, "_load_lib", staticmethod(lambda _: mode))
    state = {"_slm_lib": library, "_number_of_boards": 1, "_sdk_path": str(tmp_path / "Blink.dll")}
    for name, value in state.items():
        monkeypatch.setattr(module.Meadowlark, name, {mode: value})
    for name in ("40x24_linearVoltage.lut", "slm4711_at920.lut"):
        (tmp_path / name).touch()
    return library


def test_a_meadowlark_loads_the_table_that_is_named_and_says_so(blink, connect, tmp_path):
    slm = connect("meadowlark", controller_lut="slm4711_at920.lut")
    assert blink.Load_LUT_file.call_args.args[1].endswith(b"slm4711_at920.lut")
    assert f"controller table {tmp_path / 'slm4711_at920.lut'}" in slm.identify()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"options": {"lut_path": "."}},
        {"controller_lut": "absent.lut"},
        {"controller_lut": "slm4711_at920.lut", "options": {"lut_path": "other.lut"}},
    ],
)
def test_slmsuite_never_chooses_a_meadowlarks_table(blink, connect, keys):
    with pytest.raises(ValueError, match="controller_lut"):
        connect("meadowlark", **keys)
    assert not blink.mock_calls


def test_a_meadowlark_says_that_it_needs_windows(monkeypatch, connect, tmp_path):
    maker("meadowlark")
    monkeypatch.delattr(ctypes, "windll", raising=False)
    (tmp_path / "slm.lut").touch()
    with pytest.raises(InstrumentError, match="needs Windows and its Blink SDK"):
        connect("meadowlark", controller_lut="slm.lut")


@pytest.mark.parametrize(
    ("model", "library", "message"),
    [
        ("santec", "slm_funcs", "SLMFunc"),
        ("hamamatsu", "Lcoslib", "hpk"),
        ("holoeye", "HEDS", "SDK"),
    ],
)
def test_a_makers_library_that_is_missing_is_named(monkeypatch, connect, model, library, message):
    monkeypatch.setattr(maker(model), library, None)
    with pytest.raises(InstrumentError, match=f"A {model.title()} needs .*{message}"):
        connect(model)


@pytest.mark.parametrize("in_dvi_mode", [True, False])
def test_a_hamamatsu_is_not_rebooted_by_a_check_nor_without_notice(
    monkeypatch, connect, tmp_path, capsys, caplog, in_dvi_mode
):
    def tell_mode(board, mode):
        mode._obj.value = 0 if in_dvi_mode else 1
        return 1

    library, notices = mock.Mock(), []  # hpkSLMdaLV.dll, whose calls give 1 for success
    calls = "Open_Dev Close_Dev Check_HeadSerial Mode_Select Write_FMemArray Change_DispSlot"
    library.configure_mock(**{f"{name}.return_value": 1 for name in calls.split()})
    library.Mode_Check.side_effect = tell_mode
    library.Reboot.side_effect = lambda _: notices.append(caplog.text)
    monkeypatch.setattr(maker("hamamatsu"), "Lcoslib", library)

    with pytest.raises(OSError, match="slm") if in_dvi_mode else contextlib.nullcontext():
        check(rig_file(tmp_path, slm={"driver": "slmsuite", "model": "hamamatsu", "settle": 0}))
    assert ('use model = "screen"' in capsys.readouterr().out) == in_dvi_mode
    assert not library.Mode_Select.called
    assert library.Open_Dev.call_count <= library.Close_Dev.call_count

    connect("hamamatsu")
    assert ["reboots it" in notice for notice in notices] == [True] * in_dvi_mode


ON_A_SCREEN = """
import numpy as np
from PIL import ImageGrab
from mbws_bluesky.drivers._slmsuite import SlmsuiteSlm
slm = SlmsuiteSlm(model="screen", settle=0.5, options={"display_number": 0})
pattern = np.random.default_rng(0).integers(256, size=slm.shape, dtype=np.uint8)
slm.show(pattern)
print("matching", (np.asarray(ImageGrab.grab())[..., 0] == pattern).mean(), slm.shape)
slm.close()
"""


@pytest.mark.skipif(
    not (shutil.which("Xvfb") and find_spec("pyglet")), reason="needs Xvfb and pyglet"
)
def test_a_screen_shows_the_pattern_pixel_for_pixel():
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "320x200x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as screen:
        try:
            display = {"DISPLAY": ":" + screen.stdout.readline().strip()}
            output = subprocess.check_output(
                [sys.executable, "-c", ON_A_SCREEN], env=os.environ | display, text=True
            )
        finally:
            screen.terminate()
    assert "matching 1.0 (200, 320)" in output
