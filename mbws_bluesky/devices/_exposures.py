"""Takes frames with the light on, one request after another, and goes dark."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from copy import copy

import numpy as np
from bluesky.protocols import Readable
from ophyd import Signal

from ..drivers import InstrumentError
from ..protocols import Probes, Readings, Settable, Tile
from ._axis import Axis
from ._blocking import TIMEOUT
from ._frames import Frames
from ._front import Job, Worker
from ._instruments import Scanner
from ._light import Held, Light
from ._signals import Setting
from ._stops import Stops

#: Tells a job whether a stop has come since it was asked for.
_Interrupted = Callable[[], bool]
#: Seconds allowed to one move of a tile. Our devices fail much sooner by themselves.
_MOVE_TIMEOUT = 600.0


class Exposures:
    """A job that a stop interrupts ends without an error: its plan asks again when it resumes.

    ``held`` are the signals for the last frame's power and gains. ``finish`` leaves the light as
    it should be after a job, and is told whether that failed.
    """

    def __init__(
        self, frames: Frames, stops: Stops, held: Sequence[Signal], finish: Callable[[bool], None]
    ) -> None:
        self._frames, self._stops, self._held, self._finish = frames, stops, held, finish
        self._light: Light = stops.light
        self._calls, self._worker = frames.calls, Worker(stops)

    def frame(self) -> Job:
        def job(interrupted: _Interrupted) -> None:
            self._take(self._frames.take, self._light.on(), interrupted)

        return self._submit(job, self._frames.timeout())

    def probe(self, probes: Probes, channel: str, report: Callable[[list, int], None]) -> Job:
        """``report`` gets the measure of each frame, and how many of them were saturated."""
        measure = getattr(probes, "measure", np.mean)

        def job(interrupted: _Interrupted) -> None:
            held, measures, saturated = self._light.on(), [], 0
            for frame, clipped in () if interrupted() else self._frames.series(probes, channel):
                if interrupted() or not (self._light.guarded or self._confirm(held, interrupted)):
                    return
                measures.append(measure(frame))
                saturated += clipped
            if not interrupted() and self._confirm(held, interrupted):
                report(measures, saturated)

        return self._submit(job, len(probes) * self._frames.timeout())

    def tiles(self, tiles: Sequence[Tile], piezo: Settable) -> Job:
        def job(interrupted: _Interrupted) -> None:
            for tile in tiles:
                if tile.readings is None and not interrupted():
                    tile.readings = self._take_tile(tile, piezo, interrupted)
                    self._light.off()

        longest = sum(len(tile.moves) + len(tile.positions) for tile in tiles)
        return self._submit(job, longest * (self._frames.timeout() + _MOVE_TIMEOUT), repeats=True)

    def _take_tile(
        self, tile: Tile, piezo: Settable, interrupted: _Interrupted
    ) -> list[Readings] | None:
        for setting, value in ((piezo, tile.positions[0]), *tile.moves):
            if interrupted():
                return None
            if not (isinstance(setting, Setting) and setting.get() == value):
                self._calls.set(setting, value, _MOVE_TIMEOUT)
        setup, readings = self._read(tile.read_once), list[Readings]()
        if interrupted():
            return None
        take, held = self._quickest_take(), self._light.on()
        for z in tile.positions:
            if readings and isinstance(piezo, Axis):
                piezo.step_to(z)
            elif readings:
                self._calls.set(piezo, z, _MOVE_TIMEOUT)
            if not self._take(take, held, interrupted):
                return None
            readings.append(setup | self._read(tile.read_each))
        return None if interrupted() else readings

    def _quickest_take(self) -> Callable[[], None]:
        """Straight to our scanner's driver: a status costs a tenth of a tile's frame."""
        if not isinstance(scanner := self._frames.scanner, Scanner):
            return self._frames.take
        scan, longest = scanner.scan(), self._frames.timeout()

        def take() -> None:
            with self._light.idle.frame(longest):
                scanner.publish(scanner.acquire(scan))

        return take

    def _read(self, readables: Iterable[Readable]) -> Readings:
        """Copies, since a driver may fill the same array again before these are recorded."""
        read = {id(each): self._calls.call(each, each.read) for each in readables}
        return {
            device: {key: {**one, "value": copy(one["value"])} for key, one in readings.items()}
            for device, readings in read.items()
        }

    def _take(self, take: Callable[[], None], held: Held, interrupted: _Interrupted) -> bool:
        if interrupted():
            return False
        take()
        return self._confirm(held, interrupted)

    def _confirm(self, held: Held, interrupted: _Interrupted) -> bool:
        """Raise unless the light is as it was. False after a pause, which changes it by design."""
        try:
            self._light.confirm(held)
        except InstrumentError:
            if interrupted():
                return False
            raise
        for signal, value in zip(self._held, held, strict=True):
            signal.put(value)
        return True

    def _submit(
        self, job: Callable[[_Interrupted], None], timeout: float, repeats: bool = False
    ) -> Job:
        asked_at = self._stops.count

        def interrupted() -> bool:
            if self._worker.closed:
                raise InstrumentError("This microscope has been closed.")
            return self._stops.count != asked_at

        def lit_job() -> None:
            if interrupted():
                return
            try:
                job(interrupted)
            except Exception as error:
                try:
                    self._finish(True)
                except Exception as problem:  # it must not hide the first
                    error.add_note(f"The shutter may be open: {problem}")
                raise
            self._finish(False)

        status = self._worker.submit(lit_job, timeout + TIMEOUT)
        self._light.last_frame, self._stops.repeated_anyway = status, status if repeats else None
        return status

    def off(self) -> Job:
        """Close the shutter, behind any frames that were asked for."""
        return self._worker.submit(self._light.off, self._frames.timeout())

    def go_dark(self, pausing: bool = False) -> None:
        try:
            self._light.off(pausing)
        finally:
            self._frames.park()

    def make_safe(self, pausing: bool = False) -> Job:
        """Close the shutter at once, and again behind any frame that was about to open it."""
        self._stops.count += 1
        at_once = self._light.off_soon(pausing)

        def again() -> None:
            with contextlib.suppress(Exception):  # the second try reports it
                at_once.wait()
            self.go_dark(pausing)

        return self._worker.submit(again, 2 * (self._frames.timeout() + TIMEOUT))

    def close(self) -> None:
        self._worker.close()
