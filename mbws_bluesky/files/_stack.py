"""Stacks and frames, from whichever kind of file holds them."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._axes import Choice
from ._formats.arrays import open_npy, open_picture
from ._formats.folders import files_in, open_series
from ._formats.ome_set import describe_ome, open_companion
from ._formats.scanimage import describe_scanimage, is_scanimage
from ._formats.series import describe_series
from ._formats.tiff import tiff_file
from ._formats.variables import open_variable
from ._formats.vendors import open_czi, open_lif, open_nd2, open_oif, open_oir
from ._formats.zarr import MARKERS, open_zarr
from ._geometry import Given, Voxels
from ._images import TIFF_SUFFIXES, Recording, check_size, native, needing_memory
from ._text import PathLike

if TYPE_CHECKING:
    from ..analysis import Stack


def _open_tiff(path: Path, choice: Choice) -> Recording:
    with tiff_file(path) as tiff:
        if is_scanimage(tiff):
            return describe_scanimage(path, tiff, choice)
        # Micro-Manager's own index is more to be trusted than the OME description beside it.
        if tiff.is_ome and not tiff.is_mmstack:
            return describe_ome(path, tiff, choice)
        return describe_series(path, tiff, choice)


_Reader = Callable[[Path, Choice], Recording]
# A folder's frames are of these kinds; other files beside them are notes or results.
_FRAME_READERS: dict[str, _Reader] = {
    **dict.fromkeys((*TIFF_SUFFIXES, ".lsm"), _open_tiff),
    **dict.fromkeys((".png", ".bmp"), open_picture),
    ".npy": open_npy,
}
_READERS: dict[str, _Reader] = {
    **_FRAME_READERS,
    **dict.fromkeys((".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc"), open_variable),
    **dict.fromkeys((".oif", ".oib"), open_oif),
    ".ome": open_companion,
    ".nd2": open_nd2,
    ".czi": open_czi,
    ".lif": open_lif,
    ".oir": open_oir,
}


def _open_file(path: Path, choice: Choice) -> Recording:
    reader = _READERS.get(".ome" if path.name.endswith(".ome.xml") else path.suffix.lower())
    if path.name in MARKERS:
        path = path.parent
    if path.is_dir():
        reader = open_zarr
    if reader is None:
        raise InputError(
            f"{path} is not TIFF, PNG, BMP, .npy, .mat, HDF5, OME-Zarr, .nd2, .czi, .lif, .oib, "
            ".oif or .oir. Save it as one of these."
        )
    if choice.variable is not None and reader is not open_variable:
        raise InputError(f"{path} has no variables, as .mat and HDF5 have. Leave variable out.")
    return reader(path, choice)


def _open(path: PathLike, choice: Choice) -> Recording:
    found = Path(path)
    if not found.exists():
        raise FileNotFoundError(f"{found} does not exist.")
    if not found.is_dir() or any((found / marker).exists() for marker in MARKERS):
        recording = _open_file(found, choice)
    else:
        kinds = ([".ome"], _FRAME_READERS, _READERS)  # a companion file describes the rest
        files = next(filter(None, (files_in(found, suffixes) for suffixes in kinds)), None)
        if files is None:
            raise InputError(f"{found} holds no TIFF, PNG, BMP, .npy or other image files.")
        recording = open_series(found, files, lambda file: _open_file(file, choice))
    check_size(found, recording.shape, recording.dtype)
    return recording


def read_frames(
    path: PathLike,
    channel: int = 0,
    *,
    time: int | None = None,
    position: int | None = None,
    variable: str | None = None,
    axes: str | None = None,
) -> NDArray:
    """Read frames as they were saved, without geometry, averaging or correction.

    It takes one picture, or whatever `read_stack` does, with the same options.

    Returns
    -------
    ndarray
        ``[n, y, x]``, also for a single image; time after time, unless one is chosen.
    """
    with needing_memory(path):
        return native(_open(path, Choice(channel, time, position, variable, axes)).load())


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
    path: PathLike,
    channel: int = 0,
    pitch: float | None = None,
    z_step: float | None = None,
    *,
    field: float | None = None,
    reverse_z: bool = False,
    time: int | None = None,
    position: int | None = None,
    variable: str | None = None,
    axes: str | None = None,
) -> "Stack":
    """Read a z-stack with its geometry.

    Parameters
    ----------
    path
        A TIFF, ``.npy``, ``.mat`` or HDF5 file, or a folder of numbered frames; with the extra
        ``formats``, also OME-Zarr or a Nikon, Zeiss, Leica or Olympus file. Of a recording that
        spans files, name any one.
    channel
        Which of the saved channels, from 0.
    pitch
        µm per pixel along a row, in place of the file's. Oblong pixels keep their shape.
    z_step
        µm from one slice to the next, in place of the file's. The file's direction stays, unless
        the step is negative: that says that the frames run towards the objective.
    field
        Or, in place of ``pitch``: µm along the frame's longer side.
    reverse_z
        Turn the stack round, if its z grows towards the objective.
    time
        Which time point or volume, from 0. By default all are averaged.
    position
        Which stage position, scene or image, from 0. Required if there are several.
    variable
        Which array of a ``.mat`` or HDF5 file. Required if several could be the stack.
    axes
        What the array's axes are, as in ``"zcyx"``, of t, p (position), c, z, y and x. Where
        the file does not say, they are ``"zyx"``, or ``"yxz"`` in a ``.mat`` file.

    Returns
    -------
    Stack
        One averaged frame for each z, ascending. z is the file's own where it has positions;
        otherwise the frame nearest the objective lies at 0.

    Raises
    ------
    InputError
        If a voxel size is neither stated nor given, a choice is left open, or the file is a
        time series, is truncated, has over 8 GiB of pixels to read, or does not fit in memory.
    ImportError
        If the file needs the extra ``formats``.

    Warns
    -----
    UserWarning
        If the file contradicts itself or an option, its sizes look like placeholders, pixels
        are saturated, frames were left out or times averaged, or an offset between odd and even
        rows was found and removed.
    """
    given = Given(pitch, z_step, field, reverse_z)
    with needing_memory(path):
        return _stack(path, _open(path, Choice(channel, time, position, variable, axes)), given)


def _stack(path: PathLike, recording: Recording, given: Given) -> "Stack":
    if recording.refusal:
        raise InputError(f"{path} {recording.refusal}")
    slices = np.arange(recording.shape[0]) if recording.slices is None else recording.slices
    depth = int(slices.max()) + 1
    if depth < 2:
        raise InputError(
            f"{path} holds one frame, not a z-stack. For numbered frames, name their folder."
        )
    voxels = Voxels(str(path), recording.statements, (depth, *recording.shape[1:]), given)

    # These bring SciPy along, which reading a rig file should not wait for.
    from ..analysis import Stack, remove_row_shift
    from ._quality import clear_row_shift, saturated_share

    frames, remarks = native(recording.load()), [*recording.remarks, *voxels.remarks]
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
    for remark in remarks:
        warnings.warn(f"{path} {remark}", UserWarning, stacklevel=3)
    dx, dy = voxels.pixel
    return Stack(data, voxels.z, dx if dx == dy else math.sqrt(dx * dy), np.diag([1 / dx, 1 / dy]))
