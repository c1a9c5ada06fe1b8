"""From a run's targets to their wavefronts."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from event_model import DocumentRouter
from numpy.typing import NDArray

from ..optics import Calibration, Interface, Model, Optics, Wavefront, as_point, slm_pattern, solve
from ._reconstruction import InterfaceReconstructor


class WavefrontComputer(DocumentRouter):
    """Computes the wavefronts that a run's start document asks for, in its own thread.

    It keeps one target ahead of the plan: when a wavefront is shown, the next is begun.

    Parameters
    ----------
    model
        An `Interface`, an `IndexVolume`, or the `InterfaceReconstructor` that follows the survey.
    """

    def __init__(self, model: Model | InterfaceReconstructor) -> None:
        super().__init__()
        self._source = model
        self._model: Model | Future[Interface] | None = None
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="mbws-wavefronts")
        self._futures: dict[int, Future] = {}
        self._start: Any = {}
        self._streams: set[str] = set()

    def future(self, index: int) -> "Future[tuple[Wavefront, NDArray]]":
        """The wavefront and the SLM pattern for the run's target number ``index``."""
        if not 0 <= index < len(self._start.get("targets", ())):
            raise IndexError(f"The run that this callback follows has no target number {index}.")
        if index not in self._futures:
            self._futures[index] = self._worker.submit(
                self._compute, self._model, self._start, index
            )
        return self._futures[index]

    def _compute(self, model: Any, start: Any, index: int) -> tuple[Wavefront, NDArray]:
        model = model.result() if isinstance(model, Future) else model
        optics, target = Optics(**start["optics"]), as_point(start["targets"][index])
        # The plan has checked the target, and has warned of it once.
        wavefront = solve(model, target, optics, start["method"])
        return wavefront, slm_pattern(wavefront, Calibration(**start["calibration"]))

    def start(self, doc: Any) -> None:
        self._start, self._futures, self._streams = doc, {}, set()
        source = self._source
        self._model = source.future if isinstance(source, InterfaceReconstructor) else source
        if doc.get("targets"):
            self.future(0)

    def descriptor(self, doc: Any) -> None:
        if doc["name"] == "wavefront":
            self._streams.add(doc["uid"])

    def event(self, doc: Any) -> Any:
        if doc["descriptor"] in self._streams and doc["data"]["correction"] == "model":
            shown = doc["data"]["target"]
            self._futures.pop(shown, None)  # memory stays flat over thousands of tiles
            if shown + 1 < len(self._start.get("targets", ())):
                self.future(shown + 1)
        return doc

    def stop(self, doc: Any) -> None:
        self._futures = {i: future for i, future in self._futures.items() if not future.cancel()}
