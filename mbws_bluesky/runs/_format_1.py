"""Runs of format 1, which say neither what kind they are nor which keys are the plan's own."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..optics import focal_shift_ratio
from ._description import Description, Document, Kind

_SHARED = "rig simulated seed optics settings calibration calibration_uid survey_uid num_points"
_MODEL = "frame_matrix z_step model volume method targets"
# A lab's md could add any key that the plan did not write.
_KEYS: dict[Kind, str] = {
    "calibration": "provides",
    "lag": "",
    "frames": "frame_matrix center",
    "stack": "frame_matrix center source",
    "survey": "frame_matrix provides dye source",
    "substacks": f"{_MODEL} provides num_feedback",
    "tiles": f"{_MODEL} tiles",
    "wavefronts": "model method targets source dye",
}
# The md could also replace plan_name, but not plan_args.
_BY_ARGUMENT: dict[str, Kind] = {
    "displacement": "calibration",
    "num": "stack",
    "dye": "survey",
    "share": "tiles",
    "z_step": "substacks",
    "zoom": "lag",
}
_SEARCHES = {"zernikes": "zernike", "modes": "hadamard"}
_BY_NAME: dict[str, Kind] = {"correct": "wavefronts", "compare": "substacks"}


def _kind(start: Document) -> Kind:
    arguments = start.get("plan_args", {})
    if "num" in arguments and arguments["num"] > 1 and arguments["start"] == arguments["stop"]:
        return "frames"
    for name, kind in _BY_ARGUMENT.items():
        if name in arguments:
            return kind
    if start.get("provides") == "interface":
        return "survey"
    return _BY_NAME.get(start.get("plan_name", ""), "stack")


def describe_format_1(start: Document) -> Description:
    kind, arguments = _kind(start), start.get("plan_args", {})
    values = {key: start.get(key) for key in f"{_SHARED} {_KEYS[kind]}".split()}
    if "piezo" in arguments:  # hadamard_feedback, which has no model
        values = {k: v for k, v in values.items() if k not in ("model", "method", "targets")}
    if "num" in arguments and not isinstance(values["calibration"], dict):
        values["calibration"] = values["frame_matrix"] = None
    elif "settings" not in start and kind != "wavefronts":  # an imported stack
        values |= dict.fromkeys(["calibration", "optics", "center"])
    found = Description.from_values(values | {"kind": kind, "version": start.get("mbws_version")})
    return replace(
        found,
        model_stream="interface" if found.model == "interface" else None,
        plane_step=found.z_step and found.z_step * _depth_per_travel(found),
        algorithm=next((name for key, name in _SEARCHES.items() if key in arguments), None),
    )


def _depth_per_travel(run: Description) -> float:
    if not (run.model and run.optics):
        return 1.0
    return 1 / float(focal_shift_ratio(run.optics, run.optics.n_sample))


def frame_places(run: Description, piezo: NDArray, aims: dict[str, NDArray]) -> list[NDArray]:
    """Each frame's x, y and z, from the event of ``wavefront`` that it belongs to, if any."""
    if not (aims and run.z_step):
        return [*(np.full(len(piezo), at) for at in run.center or (0.0, 0.0)), piezo]
    # The step that was asked for, not the piezo's noisy reading, keeps tiles in the same planes.
    travel = np.round(2 * (piezo - aims["nominal_z"]) / run.z_step) * run.z_step / 2
    return [aims["target_x"], aims["target_y"], aims["target_z"] + travel * _depth_per_travel(run)]
