import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import event_model
import numpy as np


def frame(number, size=48):
    return np.random.default_rng(number).poisson(20, (size, size)).astype(np.uint16)


def describe(value, **extra):
    if isinstance(value, np.ndarray):
        key = {"dtype": "array", "shape": list(value.shape), "dtype_numpy": value.dtype.str}
    else:
        kind = {bool: "boolean", int: "integer", str: "string"}.get(type(value), "number")
        key = {"dtype": kind, "shape": []}
    return {"source": "test", **key, **extra}


class Run:
    """Composes a run's documents without a RunEngine, and remembers them."""

    def __init__(self, writer, **md):
        self._writer, self._streams, self.documents = writer, {}, []
        self._bundle = event_model.compose_run(metadata=md, validate=False)
        self.uid = self._bundle.start_doc["uid"]
        self.emit("start", self._bundle.start_doc)

    def emit(self, name, doc):
        self.documents.append((name, doc))
        self._writer(name, doc)

    def declare(self, stream, data_keys):
        self._streams[stream] = self._bundle.compose_descriptor(stream, data_keys)
        self.emit("descriptor", self._streams[stream].descriptor_doc)

    def event(self, stream="primary", /, *, seq_num=None, **data):
        if stream not in self._streams:
            keys = {key: describe(value) for key, value in data.items()}
            for key in keys.values():
                if len(key["shape"]) == 2:
                    key["dims"] = ["y", "x"]
            self.declare(stream, keys)
        compose = self._streams[stream].compose_event
        stamps = dict.fromkeys(data, 1.5)
        self.emit("event", compose(data, stamps, seq_num=seq_num, validate=False))

    def stop(self, exit_status="success"):
        self.emit("stop", self._bundle.compose_stop(exit_status))
        return self.uid


def write_frames(writer, count=3, **md):
    run = Run(writer, **md)
    for number in range(1, count + 1):
        run.event(frame=frame(number), z=number / 2)
    return run.stop()


def assert_frames(columns, count):
    assert columns["seq_num"].tolist() == list(range(1, count + 1))
    for number, stored in enumerate(columns["frame"], 1):
        np.testing.assert_array_equal(stored, frame(number), strict=True)


@contextmanager
def acquiring(location, *args):
    """Run acquire.py in another process."""
    command = [sys.executable, "-m", "tests.store.acquire", str(location), *map(str, args)]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
