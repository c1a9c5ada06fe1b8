"""Finding the sample again after it has drifted."""

from dataclasses import replace

import numpy as np
from bluesky.utils import Msg
from numpy.typing import NDArray

from ..._console import say
from ...analysis import DRIFT_REACH, Match, Stack, SurfaceMatcher, pitch_of
from ...errors import InputError
from ...optics import Point, as_point
from ...protocols import MicroscopeLike, Settable
from ...runs import Description, survey_of, survey_stack
from .._core import checks as check
from .._core.corrector import show
from .._core.frames import snap
from .._core.inputs import CalibrationGiven, Inputs
from .._core.messages import Plan, move, number_of, value_of
from .._core.restore import light_of
from .._core.run import Metadata, Run, planned, this_run
from .._core.surveys import change_survey, lineage
from .._core.targets import baseline_pattern, checked_view, record_inputs, resolve_inputs

_WIDEST, _MOST_PIXELS, _PASSES = 250.0, 192, 3


def _survey_behind(microscope: MicroscopeLike, uid: str | None) -> tuple[Stack, Description]:
    """The frames that a model goes back to, through any runs that have mended it since."""
    for run in lineage(microscope, uid):
        if (about := survey_of(run)) and about.settings and about.calibration:
            return survey_stack(run), about
    raise InputError(
        "Registering compares new frames with a survey's, and this model comes from no survey that "
        "was taken here and stored. Run RE(survey(microscope)) first."
    )


class Registrar:
    """Takes a few frames at the surface, as the survey did. Making one checks that it can."""

    def __init__(self, run: Run, inputs: Inputs) -> None:
        self._run, calibration = run, inputs.calibration
        survey, self._about = _survey_behind(run.microscope, inputs.survey.uid)
        assert self._about.settings
        assert self._about.calibration
        if self._about.channels not in ((), run.description.channels):
            raise InputError("The survey was taken with other detector channels. Survey again.")
        width = min(survey.pitch * min(survey.data.shape[1:]), _WIDEST)
        pixels = int(np.clip(width / survey.pitch, 32, _MOST_PIXELS))
        self._view = checked_view(run, calibration, (0, 0), width, pixels)
        self._matrix = run.scanner.matrix(calibration, self._view)
        self._matcher = SurfaceMatcher(survey, self._about.calibration, width)
        # The light that suits a deep target could overload the PMT on the surface's dye.
        self._light: list[tuple[Settable, float]] = []
        for name, signal in light_of(run.microscope).items():
            self._light.append((signal, value := float(self._about.settings[name])))
            check.reachable(signal, [value])

    def _take(self, positions: list[float], inputs: Inputs) -> Plan[dict[float, NDArray]]:
        run, microscope = self._run, self._run.microscope
        low, high = run.limits_of(microscope.piezo)
        positions = [z for z in positions if low <= z <= high]
        if len(positions) < 3:
            raise InputError(
                "The surface has left the piezo's range. Focus on it, and survey again."
            )
        yield Msg("checkpoint")
        yield from move(microscope.laser.shutter, False)
        before = []
        for signal, _ in self._light:
            before += [signal, (yield from number_of(signal))]
        focus = run.nearest(microscope.piezo, (yield from number_of(microscope.piezo)))
        yield from move(microscope.piezo, positions[0], *(x for pair in self._light for x in pair))
        yield from run.scanner.aim(self._view)
        sharpest = "system" if inputs.calibration.system_correction else "none"
        yield from show(microscope, baseline_pattern(run, sharpest))
        channel, frames = microscope.channels.get(self._about.channel, run.channel), {}
        for z in positions:
            yield from snap(run, microscope.piezo, z)
            frames[z] = run.scanner.cut((yield from value_of(channel.image)))
            yield from run.emit("surface", image=frames[z], piezo=z)
        yield from move(microscope.laser.shutter, False)
        yield from move(microscope.piezo, focus, *before)
        return frames

    def measure(self, inputs: Inputs) -> Plan[Match]:
        """The sample's shift since the survey. Frames are added until they straddle the surface."""
        calibration, expected = inputs.calibration, np.array(inputs.shift)
        frames: dict[float, NDArray] = {}
        for _ in range(_PASSES):
            positions = yield from self._run.compute(self._matcher.planes, expected, calibration)
            frames |= yield from self._take(positions, inputs)
            images, z = np.array(list(frames.values())), np.array(list(frames))
            new = Stack(images, z, pitch_of(self._matrix), self._matrix)
            match = yield from self._run.compute(self._matcher.match, new, calibration, expected)
            if abs(match.shift[2] - expected[2]) < 1:
                break
            expected = np.array([*expected[:2], match.shift[2]])
        x, y, z = match.shift.tolist()
        yield from self._run.emit(
            "registration",
            shift_x=x,
            shift_y=y,
            shift_z=z,
            unexplained=match.unexplained,
            directions=match.directions,
        )
        return match

    def follow(self, inputs: Inputs) -> Plan[Inputs]:
        """The inputs with the model where the sample is now."""
        match = yield from self.measure(inputs)
        if not match.holds:
            raise InputError(
                f"The surface does not match the survey: {match.unexplained:.0%} of the frames is "
                f"unexplained at any shift within {DRIFT_REACH:g} µm. The sample has changed or "
                "moved further, or its stain has faded. Survey again."
            )
        drift = as_point((inputs.survey.drift + match.shift - inputs.shift).tolist())
        survey = replace(inputs.survey, drift=drift)
        return replace(inputs, survey=survey, shift=as_point(match.shift.tolist()))


@planned
def register(
    microscope: MicroscopeLike,
    *,
    model: str | None = None,
    calibration: CalibrationGiven = None,
    md: Metadata = None,
) -> Plan[Point]:
    """Find how far the sample has drifted since its survey, and move the model with it.

    It takes five to fifteen frames at the surface, with the survey's power and gain, and returns
    the drift in (x, y, z), µm. Moves of the stage need no registering. Along a direction in which
    the surface has no features, drift cannot be seen, and does the wavefront no harm.

    Parameters
    ----------
    microscope
        The microscope.
    model
        A survey's uid. Default: this session's latest. Later plans use it where it was found.
    calibration, md
        As for ``model_stack``.
    """
    run = yield from this_run()
    given = yield from resolve_inputs(run, model, None, calibration)
    registrar = Registrar(run, given)
    run.declare(kind="registration")

    def body() -> Plan[Inputs]:
        found = yield from registrar.follow(given)
        yield from record_inputs(run, found)
        return found

    survey = (yield from run.execute(body())).survey
    change_survey(microscope, survey)
    x, y, z = survey.drift
    say(f"Since the survey, the sample has drifted by ({x:z.1f}, {y:z.1f}, {z:z.1f}) µm.")
    return survey.drift
