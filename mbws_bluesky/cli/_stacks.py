"""The options that say how to read a lab's own stack, and the reading."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ._options import flag, option, say

if TYPE_CHECKING:
    from ..analysis import Stack
    from ..optics import Calibration

StackFile = Annotated[
    Path,
    typer.Argument(help="TIFF, .npy, .mat, HDF5, OME-Zarr, a maker's file, or a folder of frames."),
]
Channel = Annotated[int, option("The channel to read, counted from 0.")]
Pitch = Annotated[float | None, option("µm per pixel along a row. Default: from the file.")]
Time = Annotated[int | None, option("The time point to read, from 0. Default: their mean.")]
Zoom = Annotated[
    float | None, option("The stack's zoom: the calibration then gives its scale too.")
]
ReverseZ = Annotated[
    bool, flag("--reverse-z", "Turn the stack round: its z grows towards the objective.")
]


@dataclass
class Reading:
    """The arguments of `read_stack`, as options."""

    channel: Channel = 0
    pitch: Pitch = None
    z_step: Annotated[float | None, option("µm per frame. Default: from the file.")] = None
    reverse_z: ReverseZ = False
    time: Time = None
    position: Annotated[int | None, option("The position, scene or image to read, from 0.")] = None
    variable: Annotated[str | None, option("The array to read, in .mat or HDF5.", "NAME")] = None
    axes: Annotated[str | None, option("The array's axes, of t, p, c, z, y, x: as in zcyx.")] = None


def read_oriented(
    path: Path, calibration: "Calibration | None", zoom: float | None, reading: Reading
) -> "Stack":
    """The stack, on the axes in which the calibration was measured."""
    import numpy as np

    from ..analysis import Stack, pitch_of
    from ..files import read_stack
    from ..optics import require_positive

    field = None
    if zoom is not None:
        if calibration is None or reading.pitch is not None:
            raise InputError(
                "--zoom takes the scale from --calibration: give that, and no --pitch."
            )
        require_positive("--zoom", zoom)
        field = calibration.zoom_for(1.0) / zoom
    say(f"Reading {path}...")
    stack = read_stack(path, field=field, **vars(reading))
    if calibration is None:
        return stack
    matrix = stack.frame_matrix @ calibration.M / np.sqrt(abs(np.linalg.det(calibration.M)))
    return Stack(stack.data, stack.z, pitch_of(matrix), matrix)


def describe_voxels(stack: "Stack") -> str:
    import numpy as np

    from ..files import describe_steps

    width, height = np.linalg.norm(np.linalg.inv(stack.frame_matrix), axis=0)
    slices, rows, columns = stack.data.shape
    return (
        f"Voxel size: {width:.4g} × {height:.4g} × {describe_steps(stack.z)} µm (x, y, z); "
        f"{slices} slices of {columns} × {rows} pixels, from z = {stack.z[0]:g} to {stack.z[-1]:g}."
    )
