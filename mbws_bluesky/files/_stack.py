"""Stacks and frames, from whichever kind of file holds them."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ._images import (
    TIFF_SUFFIXES,
    Recording,
    check_size,
    existing,
    images_in,
    in_number_order,
    native,
    open_npy,
    open_picture,
)
from ._scanimage import describe_scanimage, is_scanimage
from ._text import PathLike
from ._tiff import describe_tiff, tiff_file

if TYPE_CHECKING:
    from ..analysis import Stack


def _open_file(path: Path, channel: int) -> Recording:
    if path.suffix.lower() == ".npy":
        return open_npy(path, channel)
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return open_picture(path, channel)
    with tiff_file(path) as tiff:
        return (describe_scanimage if is_scanimage(tiff) else describe_tiff)(path, tiff, channel)


def _open_folder(folder: Path, channel: int) -> Recording:
    files = images_in(folder)
    first = _open_file(files[0], channel)
    if {file.resolve() for file in files} <= {file.resolve() for file in first.files}:
        return first  # one recording that spans the files
    files = in_number_order(files)
    check_size(folder, (len(files), *first.shape), first.dtype)
    parts = [_open_file(file, channel) for file in files]
    for file, part in zip(files, parts, strict=True):
        if len(part.files) > 1:
            raise ValueError(f"{folder} holds several recordings. Name a file of the one you need.")
        if (part.shape[1:], part.dtype) != (first.shape[1:], first.dtype):
            raise ValueError(
                f"{file} holds {part.dtype} {part.shape[1:]}, unlike the {first.dtype} "
                f"{first.shape[1:]} of {first.files[0].name}. Keep one series in the folder."
            )
    shape = (sum(part.shape[0] for part in parts), first.shape[1], first.shape[2])
    several = "holds files of several frames each. Name the file with the stack."
    return Recording(
        tuple(files),
        shape,
        first.dtype,
        lambda: np.concatenate([part.load() for part in parts]),
        pixel=first.pixel if all(part.pixel == first.pixel for part in parts) else None,
        offset=first.offset,
        refusal=several if shape[0] > len(files) else "",
    )


def _open(path: PathLike, channel: int) -> Recording:
    found = existing(path)
    recording = (_open_folder if found.is_dir() else _open_file)(found, channel)
    check_size(found, recording.shape, recording.dtype)
    return recording


def read_frames(path: PathLike, channel: int = 0) -> NDArray:
    """Read frames as they were saved, without geometry, averaging or correction.

    Parameters
    ----------
    path
        A TIFF, PNG, BMP or ``.npy`` file, or a folder of numbered ones.
    channel
        Which of the saved channels or colours, from 0.

    Returns
    -------
    ndarray
        ``[n, y, x]``, also for a single image.
    """
    return native(_open(path, channel).load())


def _voxels(
    path: PathLike, recording: Recording, depth: int, pitch: float | None, z_step: float | None
) -> tuple[tuple[float, float], NDArray]:
    """The pixel's size along x and y and each slice's z: the caller's word, else the file's."""
    pixel = recording.pixel if pitch is None else (pitch, pitch)
    if pixel and not all(0 < size < math.inf for size in pixel):
        pixel = None
    step, z = (recording.z_step, recording.z) if z_step is None else (z_step, None)
    if z is None and step and math.isfinite(step):
        z = np.arange(depth) * float(step)
        z += (0 if recording.z is None else recording.z.min()) - z.min()
    if pixel is None or z is None:
        lacks = [
            *([("pixel size", "pitch (µm per pixel)")] if pixel is None else []),
            *([("z step", "z_step (µm per slice)")] if z is None else []),
        ]
        sizes, options = (" and ".join(words) for words in zip(*lacks, strict=True))
        raise ValueError(f"{path} does not state its {sizes}. Give {options}.")
    return pixel, z


def _average(frames: NDArray, slices: NDArray, depth: int) -> NDArray:
    """One frame for each slice; in the file's own type if there is nothing to average."""
    members = [np.flatnonzero(slices == i) for i in range(depth)]
    if all(len(found) == 1 for found in members):
        order = np.concatenate(members)
        return frames if np.array_equal(order, np.arange(len(frames))) else frames[order]
    mean = np.empty((depth, *frames.shape[1:]), np.result_type(frames.dtype, np.float32))
    for frame, found in zip(mean, members, strict=True):
        frame[:] = frames[found].mean(axis=0, dtype=float)
    return mean


def read_stack(
    path: PathLike, channel: int = 0, pitch: float | None = None, z_step: float | None = None
) -> "Stack":
    """Read a z-stack with its geometry.

    Parameters
    ----------
    path
        A ScanImage, ImageJ, OME or plain TIFF file, a ``.npy`` file ``[z, y, x]``, or a folder of
        numbered frames. Of a recording that spans files, name any one.
    channel
        Which of the saved channels, from 0.
    pitch
        µm per pixel, in place of the file's.
    z_step
        µm from one slice to the next, in place of the file's; negative if the frames run towards
        the objective.

    Returns
    -------
    Stack
        One averaged frame for each z, ascending. z is the file's own where it has positions;
        otherwise the frame nearest the objective lies at 0.

    Raises
    ------
    ValueError
        If a voxel size is neither stated nor given, or the file is a time series, is truncated,
        or holds over 8 GiB of pixels.

    Warns
    -----
    UserWarning
        If pixels are saturated, frames were left out, or an offset between odd and even rows was
        found and removed.
    """
    # These bring SciPy along, which reading a rig file should not wait for.
    from ..analysis import Stack, remove_row_shift
    from ..optics import require_positive
    from ._quality import clear_row_shift, saturated_share

    if pitch is not None:
        require_positive("pitch", pitch)
    if z_step is not None and not 0 < abs(z_step) < math.inf:
        raise ValueError(f"z_step must be a finite number of µm other than 0, not {z_step}.")
    recording = _open(path, channel)
    if recording.refusal:
        raise ValueError(f"{path} {recording.refusal}")
    slices = np.arange(recording.shape[0]) if recording.slices is None else recording.slices
    depth = int(slices.max()) + 1
    if depth < 2:
        raise ValueError(
            f"{path} holds one frame, not a z-stack. For numbered frames, name their folder."
        )
    (dx, dy), z = _voxels(path, recording, depth, pitch, z_step)

    frames, remarks = native(recording.load()), [recording.remark]
    if slices.min() < 0:
        frames, slices = frames[slices >= 0], slices[slices >= 0]
    # Before averaging, which hides it.
    if share := saturated_share(frames, recording.offset):
        remarks.append(
            f"has {100 * share:.3g}% of its pixels saturated, which shifts a fitted interface. "
            "Lower the power or the gain."
        )
    data = _average(frames, slices, depth)
    if shift := clear_row_shift(data):
        data = remove_row_shift(data, shift)
        remarks.append(
            f"has its odd rows offset by {shift:+.2f} pixels, as scanner lag does in a "
            "bidirectional scan. The offset was removed."
        )
    for remark in filter(None, remarks):
        warnings.warn(f"{path} {remark}", UserWarning, stacklevel=2)
    return Stack(data, z, dx if dx == dy else math.sqrt(dx * dy), np.diag([1 / dx, 1 / dy]))
