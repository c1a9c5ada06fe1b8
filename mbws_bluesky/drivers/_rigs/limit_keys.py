"""The rig keys for limits. They are the same for every driver, whether or not it knows of them."""

from collections.abc import Mapping

from .._base import Driver, Limits, StageDriver

#: By instrument. A stage's ``limits`` serve each axis that has no key of its own.
LIMIT_KEYS = {
    "pmt": ("gain_limits",),
    "laser": ("power_limits",),
    "piezo": ("limits",),
    "stage": ("limits", "x_limits", "y_limits"),
}


def narrow(driver: Driver, wanted: Mapping[str, Limits], own_keys: Mapping[str, object]) -> None:
    """Apply the keys that the driver's constructor does not take. It was given ``own_keys``."""
    if not isinstance(driver, StageDriver):
        for key, limits in wanted.items():
            driver._narrow_limits(key, key, limits)
        return
    for axis, key in ((driver.x, "x_limits"), (driver.y, "y_limits")):
        if key in wanted:
            axis._narrow_limits("limits", key, wanted[key])
        elif "limits" in wanted and key not in own_keys:
            axis._narrow_limits("limits", "limits", wanted["limits"])
