"""The paper's whole experiment."""

import numpy as np

from ...errors import InputError
from ...optics import METHODS, focal_shift_ratio
from ...protocols import MicroscopeLike
from .._calibrate.plan import calibrate
from .._core import checks as check
from .._core.messages import Plan, number_of, read_limits
from .._core.run import Metadata
from .._core.units import check_units
from .._model.fit import fit_model
from .._model.survey import survey
from .substacks import compare

PAPER_DEPTHS = np.linspace(42.0, 325.0, 13)
Z_STEP, SURVEY_HALF_THICKNESS, FIT_DEPTH = 0.5, 30.0, 250.0


def paper_experiment(
    microscope: MicroscopeLike,
    depths: check.Numbers | None = None,
    *,
    frames: int = 41,
    gain_ratio: float = 7.0,
    method: str = "bpm",
    fit_index: bool = False,
    md: Metadata = None,
) -> Plan[None]:
    """Calibrate, survey, and compare the three methods over depth: three runs.

    Start with the piezo at the sample's surface, and the power and gain that suit 42 µm.

    Parameters
    ----------
    microscope
        The microscope.
    depths
        µm below the mean interface. Default: the paper's 13, from 42 to 325.
    frames
        Frames in a sub-stack, 0.5 µm apart.
    gain_ratio
        The PMT's gain at 325 µm over that at 42 µm. It grows exponentially with depth.
    method
        The solver: "bpm" as in the paper, "surface" or "wpm".
    fit_index
        Find the sample's index with `fit_model` before comparing, in a run of its own.
    md
        Metadata for each run.
    """
    depths = np.array(check.series("depths", PAPER_DEPTHS if depths is None else depths))
    check_units("paper_experiment", {"depths": depths})
    check.positive("The shallowest depth", float(depths.min()))
    progress = (depths - PAPER_DEPTHS[0]) / np.ptp(PAPER_DEPTHS)
    first_gain = yield from number_of(microscope.pmt.gain)
    surface, optics = (yield from number_of(microscope.piezo)), microscope.optics
    yield from read_limits([(microscope.pmt.gain, first_gain), (microscope.piezo, surface)])
    gain = first_gain * check.positive("gain_ratio", gain_ratio) ** progress
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}.")
    check.reachable(microscope.pmt.gain, gain)
    # The exact range follows from the survey; this spares a calibration that would be for nothing.
    travel = depths.max() * float(focal_shift_ratio(optics, optics.n_sample))
    deepest = surface + travel + (check.count("frames", frames) - 1) / 2 * Z_STEP
    check.reachable(microscope.piezo, [surface - SURVEY_HALF_THICKNESS, deepest])

    yield from calibrate(microscope, md=md)
    yield from survey(microscope, thickness=2 * SURVEY_HALF_THICKNESS, md=md)
    if fit_index:
        # Deep enough for the index to show, and not so deep that a wrong one hides the beads.
        nearest = int(np.argmin(np.abs(depths - FIT_DEPTH)))
        yield from fit_model(microscope, [depths[nearest]], gain=gain[nearest], md=md)
    yield from compare(
        microscope, depths, frames=frames, z_step=Z_STEP, gain=gain, method=method, md=md
    )
