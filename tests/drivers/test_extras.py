import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]

WITHOUT_EXTRAS = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in ("nidaqmx", "pipython", "zaber_motion", "pypylon", "slmsuite"):
            raise ModuleNotFoundError(f"No module named {name!r}")

sys.meta_path.insert(0, Absent())
from mbws_bluesky.drivers import _basler, _pi, _slmsuite, _zaber
from mbws_bluesky.drivers._ni import drivers as _ni

for connect in (
    lambda: _ni.NiMirror(line="Dev1/port0/line0"),
    lambda: _pi.PiPiezo(serial_port="unplugged"),
    lambda: _zaber.ZaberStage(serial_port="unplugged", microstep=0.1),
    lambda: _basler.BaslerCamera(transport="emulator"),
    lambda: _slmsuite.SlmsuiteSlm(model="simulated"),
):
    try:
        connect()
    except ImportError as error:
        print(error)
"""


def test_without_its_extra_a_driver_imports_and_says_what_to_install():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    command = [sys.executable, "-c", WITHOUT_EXTRAS]
    messages = subprocess.check_output(command, text=True).splitlines()
    for extra, message in zip(("ni", "pi", "zaber", "basler", "slm"), messages, strict=True):
        library = extras["optional-dependencies"][extra][0].partition(">")[0]
        assert f'`pip install ".[{extra}]"`' in message
        assert f"`pip install {library}`" in message


def test_the_front_door_leaves_caproto_and_the_vendors_libraries_alone():
    code = "import sys, mbws_bluesky.drivers; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"caproto", "ophyd", "nidaqmx", "slmsuite"} & set(loaded)


def test_the_slm_extra_has_what_a_screen_needs():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert any(need.startswith("pyglet") for need in extras["optional-dependencies"]["slm"])
