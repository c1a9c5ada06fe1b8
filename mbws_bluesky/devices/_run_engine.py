"""Makes a RunEngine close the shutter however a plan stops, whichever devices that plan uses."""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Generator, Iterator
from types import FrameType

from bluesky import RunEngine
from bluesky.utils import DefaultDuringTask, DuringTask, Msg, maybe_await

from .._console import say, unblocked_output, warn
from .._endings import interrupt_all
from .._limits import CHECKED, check_within_limits, is_number
from ._front import Job
from ._microscope import Microscope

#: Seconds between the main thread's looks for a signal while it waits for a plan.
_WAKE_PERIOD = 0.1
_PAUSE_ADVICE = """
To go on with less light, call microscope.set_power(PERCENT) first. The plan will not raise it.
"""


class _WakingEvent:
    """An event whose endless wait wakes up. On Windows no signal ends a wait on a lock."""

    def __init__(self, event: threading.Event) -> None:
        self._event = event

    def __getattr__(self, name: str) -> object:
        return getattr(self._event, name)

    def wait(self, timeout: float | None = None) -> bool:
        while timeout is None and not self._event.wait(_WAKE_PERIOD):
            pass
        return self._event.wait(timeout)


class WakingTask(DuringTask):
    """What the main thread does during a plan: ``usual``, or else Bluesky's default, but awake."""

    def __init__(self, usual: DuringTask | None = None) -> None:
        self.usual, self._told = usual, False
        if usual is None:
            with contextlib.suppress(ImportError):
                self.usual = DefaultDuringTask()

    def block(self, blocking_event: threading.Event) -> None:
        event = _WakingEvent(blocking_event)
        try:
            (self.usual or DefaultDuringTask()).block(event)
        except ImportError as error:  # `%matplotlib qt` chooses its backend even if it fails
            if not self._told:
                self._told = True
                say(f'No window can be shown. Install the extra: pip install ".[live]". {error}')
            event.wait()


class Engine(RunEngine):
    """Bluesky's RunEngine, which also says what can be done while a plan is paused."""

    def __init__(self) -> None:
        super().__init__(during_task=WakingTask())

    def __call__(self, *args: object, **metadata: object) -> object:  # type: ignore[override]
        if self.state == "paused":
            raise RuntimeError(
                "The RunEngine is in a paused state, so it cannot run another plan. To turn the "
                "power down, call microscope.set_power(PERCENT). Then RE.resume() or RE.abort()."
            )
        return super().__call__(*args, **metadata)  # type: ignore[arg-type]


class EngineGuard:
    """Ties one microscope's light and limits to one RunEngine, until it is removed."""

    def __init__(self, RE: RunEngine, microscope: Microscope) -> None:
        self._RE, self._stops, self._light = RE, microscope._stops, microscope._light
        connections = microscope._connections.values()
        self._parts = [part for each in connections for part in each.parts().values()]
        self._closing: Job | None = None
        #: False while the shutter rests from before this plan, which then has not asked for light.
        self._may_wake = True
        self._stops.is_concerned = lambda: True
        if not isinstance(RE._during_task, WakingTask):
            RE._during_task = WakingTask(RE._during_task)
        RE.preprocessors.append(self._guarded)
        RE.context_managers = [*RE.context_managers, self._during_plan]
        RE.pause_msg += _PAUSE_ADVICE
        self._commands = RE._command_registry
        self._usual = {name: self._commands[name] for name in ("set", "trigger", "wait")}
        self._commands.update(set=self._set, trigger=self._trigger, wait=self._wait)

    def remove(self) -> None:
        RE, self._parts = self._RE, []
        if self._guarded in RE.preprocessors:
            RE.preprocessors.remove(self._guarded)
            RE.pause_msg = RE.pause_msg.replace(_PAUSE_ADVICE, "", 1)
        RE.context_managers = [m for m in RE.context_managers if m != self._during_plan]
        if _PAUSE_ADVICE not in RE.pause_msg and isinstance(RE._during_task, WakingTask):
            RE._during_task = RE._during_task.usual or RE._during_task
        for name, usual in self._usual.items():
            if getattr(self._commands[name], "__self__", None) is self:
                self._commands[name] = usual

    async def _set(self, msg: Msg) -> object:
        """A stock plan checks no limits, and a lab's own device may only state them."""
        ours = any(msg.obj is part for part in self._parts)
        if ours and msg.args and is_number(msg.args[0]) and msg.kwargs.get("group") != CHECKED:
            await maybe_await(check_within_limits(msg.obj, msg.args[0]))
        self._may_wake |= msg.obj is self._light._shutter
        return await self._usual["set"](msg)

    async def _trigger(self, msg: Msg) -> object:
        """Any detector may be what the shutter was opened for, as a power meter is."""
        if self._light.asked_open and self._may_wake:
            self._light.idle.renew()
            if self._light.idle.resting:
                await self._light.wake()
        return await self._usual["trigger"](msg)

    async def _wait(self, msg: Msg) -> object:
        """An aborted plan tidies up before it ends, and may wait for a long frame to do so."""
        try:
            return await self._usual["wait"](msg)
        except asyncio.CancelledError:
            if self._RE.state in ("aborting", "stopping", "halting"):
                self._stops.count += 1
                self._closing = self._light.pause(None)
            raise

    def _guarded(self, plan: Generator[Msg, object, object]) -> Generator[Msg, object, object]:
        self._RE._objs_seen.add(self._stops)  # it pauses and resumes every object that it has met
        self._may_wake = not self._light.idle.resting
        try:
            return (yield from plan)
        except BaseException:  # a failure, an abort, a stop or a halt
            self._closing = self._light.pause(None)
            raise

    @contextlib.contextmanager
    def _during_plan(self, _: RunEngine) -> Iterator[None]:
        try:
            with unblocked_output(), _hearing_ctrl_c():
                yield
        finally:  # the light is off by the time that a failed plan gives the prompt back
            closing, self._closing = self._closing, None
            try:
                if closing is not None:
                    closing.wait()
            except Exception as error:
                warn(f"The shutter may be open: {error}")


@contextlib.contextmanager
def _hearing_ctrl_c() -> Iterator[None]:
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def on_ctrl_c(number: int, frame: FrameType | None) -> None:
        if not interrupt_all():
            usual(number, frame)

    signal.signal(signal.SIGINT, on_ctrl_c)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
