"""Frames at a row of piezo positions, as a z-stack and a survey take them."""

from numpy.typing import NDArray

from . import checks as check
from .messages import Plan
from .run import Run
from .steps import take_frame


def checked_sweep(run: Run, positions: NDArray, average: int) -> Plan[None]:
    """Check a sweep now, and return the plan that takes it."""
    check.count("average", average)
    check.reachable(run.microscope.piezo, positions)
    check.light(run)
    run.declare(num_points=len(positions))

    def sweep() -> Plan[None]:
        for z in positions.tolist():
            yield from take_frame(run.microscope, piezo=z, average=average)

    return sweep()
