"""From a survey's documents to its model of the sample."""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from event_model import DocumentRouter, Event, EventDescriptor, RunStart, RunStop
from numpy.typing import NDArray

from ..analysis import Stack, SurveyFit, pitch_of
from ..errors import InputError
from ..optics import Model
from ..runs import Description, describe_start


class InterfaceReconstructor(DocumentRouter):
    """Collects a survey's frames, live or replayed, and fits the interface in its own thread.

    It starts as soon as the last frame is in, so that the plan can store the result in the run.

    Attributes
    ----------
    future : concurrent.futures.Future
        The model of the latest survey or imported stack, or the error that the fit raised. It is
        an `Interface`, unless the survey was given another ``shape``.
    fit : SurveyFit or None
        The same with its residual, once ``future`` has its result.
    """

    def __init__(self) -> None:
        super().__init__()
        self.future: Future[Model] = Future()
        self.fit: SurveyFit | None = None
        self.future.set_exception(InputError("This callback has not been given a survey yet."))
        self._uid, self._run = "", Description()
        self._primary: set[str] = set()
        self._frames: dict[int, tuple[float, NDArray]] | None = None

    def start(self, doc: RunStart) -> None:
        """Begin to collect, if this is a survey or an imported stack."""
        run = describe_start(doc)
        if run.kind == "survey" or (run.kind == "stack" and not run.settings):  # or imported
            self._uid, self._run = doc["uid"], run
            self.future, self.fit, self._primary, self._frames = Future(), None, set(), {}

    def descriptor(self, doc: EventDescriptor) -> None:
        """Note the stream of frames."""
        if self._frames is not None and doc["name"] == "primary":
            self._primary.add(doc["uid"])

    def event(self, doc: Event) -> Event:
        """Keep a frame, and after the last begin the fit."""
        if self._frames is not None and doc["descriptor"] in self._primary:
            self._frames[doc["seq_num"]] = doc["data"]["piezo"], doc["data"]["image"]
            if len(self._frames) == self._run.num_points:
                frames, self._frames = list(self._frames.values()), None
                worker = ThreadPoolExecutor(1, thread_name_prefix="mbws-reconstruction")
                worker.submit(self._fit, self._run, frames, self.future)
                worker.shutdown(wait=False)
        return doc

    def stop(self, doc: RunStop) -> None:
        """Fail `future` if frames are missing."""
        if self._frames is not None and self._uid in (doc["run_start"], ""):
            progress = f"{len(self._frames)} of {self._run.num_points} frames"
            self.future.set_exception(InputError(f"The survey ended after {progress}."))
            self._frames = None

    def _fit(
        self, run: Description, frames: list[tuple[float, NDArray]], future: "Future[Model]"
    ) -> None:
        try:
            z, images = zip(*frames, strict=True)
            matrix = np.array(run.frame_matrix)
            fit = run.fit(Stack(np.array(images), np.array(z), pitch_of(matrix), matrix))
            if future is self.future:
                self.fit = fit
            future.set_result(fit.model)
        except Exception as error:
            future.set_exception(error)
