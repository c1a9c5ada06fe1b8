"""Taking a frame in every channel, and recording it as an event of ``primary``."""

from collections.abc import Sequence

import numpy as np
from bluesky.protocols import Readable
from bluesky.utils import Msg
from numpy.typing import NDArray

from ...errors import InputError
from ...protocols import MicroscopeLike
from ...runs import Event, FrameLabels, Value
from .corrector import command_signal
from .messages import Plan, move, number_of, read, trigger, value_of
from .operator import stage_position
from .restore import turned_down
from .run import Run

#: The laser and each PMT, with what it held during a frame.
_Light = list[tuple[Readable, Event]]


def _expose(microscope: MicroscopeLike, moves: Sequence[object], *others: Readable) -> Plan[None]:
    yield Msg("checkpoint")
    if moves:
        yield from move(*moves)
    yield from trigger(microscope, *others)


def snap(run: Run, *moves: object) -> Plan[NDArray]:
    """Make the moves, and take and return a frame that is not recorded."""
    yield from _expose(run.microscope, moves)
    return run.scanner.cut((yield from value_of(run.channel.image)))


def _scanner_values(run: Run) -> Plan[Event]:
    """Each channel's frame under our names, and the scanner's scalars under its own."""
    readings = yield from read(run.microscope.scanner)
    values: Event = {k: v["value"] for k, v in readings.items() if not np.ndim(v["value"])}
    for label, channel in run.microscope.channels.items():
        for name, signal in (("image", channel.image), ("saturated", channel.saturated)):
            known = readings.get(signal.name)
            value = known["value"] if known else (yield from value_of(signal))
            field = run.description.field_of(name, label)
            values[field] = run.scanner.cut(value) if name == "image" else bool(value)
        mean = float(np.asarray(values[run.description.field_of("image", label)]).mean())
        values[run.description.field_of("mean", label)] = mean
    return values


def _added(total: Value | None, value: Value) -> Value:
    if isinstance(value, bool | np.bool_):
        return bool(total) or bool(value)
    if isinstance(value, str):
        return value
    return np.add(0.0 if total is None else total, value, dtype=float)


def _last_frame(run: Run) -> Plan[tuple[Event, _Light]]:
    """A pause between these readings takes the frame again, and perhaps in another light."""
    light = yield from _light_values(run)
    while True:
        values = yield from _scanner_values(run)
        before, light = light, (yield from _light_values(run))
        if _is_same_light(before, light, 0):
            return values, light


def _is_same_light(first: _Light, second: _Light, tolerance: float) -> bool:
    a, b = ([value for _, held in light for value in held.values()] for light in (first, second))
    return np.allclose(np.array(a), np.array(b), rtol=tolerance, equal_nan=True)


def _acquire(
    run: Run, moves: Sequence[object], average: int, others: Sequence[Readable]
) -> Plan[tuple[Event, _Light]]:
    """The mean of ``average`` frames, and their light. Others are triggered with the last."""
    totals: Event = {}
    lights, lowered = [], turned_down(run.microscope)
    for left in reversed(range(average)):
        yield from _expose(run.microscope, moves, *(() if left else others))
        values, light = yield from _last_frame(run)
        if average == 1:
            return values, light
        lights.append(light)
        if turned_down(run.microscope) != lowered:
            return (yield from _acquire(run, moves, average, others))
        if not _is_same_light(lights[0], light, 0.05):
            raise RuntimeError(
                "The power or a gain changed between frames that were to be averaged, so they are "
                "not recorded. Something else may be setting it."
            )
        totals = {name: _added(totals.get(name), value) for name, value in values.items()}
    for name, total in totals.items():
        if not isinstance(total, bool | str):
            totals[name] = (
                np.asarray(total / average, np.float32)
                if np.ndim(total)
                else float(total / average)
            )
    return totals, light


