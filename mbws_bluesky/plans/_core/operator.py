"""The mirror, the holder and the stage, any of which may be absent or moved by hand."""

import bluesky.plan_stubs as bps

from ..._console import say
from ...errors import InputError
from ...protocols import MicroscopeLike, SelectorLike, StageLike
from .messages import Plan, in_background, is_preview, move, number_of, result_of, value_of
from .surveys import change_survey

OPERATOR_TIMEOUT = 3600.0
_REQUESTS = {
    "in": "Flip the camera's mirror into the beam",
    "out": "Flip the camera's mirror out of the beam",
    "slide": "Put in the bead slide and focus on it without moving the piezo",
    "sample": "Put in the sample and focus on its surface without moving the piezo",
}


def by_hand(instrument: SelectorLike | StageLike | None) -> bool:
    return bool(getattr(instrument, "manual", False))


def request(microscope: MicroscopeLike, action: str) -> Plan[None]:
    """Have the operator do something, in the dark."""
    yield from bps.checkpoint()
    yield from move(microscope.laser.shutter, False)
    if (yield from is_preview(microscope)):
        return
    if microscope.ask is None:
        say(f"{action}, then resume the plan.")
        yield from bps.pause()
        return
    answer = in_background(microscope.ask, f"\n{action}, then press Enter. ")
    try:
        yield from result_of(microscope, answer, OPERATOR_TIMEOUT)
    except EOFError:
        raise OSError(
            f"This plan must ask the operator to act ({action.lower()}), but there is no "
            "keyboard. Run it from a terminal, or set microscope.ask = None."
        ) from None


def select(microscope: MicroscopeLike, state: str) -> Plan[None]:
    """Bring the mirror "in" or "out", or the holder to "slide" or "sample", if the rig has it."""
    selector = microscope.mirror if state in ("in", "out") else microscope.holder
    if selector is not None and (yield from value_of(selector.state)) == state:
        return
    swapped_by_hand = by_hand(selector) if selector else state == "slide"
    if state in ("slide", "sample") and swapped_by_hand and not (yield from is_preview(microscope)):
        change_survey(microscope, None)  # no hand puts a sample back to the micrometre
    if selector is None:
        return
    if by_hand(selector):
        yield from request(microscope, _REQUESTS[state])
    else:
        yield from bps.checkpoint()
        yield from move(microscope.laser.shutter, False)
    yield from move(selector.state, state)


def stage_position(microscope: MicroscopeLike) -> Plan[tuple[float, float] | None]:
    if (stage := microscope.xy_stage) is None:
        return None
    return (yield from number_of(stage.x)), (yield from number_of(stage.y))


def move_stage(microscope: MicroscopeLike, x: float, y: float) -> Plan[None]:
    stage, here = microscope.xy_stage, (yield from stage_position(microscope))
    if stage is None or here is None:
        raise InputError("This rig has no stage.")
    if by_hand(stage) and (x, y) != here:
        steps = f"{x - here[0]:+g} µm in x and {y - here[1]:+g} µm in y"
        yield from request(microscope, f"Move the stage by {steps}, to ({x:g}, {y:g}) µm")
    yield from move(stage.x, x, stage.y, y)
