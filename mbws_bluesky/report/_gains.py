"""Which corrections of a run may be compared, and what each ratio can be credited to.

Every pattern of the model or of feedback also holds the calibration's system correction, which
mends the microscope's own faults. So what they gain is counted from the system correction alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..optics import corrects_system
from ..runs import descriptions
from ..store import StoredRun
from ._drawing import NAMES

_WITH_SYSTEM = ("model", "feedback", "refined")


@dataclass(frozen=True)
class Gain:
    """The signal with the correction ``of`` divided by that with ``over``, and its names."""

    of: str
    over: str
    column: str
    heading: str


def _gain(of: str, over: str, column: str = "", remark: str = "") -> Gain:
    heading = f"{NAMES.get(of, of)}{remark} ÷ {NAMES.get(over, over).lower()}"
    return Gain(of, over, column or f"{of}_over_{over}", heading)


def _had_system_correction(run: StoredRun) -> bool:
    calibrations = (about.calibration for about in descriptions(run).values())
    return any(map(corrects_system, filter(None, calibrations)))


def _from_flat(run: StoredRun, name: str) -> Gain:
    """The gain of a correction in a run that has no sub-stack of the system correction."""
    if name not in _WITH_SYSTEM:
        return _gain(name, "none")
    if _had_system_correction(run):
        return _gain(name, "none", f"{name}_and_system_over_none", " with system correction")
    # The system correction is a flat SLM here, so programs find the column that they expect.
    return _gain(name, "none", f"{name}_over_system")


def gains_of(run: StoredRun, corrections: Sequence[str]) -> list[Gain]:
    """The ratios to show for a run that took these corrections, in this order."""
    others = [name for name in corrections if name not in ("none", "system")]
    gains = []
    if "system" in corrections:
        gains += [_gain("system", "none")] if "none" in corrections else []
        gains += [_gain(name, "system") for name in others]
    elif "none" in corrections:
        gains += [_from_flat(run, name) for name in others]
    return gains + [_gain(others[-1], name) for name in others[:-1]]


def explanation(run: StoredRun, corrections: Sequence[str]) -> str:
    """What a reader must know to credit a run's gains rightly. Empty if there is nothing to say."""
    if not set(corrections) & set(_WITH_SYSTEM):
        return ""
    if list(corrections) == ["model"]:
        shown = "the system correction and " if _had_system_correction(run) else ""
        return (
            f"Every frame was taken with {shown}the model's wavefront, so this run measures no "
            "gain. before_and_after, at the same place, shows what the model adds."
        )
    if "system" in corrections:
        return (
            "The system correction mends the microscope's own faults, and is part of the patterns "
            "of the model and of feedback. What those add is their ratio to it."
        )
    if "none" in corrections and _had_system_correction(run):
        return (
            "The gain over no correction includes the system correction, which mends the "
            "microscope's own faults. This run has no sub-stack with that alone, so it cannot "
            "tell how much was added to it."
        )
    if "none" in corrections:
        return (
            "The calibration has no system correction to speak of, so no sub-stack was taken with "
            "that alone, and none of the gain is due to it."
        )
    if len(corrections) < 2:
        return ""
    if not set(corrections) <= set(_WITH_SYSTEM):
        return (
            "The patterns of the model and of feedback include any system correction. A gain over "
            "a pattern that lacks it is partly due to that."
        )
    if "refined" in corrections:
        return (
            "Both sub-stacks have the model's wavefront. Their ratio is what the change of the "
            "system correction gives."
        )
    return "All sub-stacks have the same system correction, so none of a ratio is due to it."