def _light_values(run: Run) -> Plan[_Light]:
    """What the last frame was taken with, under the released names and under a stock plan's."""
    microscope = run.microscope
    parts: list[tuple[Readable, Readable, list[str]]] = [
        (microscope.laser, microscope.frame_power, ["power", microscope.laser.power.name])
    ]
    for label, channel in microscope.channels.items():
        names = [run.description.field_of("gain", label), channel.pmt.gain.name]
        parts.append((channel.pmt, channel.frame_gain, names))
    values: _Light = []
    for device, signal, names in parts:
        values.append((device, dict.fromkeys(names, (yield from number_of(signal)))))
    return values


def frame_labels(run: Run, timepoint: int = 0) -> Plan[FrameLabels]:
    """Where frames would look now, and with which recorded pattern. z is left to `frame`."""
    microscope, recording, calibration = run.microscope, run.recording, run.description.calibration
    x = y = np.nan
    if calibration is not None:
        view = yield from run.scanner.present()
        run.uses(calibration, view)
        x, y = calibration.position_of(*view.offset)
    yield from run.amend()
    substack = -1
    if recording:
        here = yield from stage_position(microscope)
        moved = np.subtract(here, recording.stage) if here and recording.stage else np.zeros(2)
        x, y = np.subtract((x, y), np.where(np.abs(moved) < 0.1, 0, moved) + recording.drift[:2])
    if recording and recording.aim:
        shown = yield from value_of(command_signal(microscope))
        if shown is recording.aim.pattern or np.array_equal(shown, recording.aim.pattern):
            substack = recording.aim.row
    return _labels(run) | {
        "substack": substack,
        "timepoint": timepoint,
        "center_x": float(x),
        "center_y": float(y),
    }


def _labels(run: Run) -> FrameLabels:
    return {
        "substack": -1,
        "timepoint": 0,
        "description": run.recording.number if run.recording else 0,
        "center_x": np.nan,
        "center_y": np.nan,
        "center_z": np.nan,
    }


def frame(
    run: Run,
    *moves: object,
    average: int = 1,
    place: FrameLabels | None = None,
    detectors: Sequence[Readable] | None = None,
    **labels: Value,
) -> Plan[NDArray]:
    """Make the moves, then take, record and return a frame. ``place`` comes from `frame_labels`."""
    microscope, recording = run.microscope, run.recording
    others = run.detectors if detectors is None else detectors
    shape = yield from run.scanner.shape()
    if recording and recording.shape not in (None, shape):
        raise InputError(
            f"This run has frames of shape {recording.shape}, so it cannot hold one of {shape}. "
            "Keep one size, or make two runs."
        )
    values, light = yield from _acquire(run, moves, average, others)
    if recording:
        recording.shape = shape
    z = float(moves[1]) if moves and moves[0] is microscope.piezo else None  # type: ignore[arg-type]
    yield from _record(run, values, light, z, {**(place or _labels(run)), **labels}, others)  # type: ignore[dict-item]
    return np.asarray(values["image"])


def record_last_frame(run: Run, z: float, place: FrameLabels) -> Plan[None]:
    """Record a frame that the microscope has taken by itself, with the piezo sent to ``z``."""
    values, light = (yield from _scanner_values(run)), (yield from _light_values(run))
    yield from _record(run, values, light, z, {**place}, ())  # type: ignore[dict-item]


def _record(
    run: Run, values: Event, light: _Light, z: float | None, own: Event, others: Sequence[Readable]
) -> Plan[None]:
    microscope, recording, piezo = run.microscope, run.recording, run.microscope.piezo
    fields = (run.description.field_of("saturated", label) for label in microscope.channels)
    run.saturated += any(values[field] for field in fields)
    if not recording:
        return
    position = yield from number_of(piezo)
    # What was asked for, not the piezo's noisy reading, keeps tiles in the same planes.
    z = position if z is None else z
    if aim := recording.aim:
        z = aim.target_z + (z - aim.nominal_z) * aim.depth_per_travel
    instruments: list[tuple[Readable, Event]] = [
        (microscope.scanner, values),
        (piezo, dict.fromkeys(["piezo", piezo.name], position)),
        *light,
    ]
    own = own | {"center_z": z - recording.drift[2]}
    yield from recording.emit("primary", own, instruments, others)
