"""What a pause, a suspension, an abort and Ctrl-C do to the light."""

import asyncio
import contextlib
import inspect
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from bluesky import RunEngine
from event_model import DocumentNames

from .._console import warn
from ..drivers import InstrumentError
from ..protocols import Settable
from ._blocking import TIMEOUT, BlockingCalls, current_task
from ._front import Job, Worker
from ._light import Light
from ._turned_down import TurnedDown
from ._wrapping import Wrappers

#: Seconds for which Ctrl-C waits for the RunEngine, before it closes the shutter without it.
_PAUSE_PATIENCE = 0.25
_everyone: list["Stops"] = []


class Stops:
    """One microscope's answer to each way of stopping a plan. To a RunEngine it is `Pausable`.

    ``settings`` are the power and the gains, by the names that a run gives them.
    """

    def __init__(
        self, name: str, light: Light, settings: Mapping[str, Settable], calls: BlockingCalls
    ):
        self.name, self.light, self._calls = name, light, calls
        #: Counts up at each stop. A frame during which it changes is dropped, and taken again.
        self.count = 0
        #: Whether Ctrl-C concerns this microscope, and so pauses a plan on its loop at once.
        self.is_concerned: Callable[[], bool] = lambda: True
        #: A plan that was paused in a frame which it will not take again.
        self._lost_to: asyncio.Task | None = None
        #: Frames that their plan asks for again even without being rewound, as a flyer's are.
        self.repeated_anyway: Job | None = None
        self._worker, self._wrappers = Worker(self), Wrappers()
        self.settings = {
            key: TurnedDown(signal, calls, self._worker, self._wrappers)
            for key, signal in settings.items()
        }
        _everyone.append(self)

    @property
    def in_a_frame(self) -> bool:
        return self.light.last_frame is not None and not self.light.last_frame.done

    def drop_frame(self, plan: asyncio.Task | None) -> None:
        """Give up any frame under way. ``plan`` takes it again on resuming, if it can."""
        at_risk = self.in_a_frame and self.light.last_frame is not self.repeated_anyway
        if at_risk and (engine := _engine_of(plan)) and not engine.rewindable:
            self._lost_to = plan
        self.count += 1

    def pause(self) -> Job:
        """Close the shutter if it was opened from here, and note where power and gains stand."""
        self.drop_frame(plan := current_task())
        closing = self.light.pause(plan)

        def note_settings() -> None:
            try:
                closing.wait()
            except Exception as error:  # raised here, it would end the plan that is pausing
                warn(f"The shutter may be open: {error}")
            for setting in self.settings.values():
                setting.note_pause(plan)

        return self._worker.submit(note_settings, 2 * TIMEOUT * (1 + len(self.settings)))

    def resume(self) -> Job:
        """See what was turned down, and open a shutter again that the pause has closed."""

        def go_on() -> None:
            if self._lost_to is not None and not self._lost_to.done():
                raise InstrumentError(
                    "The pause cut a frame short, and this plan cannot be rewound to take it "
                    "again. Abort it, and start again."
                )
            for setting in self.settings.values():
                with contextlib.suppress(Exception):  # the next frame meets the error
                    setting.look_for_change()
            self.light.resume().wait()

        return self._worker.submit(go_on, 2 * TIMEOUT * (1 + len(self.settings)))

    def follow(self, device: object) -> None:
        """Pause and resume whenever a RunEngine does that to ``device``."""
        for method in ("pause", "resume"):
            own = getattr(device, method, lambda: None)
            self._wrappers.wrap(device, method, partial(self._with, getattr(self, method), own))

    def _with(self, ours: Callable[[], Job], own: Callable[[], object]) -> Awaitable[None] | None:
        if self._worker.closed:
            return own()  # type: ignore[return-value]
        job, result = ours(), own()
        if not (inspect.isawaitable(result) or current_task()):
            return job.wait()

        async def both() -> None:
            if inspect.isawaitable(result):
                await result
            await job

        return both()

    def close(self) -> None:
        _everyone.remove(self)
        self._worker.close()
        self._wrappers.close()


def interrupt_microscopes() -> bool:
    """Ctrl-C: close every shutter now. True if a plan was running, and is now pausing.

    Bluesky's own first Ctrl-C waits for a checkpoint, which may be a long frame away.
    """
    everyone = tuple(_everyone)
    loops = {stops._calls.loop for stops in everyone if stops.is_concerned()}
    engines = {task: _engine_of(task) for loop in loops for task in asyncio.all_tasks(loop)}
    plans = [task for task, engine in engines.items() if engine]
    running = {task: e for task, e in engines.items() if e and e.state == "running"}
    for engine in running.values():
        asked = asyncio.run_coroutine_threadsafe(_pause_now(engine, everyone), engine.loop)
        with contextlib.suppress(Exception):  # it may be held up, or have ended meanwhile
            asked.result(_PAUSE_PATIENCE)
    plan = next(iter(running or plans), None)
    for closing in [stops.light.pause(plan) for stops in everyone]:
        with contextlib.suppress(Exception):  # the pause tries again, and reports it
            closing.wait()
    return bool(running)


async def _pause_now(engine: RunEngine, everyone: tuple[Stops, ...]) -> None:
    """A resumed plan starts again from its last checkpoint.

    Where that would skip a step or repeat an event, and no frame is under way, the pause waits for
    the next checkpoint or a second Ctrl-C, as it does in Bluesky.
    """
    since_checkpoint = [msg.command for msg in engine._msg_cache or ()]
    harmless = engine.resumable and engine.rewindable and "save" not in since_checkpoint
    at_once = harmless or engine.deferred_pause_requested or any(s.in_a_frame for s in everyone)
    for stops in everyone if at_once else ():
        stops.drop_frame(engine._task)
    await engine._request_pause_coro(defer=not at_once)


def has_subscriber_to_events_alone() -> bool:
    """Inside a plan: whether a callback of its RunEngine would miss the events of a page."""
    engine = _engine_of(current_task())
    callbacks = engine.dispatcher.cb_registry.callbacks if engine else {}
    events, pages = DocumentNames.event, DocumentNames.event_page
    return len(callbacks.get(events, ())) > len(callbacks.get(pages, ()))


def _engine_of(task: asyncio.Task | None) -> RunEngine | None:
    """The RunEngine whose plan this task runs. Bluesky tells a device only of the event loop."""
    frame = getattr(task.get_coro(), "cr_frame", None) if task else None
    runs_a_plan = frame is not None and frame.f_code is RunEngine._run.__code__
    return frame.f_locals["self"] if frame and runs_a_plan else None
