"""The worked example and the manual stay true to the drivers."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest

from mbws_bluesky.drivers import _basler, _pi, _slmsuite, _zaber, read_rig
from mbws_bluesky.drivers._base import Scan
from mbws_bluesky.drivers._ni import drivers as _ni

ROOT = Path(__file__).parents[3]
LAB = ROOT / "devices" / "lab.toml"
DRIVERS = [
    _ni.NiScanner,
    _ni.NiPmt,
    _ni.NiLaser,
    _ni.NiMirror,
    _pi.PiPiezo,
    _zaber.ZaberStage,
    _basler.BaslerCamera,
    _slmsuite.SlmsuiteSlm,
]


def test_the_lab_rig_is_valid_without_its_instruments():
    assert read_rig(LAB).name == tomllib.loads(LAB.read_text(encoding="utf-8"))["name"]


def test_the_lab_rig_connects_to_a_card_and_allows_the_scans_of_the_paper(card, closing):
    rig = read_rig(LAB)
    scanner, *_ = [closing(rig.connect(name)) for name in ("scanner", "pmt", "laser", "mirror")]
    for scan in (Scan(pixels=512), Scan(zoom=30, pixels=256), Scan(zoom=400, pixels=8)):
        scanner.check(scan)
    assert card.written == []


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_manual_has_a_table_of_exactly_the_rig_keys(driver):
    manual = (ROOT / "docs/reference/instruments.md").read_text(encoding="utf-8")
    first_cells = r"^\| (`.*?) \|"
    tables = [
        set(re.findall(r"`(\w+)`", " ".join(re.findall(first_cells, section, re.MULTILINE))))
        for section in manual.split("\n#")
    ]
    assert set(inspect.signature(driver).parameters) in tables
