"""The frame round every plan: its metadata, and a microscope left safe and as it was found."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import FailedStatus, Msg

from .. import __version__
from ..optics import Calibration
from ..runs import RUN_FORMAT
from ._protocols import MicroscopeLike, Plan, T
from ._stubs import Stream, move, select, snap, value_of

_SCAN_SETTINGS = ("zoom", "offset_x", "offset_y", "pixels", "dwell", "bidirectional", "lag")


def _settings(microscope: MicroscopeLike) -> dict[str, Any]:
    """What a plan may change, in the order in which it is put back."""
    scanner = microscope.scanner
    return {
        "power": microscope.laser.power,
        "gain": microscope.pmt.gain,
        **{name: getattr(scanner, name) for name in _SCAN_SETTINGS if hasattr(scanner, name)},
        "pattern": microscope.slm.pattern,
        "exposure": microscope.camera.exposure,
        "mirror": microscope.mirror.state,
        "piezo": microscope.piezo,
        "stage_x": microscope.xy_stage.x,
        "stage_y": microscope.xy_stage.y,
        "holder": microscope.holder.state,
    }


def _plain(value: Any) -> Any:
    """A plan's argument as a start document can hold it."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Iterable):
        return [_plain(item) for item in value]
    return getattr(value, "name", type(value).__name__)


