"""From a run's targets to their wavefronts."""

from concurrent.futures import Future, ThreadPoolExecutor

from event_model import DocumentRouter, Event, RunStart, RunStop
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import Corrector, Model, Point, SlmCorrector, Wavefront, solve
from ..runs import Description, describe_start
from ._reconstruction import InterfaceReconstructor

Result = tuple[Wavefront, NDArray]


class WavefrontComputer(DocumentRouter):
    """Computes the wavefronts that a run's start document asks for, in its own thread.

    It keeps one target ahead of the plan: when a wavefront is shown, the next is begun.

    Parameters
    ----------
    model
        The sample's model, or the `InterfaceReconstructor` that follows the survey.
    corrector
        The subclass of `Corrector` that makes the commands. Default: an SLM's.
    """

    def __init__(
        self, model: Model | InterfaceReconstructor, corrector: type[Corrector] = SlmCorrector
    ) -> None:
        super().__init__()
        self._source, self._corrector = model, corrector
        self._model: Model | Future[Model] | None = None
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="mbws-wavefronts")
        self._futures: dict[int, Future[Result]] = {}
        self._run = Description()
        self._indices: dict[Point, int] = {}

    def future(self, index: int) -> "Future[Result]":
        """The wavefront and the corrector's command for the run's target number ``index``."""
        if self._model is None or not 0 <= index < len(self._run.targets or ()):
            raise IndexError(f"The run that this callback follows has no target number {index}.")
        if index not in self._futures:
            self._futures[index] = self._worker.submit(self._compute, self._model, self._run, index)
        return self._futures[index]

    def future_for(self, target: Point) -> "Future[Result] | None":
        """The same by the target's (x, y, z); None if the run does not list it."""
        return self.future(self._indices[target]) if target in self._indices else None

    def _compute(self, model: "Model | Future[Model]", run: Description, index: int) -> Result:
        if not (run.targets and run.optics and run.calibration):
            raise InputError("The run that this callback follows has no calibration.")
        run.require_corrector(self._corrector)
        sample: Model = model.result() if isinstance(model, Future) else model
        sample = sample.shifted(*run.shift)
        # The plan has checked the target, and has warned of it once.
        wavefront = solve(sample, run.targets[index], run.optics, run.method)
        return wavefront, self._corrector(run.calibration, run.optics).command_at(wavefront, sample)

    def start(self, doc: RunStart) -> None:
        """Take the run's targets, and begin the first."""
        self._run, self._futures, source = describe_start(doc), {}, self._source
        self._indices = {target: index for index, target in enumerate(self._run.targets or ())}
        self._model = source.future if isinstance(source, InterfaceReconstructor) else source
        if self._run.targets:
            self.future(self._indices[self._run.targets[0]])

    def event(self, doc: Event) -> Event:
        """When a wavefront is shown, begin the next."""
        data, targets = doc["data"], self._run.targets or ()
        if "nominal_z" in data and data.get("correction") == "model":
            shown = self._indices.get((data["target_x"], data["target_y"], data["target_z"]))
            if shown is not None and self._run.kind != "time_lapse":
                self._futures.pop(shown, None)  # memory stays flat over thousands of tiles
            if shown is not None and shown + 1 < len(targets):
                self.future_for(targets[shown + 1])
        return doc

    def stop(self, doc: RunStop) -> None:
        """Drop what has not been begun."""
        self._futures = {i: future for i, future in self._futures.items() if not future.cancel()}
