"""The Basler driver on pylon's emulator. No other transport is touched: GigE would broadcast."""

from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from mbws_bluesky.drivers._base import InstrumentError
from mbws_bluesky.drivers._basler import BaslerCamera

pytestmark = pytest.mark.skipif(not find_spec("pypylon"), reason="needs the basler extra")


@pytest.fixture
def camera(closing):
    return closing(BaslerCamera(transport="emulator", pixel_format="Mono8"))


def test_a_picture_arrives_the_right_way_up_and_is_never_an_old_one(camera, tmp_path):
    emulator = camera._camera
    emulator.TestImageSelector.Value = "Off"
    emulator.ImageFileMode.Value = "On"
    for seed in range(2):
        picture = np.random.default_rng(seed).integers(256, size=camera.shape, dtype=np.uint8)
        Image.fromarray(picture).save(path := tmp_path / f"{seed}.png", compress_level=0)
        emulator.ImageFilename.Value = str(path)
        np.testing.assert_array_equal(camera.grab(), picture)


def test_exposure_is_in_milliseconds(camera):
    camera.set_exposure(2.5)
    assert camera._camera.ExposureTime.Value == 2500


@pytest.mark.parametrize(("pixel_format", "full_scale"), [("Mono8", 255), ("Mono12", 4095)])
def test_full_scale_follows_the_pixel_format(closing, pixel_format, full_scale):
    camera = closing(BaslerCamera(transport="emulator", pixel_format=pixel_format))
    assert camera.full_scale == full_scale
    assert full_scale / 8 < camera.grab().max() <= full_scale


@pytest.mark.parametrize(
    ("pixel_format", "stated", "full_scale"),
    [
        ("Mono16", {}, 65535),  # the emulator does fill 16 bits
        ("Mono16", {"PixelDynamicRangeMax": 4095}, 4095),
        ("Mono16", {"SensorBitDepth": "BitDepth12"}, 4095),
        ("Mono16", {"BslSensorBitDepth": "Bpp10"}, 1023),
        ("Mono12", {"BslSensorBitDepth": "Bpp10"}, 4092),
        ("Mono8", {"BslSensorBitDepth": "Bpp12"}, 255),
    ],
)
def test_full_scale_is_the_sensors_own(closing, monkeypatch, pixel_format, stated, full_scale):
    def node(self, name, real=BaslerCamera._node):
        return SimpleNamespace(Value=stated[name]) if name in stated else real(self, name)

    monkeypatch.setattr(BaslerCamera, "_node", node)
    camera = closing(BaslerCamera(transport="emulator", pixel_format=pixel_format))
    assert camera.full_scale == full_scale


def test_mono16_pictures_that_say_they_have_12_bits_saturate_at_4095(closing, monkeypatch):
    def saturation(self, camera, bits, real=BaslerCamera._saturation):
        camera.PixelFormat.Value = "Mono12"  # what such a camera puts in each picture's header
        return real(self, camera, bits)

    monkeypatch.setattr(BaslerCamera, "_saturation", saturation)
    assert closing(BaslerCamera(transport="emulator", pixel_format="Mono16")).full_scale == 4095


def test_a_damaged_picture_is_an_error_and_the_next_is_good(camera):
    camera._camera.ForceFailedBufferCount.Value = 1
    camera._camera.ForceFailedBuffer.Execute()
    with pytest.raises(InstrumentError, match="Basler camera"):
        camera.grab()
    assert camera.grab().any()


def test_a_picture_that_never_comes_times_out(camera):
    camera.timeout = 0.05
    camera._camera.TriggerMode.Value = "On"
    with pytest.raises(InstrumentError, match=r"(?i)time"):
        camera.grab()


def test_a_wrong_serial_lists_the_cameras_found():
    with pytest.raises(ValueError, match=r"serial must be one of.*0815-0000"):
        BaslerCamera(transport="emulator", serial="123")


def test_a_closed_camera_is_an_error(camera):
    camera.close()
    with pytest.raises(InstrumentError, match="closed"):
        camera.grab()
