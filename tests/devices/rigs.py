"""Rig files for tests."""

import tomli_w

from mbws_bluesky.drivers import INSTRUMENTS, read_rig

SIMULATED = {"driver": "simulated"}
TWO = {
    "pmt": SIMULATED | {"channel": "green", "sees": "specimen"},
    "channels": {"red": SIMULATED | {"sees": "dye"}},
}


def rig_file(folder, **tables):
    """The simulated rig with these tables in place of its own; None leaves one out."""
    document = {"format": 1} | dict.fromkeys(INSTRUMENTS, SIMULATED) | tables
    path = folder / "rig.toml"
    path.write_text(tomli_w.dumps({k: v for k, v in document.items() if v is not None}), "utf-8")
    return path


def rig_with(folder, **tables):
    return read_rig(rig_file(folder, **tables))
