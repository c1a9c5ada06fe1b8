"""A z-stack with its geometry."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import require_positive


def pitch_of(frame_matrix: NDArray) -> float:
    """µm per pixel: the side of a square with a pixel's area."""
    return float(abs(np.linalg.det(frame_matrix)) ** -0.5)


@dataclass(frozen=True, eq=False)
class Stack:
    """Frames at known depths. They are put in order of ascending z.

    Parameters
    ----------
    data
        ``[z, y, x]``, in any real type.
    z
        z of each frame, µm.
    pitch
        µm per pixel.
    frame_matrix
        Pixels (column, row) per µm (x, y), where the frame is not square to the sample: mirrored,
        rotated, sheared or with oblong pixels. Default: ``1 / pitch`` along both axes.
    """

    data: NDArray = field(repr=False)
    z: NDArray = field(repr=False)
    pitch: float
    frame_matrix: NDArray = field(default=None, repr=False)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        data, z = np.asanyarray(self.data), np.array(self.z, dtype=float)
        if data.ndim != 3 or data.size == 0 or data.dtype.kind not in "iuf":
            raise InputError(
                f"A stack is a [z, y, x] array of real numbers, not {data.dtype} {data.shape}."
            )
        if z.shape != data.shape[:1] or not np.isfinite(z).all():
            raise InputError(f"z must hold one finite position for each of {len(data)} frames.")
        if len(np.unique(z)) < len(z):
            raise InputError("Two frames have the same z: average them into one first.")
        require_positive("pitch", self.pitch)
        if (np.diff(z) < 0).any():
            order = np.argsort(z)
            data, z = data[order], z[order]
        given = self.frame_matrix
        matrix = np.eye(2) / self.pitch if given is None else np.array(given, dtype=float)
        if matrix.shape != (2, 2) or not abs(np.linalg.det(matrix)) > 0:
            raise InputError("frame_matrix must be an invertible 2 × 2 matrix, pixels per µm.")
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "z", z)
        object.__setattr__(self, "pitch", float(self.pitch))
        object.__setattr__(self, "frame_matrix", matrix)
