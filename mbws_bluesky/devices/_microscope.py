"""The instruments of one rig, together with the interlocks between them."""

import contextlib
import operator
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component, Device, DeviceStatus, Kind, Signal
from ophyd.device import Staged

from ..drivers import Driver, InstrumentError, OverloadError, Rig, overload_message
from ..optics import Calibration
from ..protocols import Channel, Probes, Provenance, Source
from ..runs import find_calibration
from ._front import Instrument, Worker, naming
from ._instruments import Axis, Camera, Laser, Pmt, Scanner, Selector, Slm, Stage, suffixes

# Each instrument's device, and what a lab's own ophyd device must have in its place.
_DEVICES = {
    "scanner": (Scanner, "zoom offset_x offset_y pixels dwell parked image saturated trigger"),
    "pmt": (Pmt, "gain overloaded"),
    "laser": (Laser, "power shutter"),
    "piezo": (Axis, "set position"),
    "stage": (Stage, "x.set x.position y.set y.position"),
    "slm": (Slm, "pattern.set"),
    "camera": (Camera, "exposure image saturated trigger"),
    "mirror": (Selector, "state.set"),
    "holder": (Selector, "state.set"),
}
#: Seconds allowed for the shutter, and for a frame beyond its pixels' time.
_SHUTTER_TIMEOUT, _FRAME_TIMEOUT = 15.0, 60.0


def connect(rig: Rig, instrument: str) -> Any:
    """One instrument of a rig as an ophyd device."""
    with naming(instrument):
        made = rig.connect(instrument)
    front, needed = _DEVICES[instrument.partition("_")[0]]
    if front is Scanner:
        front = Scanner.with_channels(list(rig.channels))
        needed += "".join(f" image{end} saturated{end}" for end in suffixes(list(rig.channels))[1:])
    if isinstance(made, Driver):
        return front(made, name=instrument)
    for attribute in ("read", *needed.split()):
        try:
            operator.attrgetter(attribute)(made)
        except AttributeError:
            raise ValueError(
                f"{instrument}: {type(made).__name__} has no {attribute!r}. Derive it from a base "
                f"class in mbws_bluesky.drivers, or make it an ophyd device with: {needed}."
            ) from None
    return made


def release(device: Any) -> None:
    getattr(device, "close", lambda: None)()


def _nature(device: Any) -> bool | None:
    """Whether it is simulated; None if a person moves it, which is neither."""
    driver = device.driver if isinstance(device, Instrument) else device
    modules = [kind.__module__ for kind in type(driver).__mro__]
    if getattr(driver, "simulated", False) is True or any(
        module.startswith(("ophyd.sim", "ophyd_async.sim")) for module in modules
    ):
        return True
    return None if getattr(driver, "manual", False) is True else False


class _Probe(Signal):
    """Set it to `Probes`, or to bare SLM patterns; it then holds a measure of a frame with each."""

    def set(self, patterns: Any, **_: Any) -> DeviceStatus:
        microscope = self.parent
        return microscope._in_the_light(
            lambda: self.put(microscope._measure(patterns)), len(patterns)
        )


