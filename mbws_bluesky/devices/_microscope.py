"""The instruments of one rig as one detector, which takes its frames with the light on."""

import asyncio
import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
from bluesky.protocols import Configurable, Hints, Readable, Reading, SyncOrAsync
from event_model import DataKey
from ophyd import Component, Device, Kind, Signal
from ophyd.device import Staged

from .. import protocols as like
from .._endings import Guard, add_guard
from .._limits import check_within_limits, is_number
from ..drivers import Rig
from ..errors import InputError
from ..optics import Calibration, Corrector, Optics, SlmCorrector
from ..runs import find_calibration, gain_setting
from ..store import data_key
from ._blocking import BlockingCalls, merged
from ._connection import Connection
from ._exposures import Exposures
from ._frames import Frames
from ._front import Job
from ._instruments import Scanner, suffixes
from ._light import Light
from ._signals import Published
from ._stops import Stops, has_subscriber_to_events_alone, interrupt_microscopes

if TYPE_CHECKING:
    from databroker.v1 import Broker


class _Probe(Published):
    """Set it to `Probes`, or to bare SLM patterns; it then holds a measure of a frame with each."""

    def set(self, probes: like.Probes, **_: object) -> Job:
        return self.parent._probe(probes)

    # The RunEngine pauses only what a plan has used, which may be this signal alone.
    def pause(self) -> SyncOrAsync[None]:
        return self.parent.pause()

    def resume(self) -> SyncOrAsync[None]:
        return self.parent.resume()


class _FrameSetting(Published):
    """The power or a gain, as the instrument held it during the last frame."""

    def __init__(self, name: str, units: str = "") -> None:
        super().__init__(name=name, value=np.nan)
        self._units = units

    def describe(self) -> dict[str, DataKey]:
        return {self.name: cast(DataKey, data_key(self.get(), "mbws_bluesky", self._units))}


