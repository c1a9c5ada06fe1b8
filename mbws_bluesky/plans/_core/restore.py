"""What a plan may change, and how the microscope is left safe and as it was found."""

import math
from collections.abc import Sequence

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Readable, Stageable
from bluesky.utils import FailedStatus, Msg

from ..._limits import is_number
from ...protocols import MicroscopeLike, Settable
from ...runs import Value, gain_setting
from .corrector import command_signal, sets_command, show
from .messages import Plan, T, limits_near, move, move_unchecked
from .operator import by_hand
from .scanner import parking, scan_settings


def light_of(microscope: MicroscopeLike) -> dict[str, Settable]:
    """The laser's power, and each channel's gain."""
    names = tuple(microscope.channels)
    gains = {gain_setting(names, name): microscope.channels[name].pmt.gain for name in names}
    return {"power": microscope.laser.power, **gains}


def turned_down(microscope: MicroscopeLike) -> dict[str, float]:
    """Of `light_of`, what a person has turned down in a pause. A lab's own class may not know."""
    return getattr(microscope, "turned_down", dict)()


def settings_of(microscope: MicroscopeLike) -> dict[str, Settable]:
    """In the order in which they are put back. An absent instrument has none."""
    stage = microscope.xy_stage
    settings = {
        **light_of(microscope),
        **scan_settings(microscope),
        "pattern": command_signal(microscope),
        "exposure": microscope.camera.exposure if microscope.camera else None,
        "mirror": microscope.mirror.state if microscope.mirror else None,
        "piezo": microscope.piezo,
        "stage_x": stage.x if stage else None,
        "stage_y": stage.y if stage else None,
        "holder": microscope.holder.state if microscope.holder else None,
    }
    return {name: setting for name, setting in settings.items() if setting is not None}


def protected(
    plan: Plan[T],
    microscope: MicroscopeLike,
    found: dict[str, Value],
    detectors: Sequence[Readable],
) -> Plan[T]:
    """However ``plan`` ends, go dark, unstage, and put back what it changed as it was ``found``."""
    changed: set[int] = set()

    def note(msg: Msg) -> Msg:
        if msg.command == "set":
            changed.update(id(part) for part in (msg.obj, *_settings_behind(msg.obj, microscope)))
        return msg

    try:
        result = yield from bpp.msg_mutator(plan, note)
    except Exception as error:
        cause = _unwrapped(error)
        for problem in (yield from _tidy_up(microscope, found, changed, detectors))[:1]:
            notes = "\n".join([str(problem), *getattr(problem, "__notes__", ())])
            cause.add_note(f"Not everything could be put back: {notes}")
        raise cause from cause.__cause__
    for problem in (yield from _tidy_up(microscope, found, changed, detectors)):
        raise problem
    return result


def _settings_behind(movable: object, microscope: MicroscopeLike) -> list[Settable]:
    if sets_command(microscope, movable):
        return [command_signal(microscope)]
    selectors = microscope.mirror, microscope.holder
    return [selector.state for selector in selectors if selector and movable is selector]


def _tidy_up(
    microscope: MicroscopeLike,
    found: dict[str, Value],
    changed: set[int],
    detectors: Sequence[Readable],
) -> Plan[list[BaseException]]:
    """Go dark, then restore each setting, even where another cannot be."""
    problems = yield from _attempt(bps.unstage(microscope, wait=True))
    # Unstaging has done this, unless it failed or a wrapper took the message out.
    dark = microscope.keep_open, False, microscope.laser.shutter, False
    stuck = yield from _attempt(move_unchecked(*dark))
    problems += stuck + (yield from _attempt(move_unchecked(*parking(microscope))))
    for detector in reversed(detectors):
        if isinstance(detector, Stageable):
            problems += yield from _attempt(bps.unstage(detector, wait=True))
    if stuck:
        # The old power, gain and focus could be far too bright with the light still on.
        for setting in light_of(microscope).values():
            yield from _attempt(_turn_down(setting))
        problems[0].add_note(
            "THE SHUTTER MAY BE OPEN: block the beam. Power and gain were turned down where "
            "possible, and no other setting was put back."
        )
        return problems
    owners = {"mirror": microscope.mirror, "holder": microscope.holder}
    for name, setting in settings_of(microscope).items():
        manual = by_hand(microscope.xy_stage if name.startswith("stage") else owners.get(name))
        if id(setting) in changed and name == "pattern":
            problems += yield from _attempt(show(microscope, np.asarray(found[name])))
        elif id(setting) in changed and not manual:
            problems += yield from _attempt(_put_back(setting, found[name]))
    return problems


def _attempt(step: Plan[object]) -> Plan[list[BaseException]]:
    try:
        yield from step
    except Exception as error:
        return [_unwrapped(error)]
    return []


def _put_back(setting: Settable, value: Value) -> Plan[None]:
    """An instrument may start outside its limits, as a piezo does with its servo off."""
    if isinstance(value, int | float) and is_number(value):
        low, high = yield from limits_near(setting, value)
        value = min(max(low, value), high)  # unknown (NaN) gives `low`
        if not math.isfinite(value):  # which may be unknown too
            return
    yield from move(setting, value)


def _turn_down(setting: Settable) -> Plan[None]:
    """As far as its limits allow; and if those cannot be read, to 0."""
    if (yield from _attempt(_put_back(setting, 0))):
        yield from move_unchecked(setting, 0)


def _unwrapped(error: BaseException) -> BaseException:
    """The instrument's own error, in place of the status that carried it."""
    if isinstance(error, FailedStatus) and error.__cause__ is not None:
        return error.__cause__
    return error
