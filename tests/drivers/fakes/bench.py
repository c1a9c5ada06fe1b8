"""A whole rig of vendor drivers, each on its fake or its maker's emulator."""

from contextlib import contextmanager
from types import SimpleNamespace

import tomli_w

from tests.drivers.fakes import ni
from tests.drivers.fakes.controllers import FakePi, FakeZaber


@contextmanager
def vendor_bench(folder, true_lag=0.0):
    """Yield the fakes (``card``, ``pi``, ``zaber``) and the ``rig_file`` that reaches them."""
    card = ni.FakeCard(ni.beads(), true_lag)
    with card.installed(), FakePi() as pi, FakeZaber() as zaber:
        tables = {
            "scanner": {"driver": "ni", **ni.SCANNER_KEYS},
            "pmt": {"driver": "ni", **ni.PMT_KEYS},
            "laser": {"driver": "ni", **ni.LASER_KEYS},
            "mirror": {"driver": "ni", "line": ni.MIRROR, "delay": 0.0},
            "piezo": {"driver": "pi", "sign": -1, **pi.keys},
            "stage": {"driver": "zaber", "microstep": zaber.MICROSTEP, **zaber.keys},
            "camera": {"driver": "basler", "transport": "emulator"},
            "slm": {
                "driver": "slmsuite",
                "model": "simulated",
                "settle": 0.0,
                "options": {"resolution": [1920, 1152]},
            },
            "holder": {"driver": "manual"},
        }
        rig_file = folder / "vendor.toml"
        rig_file.write_text(tomli_w.dumps({"format": 1, "name": "vendor", **tables}))
        yield SimpleNamespace(rig_file=rig_file, card=card, pi=pi, zaber=zaber)
