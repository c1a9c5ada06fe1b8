"""What this package's runs hold, read back as its own types. docs/runs.md gives the format."""

import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..optics import Calibration, IndexVolume, Interface, Optics, Point, Pupil
from ..store import read_stream, run_status

if TYPE_CHECKING:
    from databroker.v1 import Broker, Header

RUN_FORMAT = 1
_LENGTHS = "piezo nominal_z depth target_x target_y target_z bead_x bead_y height pitch"
UNITS = {"image": "counts", "mean": "counts", "power": "%", "phase": "rad", "lag": "µs"}
UNITS |= dict.fromkeys(_LENGTHS.split(), "µm")


def check_format(run: "Header") -> None:
    if not hasattr(run, "start"):
        raise TypeError(f"Give a run, such as db[-1] or db[uid], not {run!r}.")
    if run.start.get("mbws_format", RUN_FORMAT) > RUN_FORMAT:
        raise ValueError(
            f"Run {run.start['uid'][:8]} has format {run.start['mbws_format']}, and this release "
            f"reads {RUN_FORMAT}. Upgrade mbws_bluesky."
        )


def find_run(db: "Broker", key: str) -> "Header":
    """A run by its uid, the start of one, or "last"."""
    try:
        run = db[-1 if key == "last" else key]
    except (KeyError, IndexError, ValueError):
        raise ValueError(
            f"The store has no single run {key!r}. Give at least the first five characters of a "
            "uid; `mbws runs` lists them."
        ) from None
    check_format(run)
    return run


def _single_event(run: "Header", stream: str) -> dict[str, Any]:
    check_format(run)
    if stream not in run.stream_names:
        raise ValueError(
            f"Run {run.start['uid'][:8]} ({run.start.get('plan_name')}, {run_status(run)}) "
            f"holds no {stream}."
        )
    return {key: column[-1] for key, column in read_stream(run, stream).items()}


def calibration_event(calibration: Calibration) -> dict[str, Any]:
    values = {key: np.asarray(value) for key, value in calibration.to_dict().items()}
    del values["uid"]
    values["wavelength"] = np.array(calibration.wavelength or np.nan)
    values["system_correction"] = np.array(calibration.system_correction or [0.0])
    return {key: value if value.ndim else value.item() for key, value in values.items()}


def calibration_of(run: "Header") -> Calibration:
    event = _single_event(run, "calibration")
    del event["time"], event["seq_num"]
    event["system_correction"] = np.trim_zeros(event["system_correction"], "b")
    event["wavelength"] = None if np.isnan(event["wavelength"]) else float(event["wavelength"])
    return Calibration(**event, uid=run.start["uid"])


def find_calibration(
    db: "Broker", rig: str | None = None, *, simulated: bool | None = None
) -> Calibration | None:
    """The newest stored calibration, or None; if given, of a rig with this name and nature."""
    wanted = {k: v for k, v in {"rig": rig, "simulated": simulated}.items() if v is not None}
    for run in db(provides="calibration", **wanted):
        if run_status(run) == "success":
            return calibration_of(run)
    return None


def interface_event(interface: Interface) -> dict[str, Any]:
    return {"height": interface.z, "valid": interface.valid, "pitch": interface.pitch}


def wavefront_event(
    correction: str, index: int, target: Point, depth: float, nominal_z: float
) -> dict[str, Any]:
    """The scalars of an event in the stream `wavefront`."""
    place = dict(zip(("target_x", "target_y", "target_z"), target, strict=True))
    return {
        "correction": correction,
        "target": index,
        **place,
        "depth": depth,
        "nominal_z": nominal_z,
    }


def pupil_phase(optics: Optics, phase_at: Callable[[NDArray, NDArray], NDArray]) -> NDArray:
    """A phase as runs hold it: 256² across the pupil, and NaN outside it."""
    pupil = Pupil(optics, 256)
    return np.where(pupil.inside, phase_at(pupil.kx, pupil.ky), np.nan).astype(np.float32)


def read_interface(run: "Header") -> Interface:
    """The interface that a survey found."""
    event = _single_event(run, "interface")
    return Interface(event["height"], float(event["pitch"]), event["valid"])


def fingerprint(volume: IndexVolume) -> str:
    """A checksum of the indices, taken layer by layer."""
    digest = hashlib.sha256(repr(volume.n.shape).encode())
    for layer in volume.n:
        digest.update(np.ascontiguousarray(layer, "<f4").data)
    return digest.hexdigest()
