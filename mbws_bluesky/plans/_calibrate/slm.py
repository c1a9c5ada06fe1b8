"""The SLM: its response, its sign, and where the pupil lies on it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...analysis import contrast, fit_matrix, fit_response, measure_shift, response_pairs
from ...errors import InputError
from ...optics import (
    LEVELS,
    Calibration,
    grey_levels,
    measured,
    phase_pattern,
    shifting,
    with_opposite_sign,
)
from .._core.messages import Plan
from .slide import Slide

#: Across the SLM's shorter side: several in any pupil, and few edges for cross-talk to blur.
_STRIPES = 14
# A reference; then each gradient is followed by its opposite, so that drift cancels.
_GRADIENTS = np.array(
    [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1)]
)
# A first lens is drawn this many pupil radii wide, since the pupil may be anywhere.
_WIDE_LENS = 2.2


def measure_response(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    shape = calibration.slm_shape
    rows, columns = (np.arange(size) * _STRIPES / min(shape) for size in shape)
    # Aslant, so that they line up with nothing else.
    odd = np.add.outer(0.3 * rows, 0.95 * columns, dtype=np.float32).astype(np.uint8) & 1

    def stripes(levels: ArrayLike) -> NDArray:
        a, b = np.asarray(levels).tolist()
        return odd * np.uint8((b - a) % LEVELS) + np.uint8(a)

    # Unmodulated light makes some flat patterns brighter than others.
    flats = [(level, level) for level in range(0, LEVELS, 50)]
    yield from slide.aim(replace(slide.small, dwell=slide.dwell))
    brightest = np.argmax((yield from slide.readings(stripes, flats)))
    yield from slide.show(stripes(flats[brightest]))
    yield from slide.settle()

    pairs = response_pairs()
    signals = yield from slide.readings(stripes, list(pairs))
    found = yield from slide.run.compute(fit_response, pairs, signals)
    top = found.fitted.max()
    yield from slide.run.emit(
        "response", levels=pairs, seen=signals / top, fitted=found.fitted / top
    )
    return measured(
        replace(calibration, unmodulated_phase=found.unmodulated_phase),
        response=(found.phases, found.phase_error),
        unmodulated=(found.unmodulated, found.unmodulated_error),
    )


def _ramp(calibration: Calibration, gradient: NDArray) -> NDArray:
    rows = grey_levels(gradient[1] * np.arange(calibration.slm_shape[0]))
    columns = grey_levels(gradient[0] * np.arange(calibration.slm_shape[1]))
    levels = calibration.levels(np.arange(LEVELS) * (2 * np.pi / LEVELS))
    return levels.take(rows[:, None] + columns)


def measure_gradient(
    slide: Slide, calibration: Calibration, rough: bool = False
) -> Plan[Calibration]:
    """G. A ``rough`` one needs no idea of it, and is not recorded."""
    view, gradient = (yield from slide.aim(slide.wide)), slide.choices.gradient
    local = view.local_matrix(calibration)
    if rough:  # 4 λ/NA, if the pupil fills 80% of the SLM
        gradients = _GRADIENTS[[0, 1, 3]] * (gradient or 20 * np.pi / min(calibration.slm_shape))
    else:
        distance = min(7 * slide.optics.resolution, 0.15 * view.pixels / np.linalg.norm(local, 2))
        gradients = _GRADIENTS * (gradient or distance / np.linalg.norm(calibration.C, 2))
    frames = []
    for slope in gradients:
        yield from slide.show(_ramp(calibration, slope))
        frames.append((yield from slide.look(series="" if rough else "gradient", move=slope)))
    matrix, left = fit_matrix("SLM", gradients, frames)
    error = np.sqrt(np.mean(left**2) / np.sum(gradients[:, 0] ** 2)) / view.scale
    calibration = measured(calibration, G=(calibration.M @ np.linalg.solve(local, matrix), error))
    residual = float(np.sqrt(np.mean(np.linalg.solve(local, left.T) ** 2)))
    return replace(calibration, residual_g=residual)


def lens_range(slide: Slide, depths: float) -> tuple[float, float]:
    """Lenses of both signs, µm, as far as the piezo can follow them."""
    low, high = (limit - slide.z for limit in slide.z_limits)
    reach = depths * slide.optics.depth_of_field
    return max(-reach, low), min(reach, high)


def measure_sign(slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """With the piezo out of focus, only a lens of the right sign brings the beads back."""
    yield from slide.aim(replace(slide.small, dwell=slide.dwell))
    z, plain = max(lens_range(slide, 3), key=abs), replace(calibration, system_correction=())
    contrasts = []
    for lens in (z, -z):
        phase = shifting(slide.optics, 0, 0, lens)
        yield from slide.show(phase_pattern(plain, slide.optics, phase, _WIDE_LENS))
        contrasts.append(contrast((yield from slide.look(slide.z + z))))
    if max(contrasts) < 1.5 * min(contrasts):
        raise InputError(
            "A lens on the SLM does not bring the beads into focus, with either sign. Check that "
            "the piezo and the stage move as far as they say, in µm, and n_immersion."
        )
    calibration = calibration if contrasts[0] > contrasts[1] else with_opposite_sign(calibration)
    return measured(calibration, sign=(calibration.sign, min(contrasts) / max(contrasts)))


def measure_center(
    slide: Slide, calibration: Calibration, rough: bool = False
) -> Plan[Calibration]:
    """A lens that is off the pupil's centre is also a prism, which opposite lenses give away."""
    view, optics = (yield from slide.aim(slide.wide)), slide.optics
    local = view.local_matrix(calibration)
    low, high = lens_range(slide, 3 if rough else 4.5)
    # The mean of 1 / kz over the pupil.
    prism = -2 * np.diff(shifting(optics, 0, 0, 1)(np.array([0, optics.k_max]), np.zeros(2))).item()
    prism *= (high - low) / optics.k_max**2
    for _ in range(5):
        shown, frames = replace(calibration, system_correction=()) if rough else calibration, []
        for z in (low, high) if rough else (low, high, high, low):
            phase = shifting(optics, 0, 0, z)
            yield from slide.show(phase_pattern(shown, optics, phase, _WIDE_LENS if rough else 1.1))
            frames.append((yield from slide.look(slide.z + z, "" if rough else "lens", (z, 0))))
        pairs = [frames] if rough else [frames[:2], frames[:1:-1]]
        shifts = np.array([measure_shift(*pair) for pair in pairs])
        misses = np.linalg.solve(local, shifts.T) / prism
        pixels = calibration.C @ misses
        corner = np.array(calibration.slm_shape[::-1]) - 1
        center = np.clip(calibration.center - pixels.mean(axis=1), 0, corner)
        error = np.sqrt(pixels.var(axis=1).mean() + np.mean((0.03 * pixels) ** 2))
        calibration = measured(calibration, center=(center, error))
        if np.hypot(*misses.mean(axis=1)) < (0.03 if rough else 0.01) * optics.k_max:
            return calibration
    raise InputError(
        "The pupil's centre cannot be found: lenses on the SLM go on moving the image sideways. "
        "Check that the beam is on the SLM, that the slide is held fast, and for drift."
    )