class Run:
    """One run of a plan. `begin` reads the settings; checks follow; `execute` does the rest."""

    def __init__(self, microscope: MicroscopeLike, found: dict[str, Any], user_md: dict) -> None:
        self.microscope, self.found, self._user_md = microscope, found, user_md
        #: Known once the run has ended.
        self.uid = ""
        self.md: dict[str, Any] = {}
        self._streams: dict[str, Stream] = {}
        self._changed: set[int] = set()
        self._saturated = 0

    @classmethod
    def begin(
        cls, microscope: MicroscopeLike, plan_name: str, arguments: dict[str, Any]
    ) -> "Plan[Run]":
        """``arguments`` is the plan's ``locals()``, taken before anything else."""
        if not hasattr(microscope, "provenance"):
            raise TypeError(
                f"The first argument of {plan_name} is the microscope, not {microscope!r}."
            )
        arguments = dict(arguments)
        user_md = dict(arguments.pop("md") or {})
        yield Msg("checkpoint")
        if (yield from value_of(microscope.pmt.overloaded)):
            raise ValueError(
                "The PMT has tripped. Lower the laser power or the PMT gain, then call "
                "microscope.pmt.reset()."
            )
        found = {}
        for name, setting in _settings(microscope).items():
            found[name] = yield from value_of(setting)
        run = cls(microscope, found, user_md)
        run.md = {
            "plan_name": plan_name,
            "plan_args": {name: _plain(value) for name, value in arguments.items()},
            "detectors": [microscope.scanner.name],
            "hints": {"dimensions": [(["piezo"], "primary")]},
            "mbws_format": RUN_FORMAT,
            "mbws_version": __version__,
            **microscope.provenance(),
            "optics": dataclasses.asdict(microscope.optics),
            "settings": {name: _plain(value) for name, value in found.items() if name != "pattern"},
            "calibration_uid": None,
            "survey_uid": None,
        }
        return run

    def uses(self, calibration: Calibration, zoom: float, pixels: int) -> None:
        """Record the calibration, and the frames' geometry that follows from it."""
        if calibration.slm_shape != np.shape(self.found["pattern"]):
            raise ValueError(
                f"The calibration is for an SLM of shape {calibration.slm_shape}, but this one has "
                f"{np.shape(self.found['pattern'])}. Calibrate this rig."
            )
        self.md["calibration_uid"] = calibration.uid or None
        self.md["calibration"] = calibration.to_dict()
        self.md["frame_matrix"] = calibration.frame_matrix(zoom, pixels).tolist()

    @property
    def flat(self) -> np.ndarray:
        return np.zeros_like(self.found["pattern"], np.uint8)

    def emit(self, stream: str, /, **values: Any) -> Plan[None]:
        yield from self._streams.setdefault(stream, Stream(stream)).emit(**values)

    def frame(self, *moves: Any, average: int = 1, **labels: Any) -> Plan[np.ndarray]:
        """Make the moves, then take, store and return a frame: the mean of ``average``."""
        microscope, total, saturated = self.microscope, 0.0, False
        for _ in range(average):
            image = yield from snap(microscope, *moves)
            saturated |= bool((yield from value_of(microscope.scanner.saturated)))
            total = total + image.astype(float)
        if average > 1:
            image = np.asarray(total / average, np.float32)
        self._saturated += saturated
        yield from self.emit(
            "primary",
            image=image,
            mean=float(np.mean(image)),
            saturated=saturated,
            piezo=float((yield from value_of(microscope.piezo))),
            power=float((yield from value_of(microscope.laser.power))),
            gain=float((yield from value_of(microscope.pmt.gain))),
            **labels,
        )
        return image

    def execute(
        self, body: Plan[T], *callbacks: Callable, holder: str | None = "sample"
    ) -> Plan[T]:
        """Run ``body`` as one run, with ``callbacks`` subscribed and ``holder`` in place."""
        results = []

        def experiment() -> Plan[None]:
            yield from bps.stage(self.microscope)
            yield from move(self.microscope.keep_open, True)
            if holder:
                yield from select(self.microscope, self.microscope.holder, holder)
            yield from select(self.microscope, self.microscope.mirror, "out")
            results.append((yield from body))

        if clash := {"uid", "time", *self.md} & self._user_md.keys() - {"plan_name", "hints"}:
            raise ValueError(f"md may not set {min(clash)!r}: the plan records that itself.")
        md = self.md | self._user_md
        plan = self._protected(bpp.msg_mutator(experiment(), self._note_change))
        self.uid = yield from bpp.subs_wrapper(bpp.run_wrapper(plan, md=md), list(callbacks))
        if self._saturated:
            warnings.warn(
                f"{self._saturated} frames of run {self.uid[:8]} have saturated pixels, and are "
                "flagged in its `saturated` column. Lower the PMT gain or the laser power.",
                stacklevel=1,
            )
        return results[0]

    def _note_change(self, msg: Msg) -> Msg:
        if msg.command == "set":
            self._changed.add(id(msg.obj))
        return msg

    def _protected(self, plan: Plan[None]) -> Plan[None]:
        try:
            yield from plan
        except Exception as error:
            cause = _unwrapped(error)
            for problem in (yield from self._tidy_up())[:1]:
                notes = "\n".join([str(problem), *getattr(problem, "__notes__", ())])
                cause.add_note(f"Not everything could be put back: {notes}")
            raise cause from cause.__cause__
        for problem in (yield from self._tidy_up()):
            raise problem

    def _tidy_up(self) -> Plan[list[BaseException]]:
        """Go dark, then restore each setting, even where another cannot be."""
        microscope = self.microscope
        problems = yield from _attempt(bps.unstage(microscope))
        if problems and (yield from _attempt(move(microscope.laser.shutter, False))):
            # The old power, gain and focus could be far too bright with the light still on.
            for setting in (microscope.laser.power, microscope.pmt.gain):
                yield from _attempt(move(setting, _within_limits(setting, 0)))
            problems[0].add_note(
                "THE SHUTTER MAY BE OPEN: block the beam. Power and gain were turned down where "
                "possible, and no other setting was put back."
            )
            return problems
        selectors = microscope.mirror, microscope.holder
        by_hand = [selector.state for selector in selectors if getattr(selector, "manual", False)]
        for name, setting in _settings(microscope).items():
            if id(setting) in self._changed and setting not in by_hand:
                found = _within_limits(setting, self.found[name])
                problems += yield from _attempt(move(setting, found))
        return problems


def _attempt(step: Plan[Any]) -> Plan[list[BaseException]]:
    try:
        yield from step
    except Exception as error:
        return [_unwrapped(error)]
    return []


def _within_limits(setting: Any, value: Any) -> Any:
    """An instrument may start outside its limits, as a piezo does with its servo off."""
    try:
        low, high = setting.limits
    except Exception:  # no limits, or no contact: the move itself will tell
        return value
    return min(max(value, low), high) if low < high else value


def _unwrapped(error: BaseException) -> BaseException:
    """The instrument's own error, in place of the status that carried it."""
    if isinstance(error, FailedStatus) and error.__cause__ is not None:
        return error.__cause__
    return error
