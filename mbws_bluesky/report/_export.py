"""A run as ordinary files."""

import contextlib
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..files import write_calibration, write_csv, write_ome_planes, write_slm_image
from ..optics import Interface, Layers, Model
from ..runs import (
    LOST,
    Stitcher,
    calibration_in,
    describe,
    fields,
    frame_table,
    has_substacks,
    has_volume,
    length,
    loss,
    model_source,
    read_model,
)
from ..store import StoredRun, read_stream, run_damage
from ._frames import each
from ._profile import by_depth, gains_by_depth, substack_signals

LONGEST_VECTOR = 64
# These streams hold one value each, which has a file of its own kind.
_VALUES = ("interface", "calibration", "model", "given_model")
_GAPS = (
    "In each CSV file, seq_num numbers the events that are there. A stack of raw frames has a page "
    "for each row of its stream's CSV file. In a volume, a lost frame leaves zeros."
)


def _safe(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)[:80]


def _unused(folder: Path, stem: str, suffix: str) -> Path:
    """Two of a stock plan's names may become one when they are made safe."""
    while (path := folder / f"{_safe(stem)}{suffix}").exists():
        suffix = f"_{suffix}"
    return path


def _write_map(path: Path, image: NDArray, pitch: float) -> None:
    """One plane: it has a pixel size, but no z step."""
    import tifffile

    tifffile.imwrite(path, image, imagej=True, resolution=(1 / pitch,) * 2, metadata={"unit": "um"})


def _write_volume(
    run: StoredRun, stem: Path, correction: str, target: int | None
) -> dict[str, str | float | None]:
    """One file with every channel, and its row of the index."""
    about = describe(run)
    channels = sorted(about.channels or [""], key=lambda name: name != about.channel)
    volumes = [Stitcher(run, correction, channel or None, target) for channel in channels]
    first = volumes[0]
    pitch, z = first.pitch, first.z
    step = z[1] - z[0] if len(z) > 1 else None
    shape = first.shape[0], len(channels), *first.shape[1:]
    # NaN upsets the contrast and the projections of many viewers.
    planes = (
        np.where(np.isnan(plane), 0, plane)
        for visit in range(shape[0])
        for volume in volumes
        for plane in volume.planes(visit)
    )
    if shape[:3] == (1, 1, 1) and not first.timed:
        _write_map(path := stem.with_suffix(".tif"), next(planes), pitch)
    else:
        names = channels if len(channels) > 1 else [correction]
        path, times = stem.with_suffix(".ome.tif"), first.seconds if first.timed else None
        write_ome_planes(path, planes, shape, np.float32, pitch, step, names, times=times)
    origin = {f"{axis}_um": float(getattr(first, axis)[0]) for axis in "xyz"}
    return {"file": path.name, **origin, "pitch_um": pitch, "z_step_um": step}


def _write_volumes(run: StoredRun, folder: Path, prefix: str) -> None:
    table, index = frame_table(run), []
    # Targets that lie apart would make a time lapse mostly gaps, so each gets its own file.
    timed = describe(run).kind == "time_lapse" or table["timepoint"].any()
    apart = timed and len(np.unique(table["target"])) > 1
    targets = table["target"].tolist() if apart else [None] * len(table["target"])
    for correction, target in dict.fromkeys(
        zip(table["correction"].tolist(), targets, strict=True)
    ):
        if correction == LOST:
            continue
        name = f"volume_{correction}" if has_substacks(run) else "volume"
        stem = folder / _safe(f"{name}_target_{target}" if apart else name)
        try:
            row = _write_volume(run, stem, correction, target)
        except ValueError as error:
            warnings.warn(f"Only the raw frames are exported. {error}", stacklevel=3)
            break
        index.append(row | {"file": f"{prefix}{row['file']}"})
    if index:
        write_csv(folder / "volumes.csv", {key: [row[key] for row in index] for key in index[0]})


def _scalars(run: StoredRun, stream: str) -> Iterator[tuple[str, NDArray]]:
    """A stream's scalars, and each element of its short vectors."""
    yield from read_stream(run, stream, fields(run, stream, 0)).items()
    for name in fields(run, stream, 1):
        if read_stream(run, stream, [name], [])[name].shape[1] <= LONGEST_VECTOR:
            for index, column in enumerate(read_stream(run, stream, [name])[name].T):
                yield f"{name}_{index}", column


