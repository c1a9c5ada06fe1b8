"""Time and memory of the store: python benchmarks/store.py

Frames are simulated shot noise at 20 photons a pixel. Times are given by the clock and as CPU time,
which holds up better on a busy computer.
"""

import importlib
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import event_model
import numpy as np
import psutil

from mbws_bluesky.store import StoreWriter, open_store, read_stream, run_status, write_hdf5

RNG = np.random.default_rng(0)
PAPER_FRAMES = 3 * 13 * 41  # three methods, 13 sub-stacks


@contextmanager
def timed(label: str, per: int = 1) -> Iterator[None]:
    clock, cpu = time.perf_counter(), time.process_time()
    yield
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    print(f"{label:48}{1e3 * clock / per:10.2f} ms{1e3 * cpu / per:10.2f} ms CPU")


def frames(size: int) -> list[dict]:
    return [{"frame": RNG.poisson(20, (size, size)).astype(np.uint16)} for _ in range(8)]


def documents(readings: list[dict], count: int, **md: object) -> Iterator[tuple[str, dict]]:
    run = event_model.compose_run(metadata=md, validate=False)
    yield "start", run.start_doc
    keys = {
        key: {"source": "", "dtype": "array" if np.ndim(v) else "number", "shape": [*np.shape(v)]}
        for key, v in readings[0].items()
    }
    stream = run.compose_descriptor("primary", keys, validate=False)
    yield "descriptor", stream.descriptor_doc
    for index in range(count):
        data = readings[index % len(readings)]
        yield "event", stream.compose_event(data, dict.fromkeys(data, 0.0), validate=False)
    yield "stop", run.compose_stop(validate=False)


def megabytes_in_use() -> float:
    return psutil.Process().memory_info().rss / 1e6


def speed(folder: Path) -> None:
    ramp = np.add.outer(np.arange(1152) ** 2, np.arange(1920) ** 2) // 1000
    small = {"steps": RNG.random(8), "mode": 3, "signal": 1.0, "phase": 0.5}
    cases = {
        "small event": ([small], 1024),
        "256² frame": (frames(256), 250),
        "512² frame": (frames(512), 60),
        "SLM pattern": ([{"pattern": ramp.astype(np.uint8)}], 12),
    }
    with StoreWriter(folder) as writer:
        for label, (readings, count) in cases.items():
            run = list(documents(readings, count, plan_name=label))
            with timed(f"write one {label}", per=count):
                for name, doc in run:
                    writer(name, doc)
    with timed("import Tiled and databroker"):
        importlib.import_module("databroker.v1")
    importlib.import_module("h5netcdf")
    with timed("first open_store in a process"):
        open_store(folder)
    with timed("later open_store"):
        db = open_store(folder)
    for label, (_, count) in cases.items():
        header = next(iter(db(plan_name=label)))
        with timed(f"check for damage, {count} × {label}"):
            run_status(header)
        with timed(f"write_hdf5, {count} × {label}"):
            write_hdf5(header, folder / "run.h5")
        with timed(f"read_stream, {count} × {label}"):
            columns = read_stream(header, "primary")
        raw = sum(column.nbytes for column in columns.values())
        print(f"    on disk: {(folder / f'{header.uid}.run').stat().st_size / raw:.0%} of raw")


def memory(folder: Path) -> None:
    count, used = 10 * PAPER_FRAMES, []
    with StoreWriter(folder) as writer:
        for name, doc in documents(frames(256), count):
            writer(name, doc)
            if name == "event" and doc["seq_num"] % PAPER_FRAMES == 0:
                used.append(megabytes_in_use())
    print(f"memory after each tenth of {count} frames of 256², MB:", *(f"{x:.1f}" for x in used))


def queries(folder: Path) -> None:
    settings = {f"option_{index}": float(index) for index in range(30)}
    with StoreWriter(folder) as writer:
        for index in range(1000):
            md = {"plan_name": f"plan_{index % 10}", "plan_args": settings}
            for name, doc in documents([{"signal": 1.0}], 2, **md):
                writer(name, doc)
    with timed("1,000 runs: open, and find 100 by plan_name"):
        db = open_store(folder)
        assert len(list(db(plan_name="plan_3"))) == 100
    with timed("1,000 runs: the same search again"):
        assert len(list(db(plan_name="plan_3"))) == 100
    with timed("1,000 runs: db[-1]"):
        assert db[-1].start["plan_name"] == "plan_9"
    with timed("1,000 runs: list them all"):
        assert len(list(db())) == 1000


if __name__ == "__main__":
    for benchmark in (speed, memory, queries):
        with tempfile.TemporaryDirectory() as scratch:
            benchmark(Path(scratch))
