"""A lab's driver that a rig file names as ``file.py:Class``."""

import contextlib
import os
import sys

import pytest

from mbws_bluesky.devices import Microscope
from mbws_bluesky.errors import InputError
from tests.devices.rigs import rig_with

SOURCE = """
from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mbws_bluesky.drivers import AxisDriver

if TYPE_CHECKING:
    from acme_sdk import Port

@dataclass
class Servo:
    gain: float

@dataclass
class Piezo(AxisDriver):
    port: Port | None = None
    speed: float | None = None
    table: Path | None = None
    servo: Servo | None = None
    first: Servo = None
    limits = (0.0, 90.0)

    def identify(self): return "Acme"
    def position(self): return 0.0
    def _start(self, target): pass
    def _moving(self): return False
    def _halt(self): pass
"""


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "json.py").write_text(SOURCE)
    return lambda **keys: rig_with(tmp_path, piezo={"driver": "json.py:Piezo", **keys})


def test_the_file_is_read_as_it_is_now(rig, tmp_path):
    path, first = tmp_path / "json.py", rig().connect("piezo")
    assert type(rig().connect("piezo")) is type(first)
    before = path.stat()
    path.write_text(SOURCE.replace("90.0", "45.0"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (first.limits, rig().connect("piezo").limits) == ((0, 90), (0, 45))
    path.unlink()
    with pytest.raises(InputError, match="there is no file"):
        rig()


def test_a_dataclass_gets_its_values_converted_and_hides_no_library(rig, tmp_path):
    made = rig(port="COM4", speed=2, table="z.csv", servo={"gain": 3}, first={"gain": 4})
    with contextlib.closing(Microscope(made)) as microscope:
        piezo = microscope.piezo.driver
    assert (piezo.port, piezo.table) == ("COM4", tmp_path / "z.csv")
    assert (piezo.servo.gain, piezo.first.gain) == (3, 4)
    assert hasattr(sys.modules["json"], "loads")


@pytest.mark.parametrize("speed", ["fast", float("nan"), True])
def test_an_annotation_that_cannot_be_resolved_leaves_the_other_checks_on(rig, speed):
    with pytest.raises(InputError, match=r"\[piezo\] speed = "):
        rig(port="COM4", speed=speed)
