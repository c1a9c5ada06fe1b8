"""What a pause, a suspension, an abort and Ctrl-C do to the light."""

import asyncio
import contextlib
import inspect
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from bluesky import RunEngine

from .._console import warn
from ..protocols import Settable
from ._blocking import TIMEOUT, BlockingCalls, current_task
from ._front import Job, Worker
from ._light import Light
from ._turned_down import TurnedDown
from ._wrapping import Wrappers

#: Seconds for which Ctrl-C waits for the RunEngine, before it closes the shutter without it.
_PAUSE_PATIENCE = 0.25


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
        self._worker, self._wrappers = Worker(self), Wrappers()
        self.settings = {
            key: TurnedDown(signal, calls, self._worker, self._wrappers)
            for key, signal in settings.items()
        }

    def pause(self) -> Job:
        """Close the shutter if it was opened from here, and note where power and gains stand."""
        self.count += 1
        plan = current_task()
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

    def interrupt(self) -> bool:
        """Ctrl-C: close the shutter now. True if a plan was running, and is now pausing.

        Bluesky's own first Ctrl-C waits for a checkpoint, which may be a long frame away.
        """
        engine, plan = _plan_on(self._calls.loop)
        running = engine is not None and engine.state == "running"
        if engine is not None and running:
            asked = asyncio.run_coroutine_threadsafe(self._pause_now(engine), engine.loop)
            with contextlib.suppress(Exception):  # it may be held up, or have ended meanwhile
                asked.result(_PAUSE_PATIENCE)
        self.light.pause(plan).wait()
        return running

    async def _pause_now(self, engine: RunEngine) -> None:
        # Where a plan cannot be rewound, a pause at once would abort it or skip a step. So that
        # takes a second Ctrl-C, as it does in Bluesky.
        at_once = (engine.resumable and engine.rewindable) or engine.deferred_pause_requested
        await engine._request_pause_coro(defer=not at_once)
        if at_once:
            self.count += 1
        else:
            warn("The shutter was closed, though this plan cannot pause until its next checkpoint.")

    def close(self) -> None:
        self._worker.close()
        self._wrappers.close()


def _plan_on(loop: asyncio.AbstractEventLoop) -> tuple[RunEngine | None, asyncio.Task | None]:
    """The RunEngine that has a plan on ``loop``, and its task. A device knows only the loop."""
    for task in asyncio.all_tasks(loop):
        frame = getattr(task.get_coro(), "cr_frame", None)
        if frame is not None and frame.f_code is RunEngine._run.__code__:
            return frame.f_locals["self"], task
    return None, None
