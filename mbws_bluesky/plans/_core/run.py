"""The frame round every plan: what it found, its metadata, and its run."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Readable, Stageable
from bluesky.utils import IllegalMessageSequence, Msg
from numpy.typing import NDArray

from ..._limits import NO_LIMITS, Limits, is_number
from ...callbacks import Callback
from ...errors import InputError
from ...optics import Calibration, Corrector, SlmCorrector
from ...protocols import Channel, MicroscopeLike, Probes, Settable
from ...runs import Description, Document, Stream, Value, own_keys, plain
from .corrector import show_each
from .inputs import Inputs, Site
from .messages import (
    P,
    Plan,
    T,
    as_previews_expect,
    frame_mean,
    in_background,
    is_preview,
    move,
    number_of,
    read_limits,
    result_of,
    value_of,
    within_limits,
)
from .operator import select
from .recording import Recording, join_open_run
from .restore import protected, settings_of, turned_down
from .scanner import SteeredScanner, View, scanner_of
from .units import check_units

#: A lab's own metadata for a run.
Metadata = dict[str, Any] | None


class Run:
    """One call of a plan. `begin` reads the settings; checks follow; `execute` does the rest."""

    #: What makes the commands, from the calibration that the run last `uses`.
    corrector: Corrector

    def __init__(self, microscope: MicroscopeLike, held: dict[str, Value], preview: bool) -> None:
        self.microscope, self._held = microscope, held
        #: The numbers among the settings, as the plan found them.
        self.found = {k: v for k, v in held.items() if isinstance(v, int | float)}
        #: True if the plan is only being listed, so that nothing may be asked or remembered.
        self.preview = preview
        self.name, self.uid = "", ""
        self.arguments: dict[str, object] = {}
        self.user_md: Mapping[str, object] = {}
        self.detectors: Sequence[Readable] = ()
        kind = getattr(microscope, "corrector", SlmCorrector)
        if not (isinstance(kind, type) and issubclass(kind, Corrector)):
            raise InputError(f"microscope.corrector must be a subclass of Corrector, not {kind!r}.")
        self.corrector_class = kind
        self.description = Description(
            "steps",
            **microscope.provenance(),
            drivers=microscope.sources(),
            channels=tuple(microscope.channels),
            channel=next(iter(microscope.channels)),
            settings={k: v for k, v in held.items() if not isinstance(v, np.ndarray)},
            optics=microscope.optics,
            corrector=None if kind is SlmCorrector else kind.__name__,
        )
        #: What steps work from unless told otherwise.
        self.inputs: Inputs | None = None
        #: What the start document's targets were listed for, and the sites checked against that.
        self.announced: Inputs | None = None
        self.sites: dict[tuple[float, float, float], Site] = {}
        self.callbacks: list[Callback] = []
        #: None outside a run.
        self.recording: Recording | None = None
        self.scanner = scanner_of(microscope, self.limits_of)
        #: How many recorded frames saturated; and how many of the readings that `probe` took.
        self.saturated = self.saturated_readings = self.readings = 0
        #: True for our own plans, whose arguments are checked for their units.
        self.units_checked = False
        self._limits: Mapping[int, Limits] = {}
        self.results: dict[str, float] = {}
        self.last_focus: float | None = None

    @classmethod
    def begin(cls, microscope: MicroscopeLike, name: str) -> "Plan[Run]":
        if not hasattr(microscope, "provenance"):
            raise TypeError(f"The first argument of {name} is the microscope, not {microscope!r}.")
        yield Msg("checkpoint")
        for label, channel in microscope.channels.items():
            if (yield from value_of(channel.pmt.overloaded)):
                first = channel.pmt is microscope.pmt
                which = "" if len(microscope.channels) == 1 else f" of channel {label!r}"
                raise InputError(
                    f"The PMT{which} has tripped. Lower the laser power or the PMT gain, then call "
                    f"microscope.{'pmt' if first else f'channels[{label!r}].pmt'}.reset()."
                )
        held, settings = {}, settings_of(microscope)
        for key, setting in settings.items():
            value = np.asarray((yield from value_of(setting)))
            held[key] = value if value.ndim else value.item()
        run = cls(microscope, held, (yield from is_preview(microscope)))
        run.name = name
        run._limits = yield from read_limits(
            (settings[key], value) for key, value in run.found.items() if is_number(value)
        )
        return run

    def limits_of(self, setting: Settable, otherwise: Limits = NO_LIMITS) -> Limits:
        """How far a search may move ``setting``. ``otherwise`` serves for a side with no limit."""
        low, high = self._limits.get(id(setting), NO_LIMITS)
        return (
            low if math.isfinite(low) else min(otherwise[0], high),
            high if math.isfinite(high) else max(otherwise[1], low),
        )

    def nearest(self, setting: Settable, value: float) -> float:
        """``value``, or else the limit of ``setting`` that it is beyond."""
        return float(np.clip(value, *self.limits_of(setting)))

    @property
    def flat(self) -> NDArray[np.uint8]:
        """The blank pattern, for a plan that needs a true SLM and has no calibration yet."""
        shape = np.shape(self._held["pattern"])
        if len(shape) != 2 or not issubclass(self.corrector_class, SlmCorrector):
            raise InputError(
                f"{self.name} needs an SLM. For another corrector, set microscope.calibration."
            )
        return np.zeros(shape, np.uint8)

    @property
    def stage(self) -> tuple[float, float] | None:
        """Where the stage stood at first."""
        return (self.found["stage_x"], self.found["stage_y"]) if "stage_x" in self.found else None

    @property
    def channel(self) -> Channel:
        """The detector channel that the plan works in."""
        return self.microscope.channels[self.description.channel]

    @property
    def gain(self) -> Settable:
        return self.channel.pmt.gain

    @property
    def steered(self) -> SteeredScanner:
        """The scanner, for a plan that cannot do without steering. Ask before anything moves."""
        return self.scanner.steered(self.name)

    def needs(self, instrument: T | None, name: str, cure: str = "") -> T:
        """An optional instrument of the microscope, which this plan cannot do without."""
        if instrument is None:
            raise InputError(
                f"{self.name} needs a {name}, and rig {self.description.rig!r} has none. "
                f"Add a [{name}] table to its rig file{cure and f', or {cure}'}."
            )
        return instrument

    def declare(self, **changes: Any) -> None:
        """Add to the description. A run that is open already learns of it by `amend`."""
        self.description = replace(self.description, **changes)

    def amend(self, **changes: Any) -> Plan[None]:
        self.declare(**changes)
        if self.recording:
            yield from self.recording.amend(self.description)

    def uses(self, calibration: Calibration, view: View | None = None) -> None:
        """Declare the calibration, and the frames' geometry that follows from it."""
        if not (hasattr(self, "corrector") and self.corrector.calibration is calibration):
            corrector = self.corrector_class(calibration, self.microscope.optics)
            corrector.require_shape(np.shape(self._held["pattern"]))
            self.corrector = corrector
        self.declare(calibration=calibration, calibration_uid=calibration.uid or None)
        if view is not None:
            self.declare(frame_matrix=self.scanner.matrix(calibration, view).tolist())

    def emit(self, stream: Stream, /, **values: Value) -> Plan[None]:
        if self.recording:
            yield from self.recording.emit(stream, values)

    def compute(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Plan[T]:
        """Off the RunEngine's thread, and with the shutter closed."""
        return (yield from result_of(self.microscope, in_background(function, *args, **kwargs)))

    def probe(
        self,
        make: Callable[[T], NDArray],
        settings: Sequence[T],
        measure: Callable[[NDArray], float] = frame_mean,
    ) -> Plan[NDArray]:
        """The measure, by default the mean, of a frame with the command for each setting."""
        yield Msg("checkpoint")
        peak = -math.inf

        def measured(frame: NDArray) -> float:
            nonlocal peak
            peak = max(peak, float(frame.max()))
            return measure(self.scanner.cut(frame))

        probes = Probes(make, settings, self.description.channel, measured)
        measures = yield from show_each(self.microscope, probes)
        # A lab's own microscope class may have no count, and then tells of its last frame alone.
        count = getattr(self.microscope, "probe_saturated", self.channel.saturated)
        if saturated := round((yield from number_of(count))):
            self.scanner.full_scale = min(self.scanner.full_scale, peak)
        self.readings += len(settings)
        self.saturated_readings += saturated
        return measures

    def execute(
        self, body: Plan[T], *, holder: str | None = "sample", previewable: bool = False
    ) -> Plan[T]:
        """Run ``body`` as one run, with the ``callbacks`` subscribed and ``holder`` in place.

        Only a ``previewable`` body, whose moves do not depend on its frames, can be previewed.
        """
        if self.preview and not previewable:
            raise InputError(
                f"{self.name} chooses its moves from what it measures, so they cannot be listed "
                "beforehand. Its arguments have been checked, and are within the limits."
            )
        start = self._start_document()
        if clash := {"uid", "time", *start} & self.user_md.keys() - {"plan_name", "hints"}:
            raise InputError(f"md may not set {min(clash)!r}: the plan records that itself.")
        recording = Recording(self.microscope, self.description, self.stage)
        opened: list[Document] = []
        results: list[T] = []

        def experiment() -> Plan[None]:
            yield from self._take_up(start, opened[0] if opened else None, recording)
            for device in (self.microscope, *self.detectors):
                if isinstance(device, Stageable):
                    yield from bps.stage(device, wait=True)
            yield from move(self.microscope.keep_open, True)
            if holder:
                yield from select(self.microscope, holder)
            yield from select(self.microscope, "out")
            results.append((yield from within_limits(body)))
            if lowered := turned_down(self.microscope):
                yield from self.emit("turned_down", **lowered)

        plan = protected(experiment(), self.microscope, self._held, self.detectors)
        subscribers = {"start": [lambda _, doc: opened.append(doc)], "all": self.callbacks}
        try:
            plan = bpp.run_wrapper(plan, md=start | {**self.user_md})
            yield from bpp.subs_wrapper(plan, subscribers)
        except InputError as error:
            if self.saturated_readings:
                error.add_note(self._saturation_of_readings())
            raise
        self.uid = self.recording.uid if self.recording else ""
        if self.saturated_readings:
            warnings.warn(self._saturation_of_readings(), stacklevel=1)
        if self.saturated and not self.preview:
            warnings.warn(
                f"{self.saturated} frames of run {self.uid[:8]} have saturated pixels, and are "
                "flagged in its `saturated` column. Lower the PMT gain or the laser power.",
                stacklevel=1,
            )
        return results[0]

    def _saturation_of_readings(self) -> str:
        return (
            f"{self.saturated_readings} of {self.readings} readings had saturated pixels, so the "
            "search may have stopped short of the best. Lower the PMT gain or the laser power."
        )

    def _start_document(self) -> dict[str, object]:
        return {
            "plan_name": self.name,
            "plan_args": plain(self.arguments),
            "detectors": [device.name for device in (self.microscope.scanner, *self.detectors)],
            "hints": {"dimensions": [(["piezo"], "primary")]},
            **self.description.to_start(),
            **(
                {"mbws_model": self.inputs.checksum} if self.inputs and self.inputs.checksum else {}
            ),
        }

    def _take_up(self, start: Document, opened: Document | None, own: Recording) -> Plan[None]:
        """Record in the run that was opened; or, under ``stub_wrapper``, in the one that is."""
        if opened is not None:
            refuse_overwritten(start, opened)
            self.recording, own.uid = own, opened["uid"]
            return
        for callback in self.callbacks:
            callback("start", {"uid": "", **start})
        outer = yield from _enclosing(self)
        if self.preview:
            self.recording = own
        elif outer and outer.recording:
            self.recording = outer.recording
        else:
            self.recording = yield from join_open_run(self.microscope, self.stage)
        if self.recording is None:
            raise IllegalMessageSequence(f"As a stub, {self.name} needs a run that is open.")
        yield from self.amend()


def refuse_overwritten(intended: Document, start: Document) -> None:
    """Keywords of ``RE(plan, ...)`` replace what a plan records."""
    for key in own_keys(intended):
        if plain(start.get(key)) != plain(intended[key]):
            raise InputError(
                f"RE(plan, {key}=...) may not set {key!r}: the run records that itself. Give your "
                "metadata another name."
            )


@dataclass
class _Enquiry:
    """A step's question, on its way out through the plans that enclose it: whose step am I?"""

    asker: Run | None
    run: Run | None = None


def _enclosing(asker: Run | None = None) -> Plan[Run | None]:
    enquiry = _Enquiry(asker)
    yield Msg("null", None, enquiry)
    return enquiry.run


def _answering(plan: Plan[T], run: Run) -> Plan[T]:
    def answer(msg: Msg) -> Msg | None:
        enquiry = msg.args[0] if msg.command == "null" and msg.args else None
        if isinstance(enquiry, _Enquiry) and enquiry.asker is not run:
            enquiry.run = run
            return None
        if msg.command == "set" and msg.obj is run.microscope.piezo and msg.args:
            run.last_focus = float(msg.args[0])
        return as_previews_expect(msg) if run.preview else msg

    return (yield from bpp.msg_mutator(plan, answer))


def this_run() -> Plan[Run]:
    """The `Run` of the `planned` function that asks."""
    run = yield from _enclosing()
    assert run is not None
    return run


def _choose_detectors(run: Run, channel: object, detectors: object) -> None:
    microscope = run.microscope
    if channel is not None:
        if not (isinstance(channel, str) and channel in microscope.channels):
            known = ", ".join(map(repr, microscope.channels))
            raise InputError(f"This rig has no channel {channel!r}. It has {known}.")
        run.declare(channel=channel)
    run.detectors = other_detectors(microscope, detectors)


def other_detectors(microscope: MicroscopeLike, detectors: object) -> list[Readable]:
    """Those of ``detectors`` that are not in every frame's event anyway."""
    listed = () if detectors is None else detectors
    if not (isinstance(listed, list | tuple) and all(isinstance(d, Readable) for d in listed)):
        raise TypeError(f"detectors must be a list of readable devices, not {detectors!r}.")
    pmts = [channel.pmt for channel in microscope.channels.values()]
    ours = [microscope, microscope.scanner, microscope.piezo, microscope.laser, *pmts]
    ours += [microscope.laser.power, *(pmt.gain for pmt in pmts)]
    others = {id(detector): detector for detector in listed}
    return [
        detector
        for detector in others.values()
        if not any(detector is own for own in ours)
        and getattr(detector, "parent", None) is not microscope.scanner
    ]


def planned(function: Callable[P, Plan[T]]) -> Callable[P, Plan[T]]:
    """Give a plan its `Run`, with its arguments, ``md``, ``channel`` and ``detectors``."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def plan(*args: P.args, **kwargs: P.kwargs) -> Plan[T]:
        body, call = function(*args, **kwargs), signature.bind(*args, **kwargs)
        call.apply_defaults()
        arguments = dict(call.arguments)
        run = yield from Run.begin(next(iter(arguments.values()), None), function.__name__)  # type: ignore[arg-type]
        run.user_md, run.arguments = dict(arguments.pop("md", None) or {}), arguments
        # A lab's plan has its own units.
        if (function.__module__ or "").startswith("mbws_bluesky.plans."):
            check_units(run.name, arguments)
            run.units_checked = True
        _choose_detectors(run, arguments.get("channel"), arguments.get("detectors"))
        return (yield from _answering(body, run))

    return plan


def as_step(microscope: MicroscopeLike, name: str, body: Callable[[Run], Plan[T]]) -> Plan[T]:
    """Run ``body`` for the plan that encloses it; or else alone, in any run that is open."""
    run = yield from _enclosing()
    if run is not None and run.microscope is microscope and run.recording:
        return (yield from body(run))
    run = yield from Run.begin(microscope, name)
    if run.preview:
        run.recording = Recording(microscope, run.description, run.stage)
    else:
        run.recording = yield from join_open_run(microscope, run.stage)
        if run.recording and run.recording.description.ours:
            run.description = replace(run.recording.description, optics=microscope.optics)
    return (yield from _answering(body(run), run))
