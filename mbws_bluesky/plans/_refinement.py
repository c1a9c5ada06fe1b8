"""Feedback on a few Zernike modes, from the model's wavefront."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable
from numpy.typing import NDArray

from ..analysis import peak_position
from ..optics import Calibration, Wavefront, compute_wavefront, slm_pattern
from ..protocols import MicroscopeLike
from ..runs import calibration_event
from . import _checks as check
from ._feedback import check_search, locate_bead, target_number
from ._inputs import CalibrationGiven, ModelGiven
from ._run import Metadata, Run, planned, this_run
from ._sites import Substack, announce, view, work_from
from ._steps import image_at
from ._stubs import Plan, in_background, move, result_of, set_scan

DEFOCUS, HIGHEST_MODE = 4, 45
# Below this signal-to-noise ratio in one frame, the search adds more error than it removes.
LEAST_CONTRAST = 15
_TRIALS = np.linspace(-1, 1, 7)
# The probe is wide enough to keep a bead that coma has displaced (µm, pixels).
_SEARCH_PITCH, _PROBE_WIDTH, _PROBE_PIXELS = 0.2, 2.4, 24


def _with(calibration: Calibration, coefficients: NDArray) -> Calibration:
    return dataclasses.replace(calibration, system_correction=tuple(coefficients))


def _climb(
    run: Run, wavefront: Wavefront, calibration: Calibration, modes: list[int], reaches: list[float]
) -> Plan[NDArray]:
    """Tune one mode after another to the brightest bead, with shorter trials in each pass."""
    target, known = target_number(run), calibration.system_correction
    start = np.pad(np.array(known, float), (0, max(0, max(modes) - len(known))))
    best = start.copy()

    def pattern(coefficients: NDArray) -> NDArray:
        return slm_pattern(wavefront, _with(calibration, coefficients))

    for reach in reaches:
        for mode in modes:
            trials = best + np.outer(reach * _TRIALS, np.eye(len(best))[mode - 1])
            signals = yield from run.probe(pattern, list(trials))
            best[mode - 1] = peak_position(trials[:, mode - 1], signals)
            signal = float(signals.max())
            yield from run.emit(
                "feedback", target=target, mode=mode, signal=signal, signals=signals
            )

    # Defocus helps the start too, and a great deal more of it leaves the background.
    start[DEFOCUS - 1], blurred = best[DEFOCUS - 1], best + 5 * np.eye(len(best))[DEFOCUS - 1]
    repeats = (yield from run.probe(pattern, [start, best, blurred] * 6)).reshape(-1, 3)
    before, after, background = repeats.mean(axis=0)
    noise = np.sqrt(repeats.var(axis=0, ddof=1).mean())
    if after - background <= LEAST_CONTRAST * noise:
        raise ValueError(
            f"The bead is too faint to refine on: {after - background:.1f} counts against a noise "
            f"of {noise:.1f}. Raise the power or the dwell, or choose another place. The "
            "calibration is unchanged."
        )
    best = best if after > before else start
    # Defocus only brought this bead into focus; it is no property of the microscope.
    best[DEFOCUS - 1] = 0
    return best


@planned
def refine(
    microscope: MicroscopeLike,
    depth: float,
    *,
    x: float = 0.0,
    y: float = 0.0,
    zernikes: Sequence[int] = (5, 6, 7, 8, 9, 10, 11),
    reach: float = 1.2,
    passes: int = 3,
    keep: bool = False,
    frames: int = 21,
    z_step: float = 1.0,
    width: float = 25.6,
    pixels: int = 256,
    average: int = 1,
    power: float | None = None,
    gain: float | None = None,
    method: str | None = None,
    model: ModelGiven = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    detectors: Sequence[Readable] | None = None,
    md: Metadata = None,
) -> Plan[Calibration]:
    """Let a bead's signal fix what the model cannot know, such as the objective's aberration.

    It takes a sub-stack before and after, and returns the calibration with the result as its
    ``system_correction``.

    Parameters
    ----------
    microscope
        The microscope.
    depth, x, y
        Where to look for the bead, µm.
    zernikes
        Noll indices of the Zernike modes; by default astigmatism, coma, trefoil and spherical.
    reach, passes
        The largest trial either way, rad rms, and the passes over all modes.
    keep
        Make the result the rig's calibration, so that every later wavefront includes it.
    frames, z_step, width, pixels, average, power, gain, method, model, calibration
        As for ``model_stack``.
    channel
        The detector channel to work in. All are recorded. Default: the rig's first.
    detectors
        Other devices to trigger and read with every frame.
    md
        Metadata for the run.
    """
    run = yield from this_run()
    inputs = yield from work_from(run, model, method, calibration)
    known, (light,) = inputs.calibration, check.light(run, power, gain)
    (site,) = announce(run, inputs, check.number("depth", depth), x, y)
    shape = Substack(frames, z_step, width, pixels, average)
    shape.declare(run, known, [site], takes=2)
    check_search(run, known, shape, [site], _PROBE_WIDTH, _PROBE_PIXELS)
    listed = check.series("zernikes", zernikes)
    modes = [
        DEFOCUS,
        *(check.count("A Noll index", mode, DEFOCUS + 1, HIGHEST_MODE) for mode in listed),
    ]
    reaches = [
        check.positive("reach", reach) * max(0.7**n, 0.4)
        for n in range(check.count("passes", passes))
    ]
    run.declare(num_feedback=len(modes) * len(reaches), algorithm="zernike")
    run.declare(provides="calibration" if keep else None)

    def body() -> Plan[Calibration]:
        wavefront = yield from image_at(microscope, site, shape, light)
        assert wavefront is not None
        center, piezo = yield from locate_bead(run, known, shape, site, _SEARCH_PITCH)

        # With the bead's own wavefront, no error due to the surface is taken for the system's.
        bead = *center, site.target[2] + (piezo - site.nominal_z) * site.depth_per_travel
        solving = in_background(compute_wavefront, inputs.model, bead, inputs.optics, method)
        at_bead = yield from result_of(microscope, solving)
        yield from set_scan(microscope, **view(known, center, _PROBE_WIDTH, _PROBE_PIXELS))
        yield from move(microscope.piezo, piezo)
        refined = _with(known, (yield from _climb(run, at_bead, known, modes, reaches)))

        yield from run.emit("calibration", **calibration_event(refined))
        pattern = slm_pattern(wavefront, refined)
        yield from image_at(microscope, site, shape, light, "refined", pattern)
        return refined

    measured = yield from run.execute(body())
    refined = dataclasses.replace(measured, uid=run.uid)
    if keep:
        microscope.calibration = refined
    return refined
