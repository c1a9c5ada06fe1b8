"""Puts the interlock and the idle timer between everything in this process and the shutter."""

import asyncio
import contextlib
import math
import numbers
import threading
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from bluesky.protocols import Status, Triggerable
from ophyd import Signal, StatusBase

from .._console import warn
from ..drivers import IdleTimer, InstrumentError
from ..protocols import LaserLike, PmtLike
from ._blocking import TIMEOUT, BlockingCalls, current_task
from ._frames import LONGEST_FRAME
from ._front import Job, Worker
from ._instruments import Shutter
from ._interlock import interlock_over
from ._subscribers import deliver_apart, let_subscribers_catch_up, open_shutters
from ._wrapping import Wrappers

#: The power, and then each channel's gain.
Held = tuple[float, ...]
#: Seconds between looks at the instruments while the shutter is open.
WATCH_PERIOD = 0.1
#: Seconds for which the shutter may stay open with no frame, and between looks at that.
IDLE_LIMIT, _IDLE_PERIOD = 5.0, 0.2
# Readings of one setting may differ by this share, and by this much power (%) or gain.
_NOISE, _POWER_NOISE, _GAIN_NOISE = 0.02, 0.15, 0.002


class Light:
    """The shutter, guarded by the `Interlock` whoever opens it, and watched while it is open.

    Until `close`, the shutter's own ``set`` is wrapped, as a plan may hold a lab's signal itself.
    ``guarded`` says that the scanner's driver runs the interlock at its own end, as the IOC does.
    """

    def __init__(
        self, laser: LaserLike, pmts: Mapping[str, PmtLike], calls: BlockingCalls, guarded: bool
    ) -> None:
        self._shutter, self._calls, self.guarded = laser.shutter, calls, guarded
        self._signals: list[object] = [laser.power, laser.shutter]
        self._signals += [signal for pmt in pmts.values() for signal in (pmt.gain, pmt.overloaded)]
        self.interlock = interlock_over(laser, pmts, calls, self._move)
        self.idle = IdleTimer(IDLE_LIMIT, self._rest, self.interlock.open)
        self._worker, self._waking = Worker(laser), Worker(laser)
        # Ophyd's signals refuse a `set` while another is under way.
        self._turn, self._moving = threading.RLock(), False
        self._closings, self._forbidden, self._ended = 0, False, threading.Event()
        # Set once the last opening from this process has been undone.
        self._dark = threading.Event()
        self._dark.set()
        self._reported = ""
        #: The plan whose pause has closed the shutter, and whose resuming opens it again.
        self._paused_plan: asyncio.Task | None = None
        #: True if the shutter itself was last asked to open, and did not just open for a frame.
        self.asked_open = False
        #: The status of the latest frame, whichever device was triggered for it.
        self.last_frame: Status | None = None
        self._plain_set: Callable[..., Status] = self._shutter.set
        self._wrappers = Wrappers()
        self._wrap_shutter()
        threading.Thread(target=self._close_when_idle, name="mbws-idle", daemon=True).start()

    def _wrap_shutter(self) -> None:
        shutter = self._shutter
        if not hasattr(shutter, "__dict__"):
            warnings.warn(
                f"{shutter.name} has __slots__, so setting it directly passes the interlock by.",
                stacklevel=2,
            )
        self._wrappers.wrap(shutter, "set", self._set)
        if isinstance(shutter, Signal) and not isinstance(shutter, Shutter):
            self._wrappers.wrap(shutter, "put", partial(self._put, shutter.put))
            deliver_apart(shutter, self._wrappers)

    @property
    def opened_here(self) -> bool:
        return not self._dark.is_set()

    def _is_open(self) -> bool:
        return bool(self._calls.get(self._shutter))

    def on(self) -> Held:
        """Open the shutter, unless it is open from here already."""
        with self.idle.frame():
            if self.opened_here and self._is_open():
                return self.interlock.allow()
            return self.interlock.open()

    def confirm(self, held: Held) -> None:
        """Raise unless the light is still as `on` found it."""
        now = self.interlock.check()
        if not (self._is_open() or self.idle.resting):  # it rests only between frames
            raise self.interlock.refusal or InstrumentError(
                "The shutter was not open at the end of the frame, so the frame is not recorded. "
                "Something else may have closed it."
            )
        for index, (before, after) in enumerate(zip(held, now, strict=True)):
            what, noise = ("A PMT's gain", _GAIN_NOISE) if index else ("The power", _POWER_NOISE)
            if not math.isclose(before, after, rel_tol=_NOISE, abs_tol=noise):
                raise InstrumentError(
                    f"{what} went from {before:g} to {after:g} during the frame, so the frame is "
                    "not recorded. Something else may be setting it."
                )

    def off(self, pausing: bool = False) -> None:
        if not pausing:
            self._note_request(False)
        self._move(False)

    def off_soon(self, pausing: bool) -> Job:
        """`off`, from a thread that no frame holds up."""
        return self._worker.submit(partial(self.off, pausing), 2 * TIMEOUT)

    def wake(self) -> Job:
        """Open a shutter that was closed for being idle, in turn with any pause."""
        return self._worker.submit(self.idle.wake, 2 * TIMEOUT)

    def pause(self, plan: asyncio.Task | None) -> Job:
        """Close a shutter that was opened here: until ``plan`` resumes, or with None for good."""

        def close() -> None:
            if plan is None or self.opened_here or self.idle.resting:
                reopens = self.asked_open
                self._note_request(False)
                self._paused_plan = plan if reopens else None
            if self.opened_here:
                self._close_urgently()

        return self._worker.submit(close, 2 * TIMEOUT)

    def resume(self) -> Job:
        """Undo `pause`. A plan that opened the shutter itself would otherwise go on in the dark."""

        def reopen() -> None:
            if self._paused_plan is not None and not self._paused_plan.done():
                self.interlock.open()
                self._note_request(True)

        return self._worker.submit(reopen, 2 * TIMEOUT)

    def darken(self) -> None:
        """The process is ending: close the shutter now, and refuse to open it again."""
        self._forbidden = True
        if not self.opened_here:
            return
        if isinstance(self._shutter, Shutter):
            self._shutter.close_here()
        with contextlib.suppress(RuntimeError):  # Python 3.12 starts no thread at exit
            self._close_urgently()  # behind any opening that was already on its way
            let_subscribers_catch_up()

    def count_frames_of(self, detector: Triggerable) -> None:
        """For a scanner or camera that a plan triggers itself, having opened the shutter."""
        self._wrappers.wrap(detector, "trigger", partial(self._trigger, detector, detector.trigger))

    def close(self) -> None:
        self._ended.set()
        self._note_dark(self._dark)
        self._worker.close()
        self._waking.close()
        self._wrappers.close()

    def _note_request(self, is_open: bool) -> None:
        """Someone has said what the shutter should be, so nothing here opens it again later."""
        self._paused_plan, self.asked_open = None, is_open
        self.idle.note_request(is_open)

    def _note_dark(self, dark: threading.Event) -> None:
        dark.set()
        if not self.opened_here:
            open_shutters.discard(self)

    def _move(self, is_open: bool, calls: BlockingCalls | None = None) -> None:
        with self._turn:
            self._moving = True
            try:
                (calls or self._calls).finish(self._shutter, partial(self._start, is_open))
            finally:
                self._moving = False

    def _close_urgently(self) -> None:
        """A lab's own shutter is set on the RunEngine's loop, which a callback may be blocking."""
        if self._calls.is_stalled(self._shutter):
            with contextlib.suppress(Exception):  # it may work on that loop alone
                self._move(False, BlockingCalls.spare())
                return
        self._move(False)

    def _start(self, value: object, *args: object, **kwargs: object) -> Status:
        if not _closes(value):
            self._watch()
            return self._plain_set(value, *args, **kwargs)
        self._closings += 1
        dark, status = self._dark, self._plain_set(value, *args, **kwargs)
        status.add_callback(lambda done: self._note_dark(dark) if done.success else None)
        return status

    def _set(self, value: object, *args: object, **kwargs: object) -> Status:
        if self._ended.is_set():
            return self._plain_set(value, *args, **kwargs)
        start, closings = partial(self._start, value, *args, **kwargs), self._closings
        if isinstance(self._shutter, Shutter):
            self._shutter.check_value(value)
        self._note_request(not _closes(value))
        if _closes(value):
            return start()
        if not self._calls.would_block(self._signals):
            self.interlock.allow()
            return start()

        def check_and_start() -> None:
            self.interlock.allow()
            # A request to close may have overtaken this one.
            self._calls.finish(
                self._shutter, lambda: start() if closings == self._closings else _nothing()
            )

        return self._worker.submit(check_and_start, 2 * TIMEOUT)

    def _put(self, put: Callable[..., None], value: object, **kwargs: object) -> None:
        if not self._moving:  # ophyd's `set` calls `put`
            self._note_request(not _closes(value))
        if not (self._ended.is_set() or _closes(value)):
            self.interlock.allow()
            self._watch()
        dark = self._dark
        put(value, **kwargs)
        if _closes(value):
            self._note_dark(dark)
        let_subscribers_catch_up()

    def _trigger(self, detector: Triggerable, trigger: Callable[[], Status]) -> Status:
        def wake_and_trigger() -> None:
            self.wake().wait()
            self._calls.finish(detector, trigger, LONGEST_FRAME)

        if self._paused_plan is not None and self._paused_plan is current_task():
            raise InstrumentError("Ctrl-C has closed the shutter, so this frame would be dark.")
        end_frame = self.idle.begin_frame()
        try:
            resting = self.idle.resting and not self._ended.is_set()
            status = self._waking.submit(wake_and_trigger, LONGEST_FRAME) if resting else trigger()
        except BaseException:
            end_frame()
            raise
        status.add_callback(lambda _: end_frame())
        if self.last_frame is None or self.last_frame.done:  # else it is part of that one
            self.last_frame = status
        return status

    def _watch(self) -> None:
        """Called just before each opening."""
        if self._forbidden:
            raise InstrumentError("This program is ending, so the shutter stays closed.")
        self.idle.renew()
        self.interlock.refusal, self._reported = None, ""
        earlier, self._dark = self._dark, threading.Event()
        earlier.set()
        open_shutters.add(self)
        if not self.guarded:
            threading.Thread(
                target=self._keep_watch, args=[self._dark], name="mbws-light", daemon=True
            ).start()

    def _keep_watch(self, dark: threading.Event) -> None:
        while not dark.wait(WATCH_PERIOD):
            try:
                self.interlock.guard()
            except Exception as error:
                self._report(error)

    def _close_when_idle(self) -> None:
        """On a thread of its own, since the watch may be waiting for an instrument."""
        while not self._ended.wait(_IDLE_PERIOD):
            try:
                if self.opened_here and self.idle.close_if_due():
                    warn(
                        f"The shutter was open for {self.idle.limit:g} s with no frame, so it was "
                        "closed until the next one. To allow longer, set microscope.idle_limit."
                    )
            except Exception as error:
                self._report(error)

    def _rest(self) -> None:
        dark, is_open = self._dark, True
        with contextlib.suppress(Exception):  # if it cannot be read, it may be open
            is_open = self._calls.is_stalled(self._shutter) or self._is_open()
        if not is_open:  # something else has closed it, and no frame may undo that
            self._note_request(False)
            self._note_dark(dark)
        elif self.idle.resting:  # a request may have come meanwhile
            self._close_urgently()

    def _report(self, error: Exception) -> None:
        if not self._ended.is_set() and str(error) != self._reported:
            warn(error)
        self._reported = str(error)


def _nothing() -> Status:
    status = StatusBase()
    status.set_finished()
    return status


def _closes(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and not value