class Microscope(Device):
    """All the instruments of a rig. It is the first argument of every plan.

    It is also a detector for stock plans: ``trigger`` opens the shutter, takes a frame, checks
    the PMT and closes the shutter. Pausing and unstaging also park the galvos.

    Attributes
    ----------
    scanner, pmt, laser, piezo, xy_stage, slm, camera, mirror, holder
        The instruments, as ophyd devices.
    optics : Optics
    calibration : Calibration or None
        What plans use unless given another. ``calibrate`` sets it; so can you.
    survey
        The latest ``survey`` of this session, which plans use unless given another model.
    ask : callable or None
        Shows the operator a request and returns once it is done. None pauses the plan instead.
    """

    probe = Component(_Probe, kind=Kind.omitted)
    #: True leaves the shutter open between frames, until the microscope is unstaged.
    keep_open = Component(Signal, value=False, kind=Kind.omitted)

    def __init__(self, rig: Rig, *, name: str = "microscope") -> None:
        super().__init__(name=name, labels={"detectors"})
        with contextlib.ExitStack() as opened:
            parts = {}
            for instrument in rig.instruments:
                parts[instrument] = connect(rig, instrument)
                opened.callback(release, parts[instrument])
            self._opened = opened.pop_all()
        self.scanner, self.pmt, self.laser = parts["scanner"], parts["pmt"], parts["laser"]
        self.piezo, self.xy_stage, self.slm = parts["piezo"], parts.get("stage"), parts["slm"]
        self.camera, self.mirror, self.holder = map(parts.get, ("camera", "mirror", "holder"))
        self.channels = {
            channel: Channel(
                parts[pmt],
                getattr(self.scanner, f"image{end}"),
                getattr(self.scanner, f"saturated{end}"),
            )
            for (channel, pmt), end in zip(
                rig.channels.items(), suffixes(list(rig.channels)), strict=True
            )
        }
        self._parts, self._driver_names = parts, rig.instruments
        self.optics, self._rig_name = rig.optics, rig.name
        self._calibration: Calibration | None = None
        self.survey: Any = None
        self.ask: Callable[[str], Any] | None = input
        #: Gives the Broker in which plans look up earlier runs.
        self.open_db: Callable[[], Any] | None = None

        self._worker = Worker(self)
        self._opened.callback(self._worker.close)
        self._interruptions = 0
        self._lit = self._opened_shutter = self._closed = False
        self.laser.shutter.subscribe(self._note_shutter, run=False)
        pmts = [getattr(channel.pmt, "driver", None) for channel in self.channels.values()]
        if isinstance(self.scanner, Scanner) and not all(map(self.scanner.driver.guards, pmts)):
            self.scanner.interlock = self._check_pmt

    @property
    def calibration(self) -> Calibration | None:
        """The one that was set, or else this rig's latest in the store."""
        if self._calibration is not None or self.open_db is None or self._closed:
            return self._calibration
        try:
            simulated = bool(_nature(self.scanner))
            return find_calibration(self.open_db(), self._rig_name, simulated=simulated)
        except Exception as error:  # whatever lists an object's attributes comes here too
            warnings.warn(f"The stored calibration cannot be read: {error}", stacklevel=2)
            return None

    @calibration.setter
    def calibration(self, calibration: Calibration | None) -> None:
        self._calibration = calibration

    def sources(self) -> dict[str, Source]:
        """Each instrument's driver, and whether it is simulated."""
        return {
            name: Source(driver=driver, simulated=_nature(self._parts[name]))
            for name, driver in self._driver_names.items()
        }

    def provenance(self) -> Provenance:
        """What a run records of where its data came from."""
        drivers = (getattr(part, "driver", None) for part in self._parts.values())
        seeds = (getattr(driver, "seed", None) for driver in drivers)
        return Provenance(
            rig=self._rig_name,
            simulated=any(map(_nature, self._parts.values())),
            seed=next((seed for seed in seeds if seed is not None), None),
        )

    def _note_shutter(self, value: Any, **_: Any) -> None:
        self._opened_shutter = bool(value)
        if not value:
            self._lit = False

    def _set_shutter(self, is_open: bool) -> None:
        self._lit = False
        self.laser.shutter.set(is_open).wait(_SHUTTER_TIMEOUT)
        self._lit = is_open

    def _check_pmt(self) -> None:
        if tripped := [name for name, c in self.channels.items() if c.pmt.overloaded.get()]:
            self._set_shutter(False)
            raise OverloadError(overload_message(*tripped if len(self.channels) > 1 else ()))

    def _frame_timeout(self) -> float:
        if isinstance(self.scanner, Scanner):  # its own time-out, which names it, comes first
            return self.scanner.driver.frame_timeout(self.scanner._scan()) + _SHUTTER_TIMEOUT
        return _FRAME_TIMEOUT + 3e-6 * self.scanner.pixels.get() ** 2 * self.scanner.dwell.get()

    def _in_the_light(self, job: Callable[[], None], frames: int) -> DeviceStatus:
        asked_at = self._interruptions

        def lit_job() -> None:
            if self._closed:
                raise InstrumentError("This microscope has been closed.")
            if self._interruptions != asked_at:  # the plan asks again when it resumes
                return
            try:
                if not self._lit:
                    self._check_pmt()
                    self._set_shutter(True)
                job()
            finally:
                if self._staged is not Staged.yes:
                    self._go_dark()
                elif not self.keep_open.get():
                    self._set_shutter(False)

        return self._worker.submit(lit_job, frames * self._frame_timeout() + _SHUTTER_TIMEOUT)

    def _take_frame(self) -> None:
        self.scanner.trigger().wait(self._frame_timeout())
        if not isinstance(self.scanner, Scanner):
            self._check_pmt()

    def _measure(self, patterns: Probes | Iterable[NDArray]) -> NDArray:
        channel = getattr(patterns, "channel", next(iter(self.channels)))
        index, measure = list(self.channels).index(channel), getattr(patterns, "measure", np.mean)
        means, begun_at = [], self._interruptions
        ours = isinstance(self.scanner, Scanner) and isinstance(self.slm, Slm)
        scan = self.scanner._scan() if ours else None
        for pattern in patterns:
            if self._interruptions != begun_at:
                break
            if ours:  # straight to the drivers: two statuses would cost more than the reading
                self.slm._act(self.slm.driver.show, pattern)
                means.append(measure(self.scanner._take_frame(scan)[index]))
            else:
                self.slm.pattern.set(pattern).wait(_FRAME_TIMEOUT)
                self._take_frame()
                means.append(measure(self.channels[channel].image.get()))
        return np.array(means)

    def _go_dark(self) -> None:
        try:
            self._set_shutter(False)
        finally:
            self.scanner.parked.set(True).wait(self._frame_timeout())

    def _make_safe(self) -> None:
        """Close the shutter at once, and again behind any frame that was about to open it."""
        self._interruptions += 1
        with contextlib.suppress(Exception):  # the second try reports it
            self._set_shutter(False)
        self._worker.submit(self._go_dark, 2 * self._frame_timeout()).wait()

    def trigger(self) -> DeviceStatus:
        return self._in_the_light(self._take_frame, 1)

    def stage(self) -> list[object]:
        self._set_shutter(False)
        return [self] if self._staged is Staged.yes else super().stage()

    def unstage(self) -> list[object]:
        staged = super().unstage()
        self.keep_open.put(False)
        self._make_safe()
        return staged

    def pause(self) -> None:
        self._make_safe()

    def close(self) -> None:
        """Close the shutter if this session opened it, and release all instruments."""
        was_closed, self._closed = self._closed, True
        try:
            # A session that only looked on must not darken another's experiment.
            if not was_closed and (self._opened_shutter or self._staged is Staged.yes):
                self._make_safe()
        except InstrumentError as error:
            warnings.warn(f"The shutter may be open: {error}", stacklevel=2)
        finally:
            self._opened.close()

    # Only the frame is read, since a stock scan reads its own motors and keys must not collide.
    def read(self) -> dict[str, Any]:
        return self.scanner.read()

    def describe(self) -> dict[str, Any]:
        return self.scanner.describe()

    def _configuration(self, of_scanner: str, of_others: str) -> dict[str, Any]:
        merged = dict(getattr(self.scanner, of_scanner)())
        for signal in (self.laser.power, *(channel.pmt.gain for channel in self.channels.values())):
            merged |= getattr(signal, of_others)()
        return merged

    def read_configuration(self) -> dict[str, Any]:
        return self._configuration("read_configuration", "read")

    def describe_configuration(self) -> dict[str, Any]:
        return self._configuration("describe_configuration", "describe")

    @property
    def hints(self) -> dict[str, Any]:
        return getattr(self.scanner, "hints", {})

    def __repr__(self) -> str:
        return f"<Microscope of rig {self._rig_name!r}>"