def _write_stream(run: StoredRun, stream: str, folder: Path) -> None:
    import tifffile

    ours, rows = describe(run).ours, range(length(run, stream))
    columns = dict(_scalars(run, stream))
    if stream == "primary" and has_substacks(run):
        columns |= frame_table(run)
    # A run that is still going may have grown between two reads.
    columns = {name: column[: len(rows)] for name, column in columns.items()}
    write_csv(_unused(folder, stream, ".csv"), {k: v.tolist() for k, v in columns.items()})
    for name in [] if ours and stream.startswith(_VALUES) else fields(run, stream, 2):
        images = each(run, stream, name, rows)
        if ours and name == "slm_pattern":
            numbered = zip(columns["seq_num"], images, columns["correction"], strict=True)
            for number, pattern, correction in numbered:
                stem = _safe(f"slm_{number:0{len(str(columns['seq_num'][-1]))}}_{correction}")
                write_slm_image(folder / f"{stem}.png", pattern)
            continue
        empty = read_stream(run, stream, [name], [])[name]
        shape = len(rows), *empty.shape[1:]
        tifffile.imwrite(
            _unused(folder, f"{stream}_{name}", ".tif"),
            images,
            shape=shape,
            dtype=empty.dtype,
            photometric="minisblack",
            bigtiff=bool(np.prod(shape, dtype=float) * empty.itemsize > 2**32 - 2**27),
        )


def _faces(model: Model | None) -> dict[str, Interface]:
    if isinstance(model, Layers):
        return {f"interface_{number}": face for number, face in enumerate(model.interfaces)}
    return {"interface": model} if isinstance(model, Interface) else {}


def _write_all(run: StoredRun, folder: Path) -> None:
    source = model_source(run)
    if losses := dict.fromkeys(filter(None, (loss(run), loss(source) if source else ""))):
        name = "DAMAGED" if run_damage(run) or (source and run_damage(source)) else "INTERRUPTED"
        (folder / f"{name}.txt").write_text("\n".join([*losses, _GAPS, ""]), encoding="utf-8")
    if has_substacks(run):
        signals = substack_signals(run)
        write_csv(folder / "depth_profile.csv", by_depth(signals).reset_index().to_dict("list"))
        if not (gains := gains_by_depth(run, signals)).empty:
            write_csv(folder / "gains.csv", gains.reset_index().to_dict("list"))
        if signals["timepoint"].any():
            write_csv(folder / "time_profile.csv", signals.drop(columns="floor").to_dict("list"))
    # What a damaged run or survey has lost must not keep the rest from being written.
    lost = (ValueError,) if losses else ()
    with contextlib.suppress(*lost):
        if (calibration := calibration_in(run)) is not None:
            write_calibration(folder / "calibration.toml", calibration)
    with contextlib.suppress(*lost):
        for name, face in _faces(read_model(source) if source else None).items():
            _write_map(folder / f"{name}.tif", face.z, face.pitch)
            _write_map(folder / f"{name}_valid.tif", face.valid.astype(np.uint8) * 255, face.pitch)
    for stream in run.stream_names:
        if length(run, stream):
            _write_stream(run, stream, folder)


def export_run(run: StoredRun, folder: str | os.PathLike[str]) -> list[Path]:
    """Write a run's volumes, frames, interface, patterns, calibration and tables as files.

    Volumes are OME-TIFF with their voxel size, one for each correction, and 0 where no frame was
    taken. A run without a calibration has no voxel size, and so gives its raw frames only. A
    damaged or interrupted run gives what is intact, and a text file that says so.

    Parameters
    ----------
    run
        Any stored run, finished or not.
    folder
        Created if need be. Each name starts with the run's uid, so runs can share a folder.

    Returns
    -------
    list of pathlib.Path
        The files, sorted.

    Raises
    ------
    FileExistsError
        If the folder already has files of this run. Nothing is overwritten.
    """
    describe(run)
    folder, prefix = Path(folder), f"{_safe(run.start['uid'][:8])}_"
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Give a folder to export to.")
    folder.mkdir(parents=True, exist_ok=True)
    if taken := sorted(folder.glob(f"{prefix}*")):
        raise FileExistsError(
            f"{folder} already has files of this run, such as {taken[0].name}. "
            "Remove them, or export to another folder."
        )
    # An export that fails leaves nothing behind to be mistaken for a whole one.
    # Not tempfile's folder: on Windows its files would stay unreadable to other users.
    scratch = folder / f".export-{uuid.uuid4().hex[:8]}"
    scratch.mkdir()
    try:
        if has_volume(run):
            _write_volumes(run, scratch, prefix)
        _write_all(run, scratch)
        return [path.rename(folder / f"{prefix}{path.name}") for path in sorted(scratch.iterdir())]
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
