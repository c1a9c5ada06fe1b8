"""Many targets on any executor."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

from ._cone import Cone
from ._models.model import Model
from ._solve import DEFAULT_OPTICS, check_target, choose_method, solve
from ._values import Optics, Point, as_point
from ._wavefront import Wavefront


def _solve_all(
    model: Model, jobs: list[tuple[Point, Cone]], optics: Optics, method: str
) -> list[Wavefront]:
    return [solve(model, target, optics, method, cone) for target, cone in jobs]


def compute_wavefronts(
    interface: Model,
    targets: Iterable[Sequence[float]],
    optics: Optics = DEFAULT_OPTICS,
    method: str | None = None,
    *,
    executor: Executor | None = None,
) -> list[Wavefront]:
    """`compute_wavefront` for many targets, in their order. All are checked before any is solved.

    Parameters
    ----------
    executor
        Any `concurrent.futures.Executor`, which gets one batch of targets per core; or a Dask
        ``Client`` or its ``get_executor()``, whose workers each get the model once. Default:
        this thread.
    """
    method = choose_method(interface, method)
    points = [as_point(target) for target in targets]
    jobs = [(point, check_target(interface, point, optics, method)) for point in points]
    if executor is None or not jobs:
        return _solve_all(interface, jobs, optics, method)

    model, scatter = interface, getattr(getattr(executor, "_client", executor), "scatter", None)
    if scatter:  # Dask's; what it returns stands for the model in a task's arguments
        model, batch = scatter(interface, broadcast=True, hash=False), 1
    else:
        batch = -(-len(jobs) // (os.cpu_count() or 1))
    futures = [
        executor.submit(_solve_all, model, jobs[start : start + batch], optics, method)
        for start in range(0, len(jobs), batch)
    ]
    try:
        return [wavefront for future in futures for wavefront in future.result()]
    finally:
        for future in futures:
            future.cancel()
