"""Runs with known contents, composed without a microscope."""

import dataclasses

import event_model
import numpy as np

from mbws_bluesky.optics import Optics
from mbws_bluesky.store._run_files.data_key import data_key

BACKGROUND = 50


def record(writer, md, streams, status="success", reason=""):
    """Store a run; a status of None leaves it open."""
    run = event_model.compose_run(metadata=md)
    writer("start", run.start_doc)
    for name, events in streams.items():
        keys = {key: data_key(value, "test", "") for key, value in events[0].items()}
        stream = run.compose_descriptor(name=name, data_keys=keys)
        writer("descriptor", stream.descriptor_doc)
        for data in events:
            writer("event", stream.compose_event(data, dict.fromkeys(data, 0.0)))
    if status:
        writer("stop", run.compose_stop(status, reason))
    return writer.db[run.start_doc["uid"]]


def frame(image, piezo, power=10.0, gain=1.0, saturated=False, **labels):
    return dict(image=image, piezo=piezo, power=power, gain=gain, saturated=saturated, **labels)


def substacks(writer, parts, matrix=((5.0, 0.0), (0.0, 5.0)), **md):
    """Parts are (depth, correction, counts, power, gain).

    Each has five frames of 64², and in the fourth a 12² square about column 47.5 and row 15.5.
    """
    wavefronts, frames, targets = [], [], {}
    for index, (depth, correction, counts, power, gain) in enumerate(parts):
        place = dict.fromkeys(["target_z", "depth", "nominal_z"], float(depth))
        wavefronts.append(
            {"correction": correction, "target": targets.setdefault(depth, len(targets))}
            | {"target_x": 0.0, "target_y": 0.0, **place}
            | {"phase": np.zeros((8, 8), "f4"), "slm_pattern": np.full((6, 9), index, "u1")}
        )
        images = np.full((5, 64, 64), BACKGROUND, np.uint16 if BACKGROUND >= 0 else np.int16)
        images[3, 10:22, 42:54] = counts
        for step, image in enumerate(images):
            frames.append(frame(image, depth + (step - 2) * 0.5, power, gain, substack=index))
    start = {
        "plan_name": "compare",
        "mbws_format": 1,
        "optics": dataclasses.asdict(Optics()),
        "settings": {"power": 10.0, "gain": 1.0},
        "frame_matrix": np.asarray(matrix).tolist(),
        "z_step": 0.5,
    }
    return record(writer, start | md, {"wavefront": wavefronts, "primary": frames})