class Microscope(Device):
    """All the instruments of a rig. It is the first argument of every plan.

    It is also a detector for stock plans: ``trigger`` checks the power, gains and PMTs, opens the
    shutter, takes a frame in every channel and closes the shutter. Pausing and unstaging also park
    the galvos.

    Parameters
    ----------
    rig
        From `mbws_bluesky.drivers.read_rig`.
    loop
        The RunEngine's event loop, on which ophyd-async instruments are used. Default: that of
        the RunEngine that was made last.

    Attributes
    ----------
    scanner, pmt, laser, piezo, slm, xy_stage, camera, mirror, holder
        The instruments. Each of the last four is None if the rig lacks it.
    channels : dict
        Each detector channel by its name. ``pmt`` is the first one's.
    frame_power
        A signal: the power with which the last frame was taken.
    corrector
        The subclass of `optics.Corrector` that makes the commands for ``slm``. Default: an SLM's.
    survey
        The latest ``survey`` of this session, which plans use unless given another model.
    ask : callable or None
        Shows the operator a request and returns once it is done. None pauses the plan instead.
    """

    probe: like.Settable = Component(_Probe, kind=Kind.omitted)
    #: How many of the last probe's frames had a saturated pixel.
    probe_saturated: Readable = Component(Published, value=0, kind=Kind.omitted)
    #: True leaves the shutter open between frames, until the microscope is unstaged.
    keep_open: like.Settable = Component(Published, value=False, kind=Kind.omitted)

    def __init__(
        self, rig: Rig, *, name: str = "microscope", loop: asyncio.AbstractEventLoop | None = None
    ) -> None:
        super().__init__(name=name, labels={"detectors"})
        #: The optics as the rig file or the user gave them, without a fitted index.
        self.given_optics: Optics = rig.optics
        #: The keys of the rig file on which a calibration depends.
        self.rig_setup = rig.setup
        self.corrector: type[Corrector] = SlmCorrector
        self.survey: like.Survey | None = None
        self.ask: Callable[[str], object] | None = input
        #: Gives the Broker in which plans look up earlier runs.
        self.open_db: Callable[[], Broker] | None = None
        self._calibration: Calibration | None = None
        self._rig, self._calls = rig, BlockingCalls(loop)
        self._closed = False
        with contextlib.ExitStack() as opened:
            self._connections = {
                key: opened.enter_context(contextlib.closing(Connection(rig, key, self._calls)))
                for key in rig.instruments
            }
            self._name_instruments({key: c.device for key, c in self._connections.items()})
            self._light = opened.enter_context(contextlib.closing(self._guard_light()))
            self._frames = Frames(
                self.scanner, self.slm, self.channels, self._calls, self._light.idle
            )
            self._stops = opened.enter_context(contextlib.closing(self._follow_stops()))
            opened.callback(add_guard(Guard(self._light.darken, self.close, interrupt_microscopes)))
            self._exposures = Exposures(self._frames, self._stops, self._held, self._after_frames)
            opened.callback(self._exposures.close)
            self._opened = opened.pop_all()

    def _name_instruments(self, devices: Mapping[str, Readable]) -> None:
        self.scanner = cast(like.FrameSourceLike, devices["scanner"])
        self.pmt = cast(like.PmtLike, devices["pmt"])
        self.laser = cast(like.LaserLike, devices["laser"])
        self.piezo = cast(like.Settable, devices["piezo"])
        self.slm = cast(like.SlmLike, devices["slm"])
        self.xy_stage = cast(like.StageLike | None, devices.get("stage"))
        self.camera = cast(like.CameraLike | None, devices.get("camera"))
        self.mirror = cast(like.SelectorLike | None, devices.get("mirror"))
        self.holder = cast(like.SelectorLike | None, devices.get("holder"))
        ends = suffixes(list(self._rig.channels))
        self.frame_power: Readable = _FrameSetting(f"{self.name}_power", "%")
        gains = [_FrameSetting(f"{self.name}_gain{end}") for end in ends]
        self._held: list[Signal] = [self.frame_power, *gains]
        self.channels: Mapping[str, like.Channel] = {
            channel: like.Channel(
                cast(like.PmtLike, devices[pmt]),
                getattr(self.scanner, f"image{end}"),
                getattr(self.scanner, f"saturated{end}"),
                gain,
            )
            for (channel, pmt), end, gain in zip(
                self._rig.channels.items(), ends, gains, strict=True
            )
        }

    def _guard_light(self) -> Light:
        keys = *self._rig.channels.values(), "laser"
        guarded = (
            isinstance(self.scanner, Scanner)
            and all(self.scanner.driver.guards(self._connections[key].driver) for key in keys)
            # One that says so of anything means the overload alone, as in release 0.1.0.
            and not self.scanner.driver.guards(None)
        )
        pmts = {name: channel.pmt for name, channel in self.channels.items()}
        light = Light(self.laser, pmts, self._calls, guarded)
        if isinstance(self.scanner, Scanner):
            self.scanner.wait_for = self._wait_for
            if not guarded:
                self.scanner.interlock = light.interlock.guard
        light.count_frames_of(self.scanner)
        if self.camera:
            light.count_frames_of(self.camera)
        return light

    def _follow_stops(self) -> Stops:
        names = tuple(self.channels)
        gains = {gain_setting(names, name): self.channels[name].pmt.gain for name in names}
        stops = Stops(self.name, self._light, {"power": self.laser.power, **gains}, self._calls)
        for device in filter(None, (self, self.scanner, self.camera, self.laser.shutter)):
            stops.follow(device)
        stops.is_concerned = lambda: self._in_use
        return stops

    @property
    def _in_use(self) -> bool:
        """A session that only looks on must not darken another's experiment."""
        return self._light.opened_here or self._staged is Staged.yes

    @property
    def idle_limit(self) -> float | None:
        """Seconds with no frame after which an open shutter closes, until the next. None: never."""
        return self._light.idle.limit

    @idle_limit.setter
    def idle_limit(self, seconds: float | None) -> None:
        self._light.idle.limit = seconds

    def set_power(self, percent: float) -> None:
        """Set the laser's power with no RunEngine. A paused plan does not raise it again."""
        power = self.laser.power
        if not is_number(percent):
            raise InputError(f"The power is a number, in percent, not {percent!r}.")
        self._calls.call(power, partial(check_within_limits, power, percent))
        self._calls.set(power, percent)
        self._stops.settings["power"].hold_at(percent)

    def turned_down(self) -> dict[str, float]:
        """For a plan: the power and gains that were turned down while it was paused."""
        caps = {name: setting.cap for name, setting in self._stops.settings.items()}
        return {name: cap for name, cap in caps.items() if cap is not None}

    @property
    def optics(self) -> Optics:
        """Those given; with the index that was fitted to the session's survey, if there is one."""
        index = self.survey.n_sample if self.survey else None
        return replace(self.given_optics, n_sample=index) if index else self.given_optics

    @optics.setter
    def optics(self, optics: Optics) -> None:
        if optics != self.optics and optics.n_sample == self.optics.n_sample:
            # Changing the wavelength, say, must not make a fitted index outlive its survey.
            optics = replace(optics, n_sample=self.given_optics.n_sample)
        elif self.survey:
            self.survey = replace(self.survey, n_sample=None)
        self.given_optics = optics

    @property
    def calibration(self) -> Calibration | None:
        """What plans use unless given another: the one that was set, or the rig's latest stored."""
        if self._calibration is not None or self.open_db is None or self._closed:
            return self._calibration
        try:
            simulated = bool(self._connections["scanner"].simulated)
            return find_calibration(self.open_db(), self._rig.name, simulated=simulated)
        except Exception as error:  # whatever lists an object's attributes comes here too
            warnings.warn(f"The stored calibration cannot be read: {error}", stacklevel=2)
            return None

    @calibration.setter
    def calibration(self, calibration: Calibration | None) -> None:
        self._calibration = calibration

    def sources(self) -> dict[str, like.Source]:
        """Each instrument's driver, and whether it is simulated."""
        return {
            name: like.Source(driver=driver, simulated=self._connections[name].simulated)
            for name, driver in self._rig.instruments.items()
        }

    def provenance(self) -> like.Provenance:
        """What a run records of where its data came from."""
        simulated = [c for c in self._connections.values() if c.simulated]
        seeds = (getattr(connection.driver, "seed", None) for connection in simulated)
        seed = next((seed for seed in seeds if seed is not None), None)
        return like.Provenance(rig=self._rig.name, simulated=bool(simulated), seed=seed)

    def _after_frames(self, failed: bool) -> None:
        if self._staged is not Staged.yes:
            self._exposures.go_dark()
        elif failed or not self._calls.get(self.keep_open):
            self._light.off()

    def _probe(self, probes: like.Probes) -> Job:
        channel = getattr(probes, "channel", next(iter(self.channels)))
        if channel not in self.channels:
            raise InputError(
                f"The rig has no channel {channel!r}, only {', '.join(self.channels)}."
            )

        def report(measures: list[float], saturated: int) -> None:
            cast(Signal, self.probe_saturated).put(saturated)
            cast(Signal, self.probe).put(np.array(measures))

        return self._exposures.probe(probes, channel, report)

    def _make_safe(self, pausing: bool = False) -> Job | None:
        return self._wait_for(self._exposures.make_safe(pausing))

    def _wait_for(self, job: Job) -> Job | None:
        """Wait; or hand the job back, if this is the thread that the instruments need for it."""
        used = "scanner", "laser", "slm", *self._rig.channels.values()
        if self._calls.would_block(
            p for key in used for p in self._connections[key].parts().values()
        ):
            return job
        job.wait()
        return None

    def trigger(self) -> Job:
        """Take a frame in every channel."""
        return self._exposures.frame()

    def can_take_tiles(self) -> bool:
        """Not if a lab's code expects a `trigger` or an event for each frame."""
        overridden = getattr(self.trigger, "__func__", None) is not Microscope.trigger
        return not (overridden or has_subscriber_to_events_alone())

    def take_tiles(self, tiles: Sequence[like.Tile]) -> Job:
        """For ``wide_field``: take a block of sub-stacks, with the shutter closed between them."""
        return self._exposures.tiles(tiles, self.piezo)

    def stage(self) -> list[object] | Job:
        """Close the shutter. Staging twice is no error."""
        closing = self._wait_for(self._exposures.off())
        staged = [self] if self._staged is Staged.yes else super().stage()
        return closing or staged

    def unstage(self) -> list[object] | Job:
        """Close the shutter and park the galvos."""
        staged = super().unstage()
        cast(Signal, self.keep_open).put(False)
        return self._make_safe() or staged

    def pause(self) -> Job | None:
        """Close the shutter and park the galvos."""
        return self._make_safe(pausing=True)

    def close(self) -> None:
        """Close the shutter if this session opened it, and release all instruments."""
        was_closed, self._closed = self._closed, True
        try:
            if not was_closed and self._in_use:
                self._make_safe()
        except Exception as error:  # a lab's own device may raise anything
            warnings.warn(f"The shutter may be open: {error}", stacklevel=2)
        finally:
            self._opened.close()

    # The axes are not read, since a stock scan reads its own motors and keys must not collide.
    def read(self) -> SyncOrAsync[dict[str, Reading]]:
        """The last frame in every channel, and the power and gains that it was taken with."""
        return merged(part.read() for part in (self.scanner, *self._held))

    def describe(self) -> SyncOrAsync[dict[str, DataKey]]:
        return merged(part.describe() for part in (self.scanner, *self._held))

    def _settings(self) -> list[Readable]:
        return [self.laser.power, *(channel.pmt.gain for channel in self.channels.values())]

    def read_configuration(self) -> SyncOrAsync[dict[str, Reading]]:
        scan = self.scanner.read_configuration() if isinstance(self.scanner, Configurable) else {}
        return merged([scan, *(signal.read() for signal in self._settings())])

    def describe_configuration(self) -> SyncOrAsync[dict[str, DataKey]]:
        scan = (
            self.scanner.describe_configuration() if isinstance(self.scanner, Configurable) else {}
        )
        return merged([scan, *(signal.describe() for signal in self._settings())])

    @property
    def hints(self) -> Hints:
        """The scanner's, for Bluesky's tables and plots."""
        return getattr(self.scanner, "hints", Hints())

    def __repr__(self) -> str:
        return f"<Microscope of rig {self._rig.name!r}>"


if TYPE_CHECKING:

    def _meets_the_protocol(microscope: Microscope) -> like.MicroscopeLike:
        return microscope
