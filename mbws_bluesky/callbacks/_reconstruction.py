"""From a survey's documents to its interface."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from event_model import DocumentRouter

from ..analysis import Stack, pitch_of, reconstruct_interface
from ..optics import Interface


class InterfaceReconstructor(DocumentRouter):
    """Collects a survey's frames, live or replayed, and fits the interface in its own thread.

    It starts as soon as the last frame is in, so that the plan can store the result in the run.

    Attributes
    ----------
    future : concurrent.futures.Future
        The `Interface` of the latest survey or imported stack, or the error that the fit raised.
    """

    def __init__(self) -> None:
        super().__init__()
        self.future: Future[Interface] = Future()
        self.future.set_exception(ValueError("This callback has not been given a survey yet."))
        self._start: Any = None
        self._primary: set[str] = set()
        self._frames: dict[int, tuple[float, Any]] | None = None

    def start(self, doc: Any) -> None:
        if doc.get("provides") == "interface" or doc.get("plan_name") == "import_stack":
            self.future, self._start, self._primary, self._frames = Future(), doc, set(), {}

    def descriptor(self, doc: Any) -> None:
        if self._frames is not None and doc["name"] == "primary":
            self._primary.add(doc["uid"])

    def event(self, doc: Any) -> Any:
        if self._frames is not None and doc["descriptor"] in self._primary:
            self._frames[doc["seq_num"]] = doc["data"]["piezo"], doc["data"]["image"]
            if len(self._frames) == self._start["num_points"]:
                frames, self._frames = list(self._frames.values()), None
                worker = ThreadPoolExecutor(1, thread_name_prefix="mbws-reconstruction")
                worker.submit(_fit, self._start, frames, self.future)
                worker.shutdown(wait=False)
        return doc

    def stop(self, doc: Any) -> None:
        if self._frames is not None and doc["run_start"] == self._start["uid"]:
            progress = f"{len(self._frames)} of {self._start['num_points']} frames"
            self.future.set_exception(ValueError(f"The survey ended after {progress}."))
            self._frames = None


def _fit(start: Any, frames: list[tuple[float, Any]], future: "Future[Interface]") -> None:
    try:
        z, images = zip(*frames, strict=True)
        matrix = np.array(start["frame_matrix"])
        stack = Stack(np.array(images), np.array(z), pitch_of(matrix), matrix)
        future.set_result(reconstruct_interface(stack, dye=start.get("dye", "above")))
    except Exception as error:
        future.set_exception(error)
