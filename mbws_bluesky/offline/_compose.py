"""Runs that are composed from a lab's own data, without a RunEngine."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import event_model
import numpy as np

from .. import __version__
from ..analysis import Stack, reconstruct_interface
from ..optics import Calibration, Interface, Optics, Wavefront, slm_pattern
from ..runs import RUN_FORMAT, UNITS, interface_event, pupil_phase, wavefront_event
from ..store import data_key

Callback = Callable[[str, Any], Any]


def _compose(callback: Callback, md: dict, streams: Mapping[str, Iterable[dict]]) -> str:
    common = {"mbws_format": RUN_FORMAT, "mbws_version": __version__, "seed": None}
    run = event_model.compose_run(metadata={"simulated": False, **common, **md})
    callback("start", run.start_doc)
    for name, events in streams.items():
        stream = None
        for data in events:
            if stream is None:
                keys: Any = {
                    k: data_key(v, "mbws_bluesky", UNITS.get(k, "")) for k, v in data.items()
                }
                stream = run.compose_descriptor(name=name, data_keys=keys)
                callback("descriptor", stream.descriptor_doc)
            callback("event", stream.compose_event(data, dict.fromkeys(data, time.time())))
    callback("stop", run.compose_stop())
    return run.start_doc["uid"]


def record_stack(
    stack: Stack, callback: Callback, interface: Interface | None, md: dict[str, Any]
) -> str:
    full_scale = np.iinfo(stack.data.dtype).max if stack.data.dtype.kind in "iu" else np.inf
    frames = (
        {
            "image": np.asarray(image),
            "mean": float(image.mean()),
            "saturated": bool(image.max() >= full_scale),
            "piezo": float(z),
            "power": 1.0,
            "gain": 1.0,
        }
        for image, z in zip(stack.data, stack.z, strict=True)
    )
    geometry = {"frame_matrix": stack.frame_matrix.tolist(), "num_points": len(stack.z)}
    md = {"plan_name": "import_stack", **md, **geometry}
    if interface is None:
        return _compose(callback, md, {"primary": frames})
    streams = {"primary": frames, "interface": [interface_event(interface)]}
    return _compose(callback, md | {"provides": "interface"}, streams)


def import_stack(
    stack: Stack,
    callback: Callback,
    *,
    dye: Literal["above", "below"] | None = "above",
    md: Mapping[str, Any] | None = None,
) -> str:
    """Turn a stack into a run, so that callbacks and queries work on it. Returns its uid.

    Parameters
    ----------
    stack
        From `read_stack`.
    callback
        Gets the documents; usually a `StoreWriter`.
    dye
        For a survey, the bright side of the interface, which is reconstructed and stored too.
        None for any other stack.
    md
        Metadata for the run.
    """
    if dye is None:
        return record_stack(stack, callback, None, dict(md or {}))
    return record_stack(
        stack, callback, reconstruct_interface(stack, dye=dye), {**(md or {}), "dye": dye}
    )


def record_wavefronts(
    wavefronts: Sequence[Wavefront],
    callback: Callback,
    interface: Interface,
    calibration: Calibration | None,
    md: dict[str, Any],
) -> str:
    optics: Optics = wavefronts[0].optics
    md = md | {
        "plan_name": "correct",
        "model": "survey",
        "optics": dataclasses.asdict(optics),
        "targets": [list(wavefront.target) for wavefront in wavefronts],
        "calibration": calibration and calibration.to_dict(),
        "calibration_uid": (calibration and calibration.uid) or None,
    }
    events = (
        wavefront_event("model", index, w.target, w.target[2] - interface.mean_z, w.nominal_z)
        | {"phase": pupil_phase(optics, w.phase_at)}
        | ({"slm_pattern": slm_pattern(w, calibration)} if calibration else {})
        for index, w in enumerate(wavefronts)
    )
    return _compose(callback, md, {"wavefront": events})
