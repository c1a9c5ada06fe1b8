"""A package of drivers registers itself, with the metadata that pip would install for it."""

import sys
from pathlib import Path

import pytest

from mbws_bluesky.drivers._rigs.registry import _BUILT_IN, Registry
from tests.devices.rigs import rig_with

PMT = """
from mbws_bluesky.drivers import PmtDriver

class Pmt(PmtDriver):
    def __init__(self, *, port: int = 1):
        self.port = port
    def identify(self): return __name__
    def gain(self): return 1.0
    def _set_gain(self, gain): pass
    def overloaded(self): return False
    def reset(self): pass
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    packages = []

    def install(package, *entries, code=PMT):
        site = tmp_path / f"site-{package}"
        (info := site / f"{package}-1.0.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text("\n".join(["[mbws_bluesky.drivers]", *entries]))
        (site / f"{package}.py").write_text(code)
        monkeypatch.setattr(sys, "path", [str(site), *sys.path])
        packages.append(package)

    yield install
    for package in packages:
        sys.modules.pop(package, None)


def test_an_installed_driver_is_named_like_a_built_in_one(install, tmp_path):
    install("acme", "acme.pmt = acme:Pmt")
    rig = rig_with(tmp_path, channels={"red": {"driver": "acme", "port": 7}})
    assert rig.connect("pmt_red").port == 7
    assert rig.instruments["pmt_red"] == "acme"
    with pytest.raises(ValueError, match=r"\[pmt\] has an unknown key 'prot'. Did you mean 'port'"):
        rig_with(tmp_path, pmt={"driver": "acme", "prot": 7})
    with pytest.raises(ValueError, match=r"expected 'simulated', 'epics', 'ni', 'acme', or"):
        rig_with(tmp_path, pmt={"driver": "acne"})
    with pytest.raises(ValueError, match=r"\[slm\] driver = 'acme': expected .*'slmsuite', or"):
        rig_with(tmp_path, slm={"driver": "acme"})


@pytest.mark.parametrize(
    ("entry", "code", "message"),
    [
        ("bad.pmt = bad:Pmt", "raise OSError('no DLL')", "package bad cannot be loaded: .*no DLL"),
        ("bad.pmt = bad:Pmt", "def (", "package bad cannot be loaded: SyntaxError"),
        ("bad.pmt = bad:Other", PMT, "package bad cannot be loaded: .*'Other'"),
        ("bad.pmt = bad:Pmt", "Pmt = 3", "package bad is not a class"),
        ("bad = bad:Pmt", PMT, "must name its entry point DRIVER.pmt"),
        ("bad.pmt", PMT, "driver = 'bad': expected"),
    ],
)
def test_a_broken_package_fails_alone(install, tmp_path, entry, code, message):
    install("acme", "acme.pmt = acme:Pmt")
    install("bad", entry, code=code)
    assert rig_with(tmp_path, pmt={"driver": "acme"}).connect("pmt").identify() == "acme"
    with pytest.raises(ValueError, match=message):
        rig_with(tmp_path, pmt={"driver": "bad"})


def test_a_name_that_two_packages_offer_is_refused(install, tmp_path):
    install("one", "acme.pmt = one:Pmt")
    install("two", "acme.pmt = two:Pmt")
    with pytest.raises(ValueError, match=r"both two and one.*'two:Pmt' or 'one:Pmt'"):
        rig_with(tmp_path, pmt={"driver": "acme"})
    assert rig_with(tmp_path, pmt={"driver": "one:Pmt"}).connect("pmt").identify() == "one"


def test_a_package_cannot_change_what_a_built_in_name_means(install, tmp_path):
    install("acme", "simulated.pmt = acme:Pmt")
    with pytest.warns(UserWarning, match="'simulated' of acme is not used.*'acme:Pmt'"):
        assert rig_with(tmp_path).connect("pmt").simulated


@pytest.mark.parametrize("driver", sorted(_BUILT_IN.keys() - {"motor_record"}))
def test_each_built_in_class_stands_in_its_instruments_place(driver):
    for name in _BUILT_IN[driver][1]:
        assert Registry(Path()).find(name, driver).__name__ == driver.title() + name.title()
