"""The one table of the instruments that a rig can have."""

from typing import NamedTuple


class Role(NamedTuple):
    """What holds for one of a microscope's instruments, whichever driver it has."""

    #: Its name as an attribute of a microscope, and in the shell.
    attribute: str
    optional: bool = False
    #: The rig keys for its limits, whether or not its driver knows of them.
    limit_keys: tuple[str, ...] = ()
    #: The rig keys on which a calibration depends: each moves the beam, or changes the phase that a
    #: grey level gives. A lab's own driver is covered where its arguments have the same names.
    setup_keys: tuple[str, ...] = ()


#: By the name of its table in a rig file.
ROLES = {
    "scanner": Role("scanner", setup_keys=("x_channel", "y_channel", "field_volts")),
    "pmt": Role("pmt", limit_keys=("gain_limits",)),
    "laser": Role("laser", limit_keys=("power_limits",)),
    "piezo": Role("piezo", limit_keys=("limits",)),
    "stage": Role("xy_stage", optional=True, limit_keys=("limits", "x_limits", "y_limits")),
    "slm": Role("slm", setup_keys=("model", "lut", "flatness", "controller_lut", "invert")),
    "camera": Role("camera", optional=True),
    "mirror": Role("mirror", optional=True),
    "holder": Role("holder", optional=True),
}
INSTRUMENTS = tuple(ROLES)
#: What a further channel's name follows in the name of its PMT.
FURTHER_PMT = "pmt_"


def kind_of(instrument: str) -> str:
    """Which of `INSTRUMENTS` it is: every channel's PMT is a "pmt"."""
    return "pmt" if instrument.startswith(FURTHER_PMT) else instrument
