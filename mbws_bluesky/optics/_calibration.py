"""How sample, frame and SLM coordinates relate (the paper's supplement E)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._values import Optics

REFERENCE_PIXELS = 512


def _matrix(name: str, value: Any) -> NDArray[np.float64]:
    matrix = np.array(value, dtype=float)
    if matrix.shape != (2, 2) or not np.isfinite(matrix).all() or np.linalg.cond(matrix) > 100:
        raise ValueError(f"{name} must be an invertible 2 × 2 matrix, not {value!r}.")
    return matrix


@dataclass(frozen=True, eq=False)
class Calibration:
    """A microscope's geometry. Vectors are (x, y) or (column, row).

    Parameters
    ----------
    M
        Stage to frame: pixels per µm, for a 512-pixel frame at zoom 1.
    G
        SLM gradient to frame: pixels of that frame per (rad per SLM pixel).
    center
        The beam's centre on the SLM, (column, row).
    slm_shape
        The SLM's (rows, columns).
    wavelength
        At which G was measured, µm. Wavefronts for another are refused. None if unknown.
    residual_m, residual_g
        What the fits of M and G left unexplained, µm rms.
    system_correction
        Zernike coefficients added to every wavefront, rad rms, from Noll index 1 upwards.
    uid
        The run that measured it; empty if none did.
    """

    M: NDArray
    G: NDArray
    center: tuple[float, float]
    slm_shape: tuple[int, int] = (1152, 1920)
    _: KW_ONLY
    wavelength: float | None = None
    residual_m: float = 0.0
    residual_g: float = 0.0
    system_correction: tuple[float, ...] = ()
    uid: str = ""

    def __post_init__(self) -> None:
        column, row = (float(value) for value in self.center)
        rows, columns = (int(size) for size in self.slm_shape)
        if max(rows, columns) > 16384:
            raise ValueError(f"slm_shape {self.slm_shape} is past the limit of 16384 a side.")
        if not (0 <= column < columns and 0 <= row < rows):
            raise ValueError(
                f"center (column {column:g}, row {row:g}) lies outside an SLM of "
                f"{columns} columns and {rows} rows."
            )
        if self.wavelength is not None:
            Optics(self.wavelength)  # refuses nanometres
        correction = tuple(float(value) for value in self.system_correction)
        if not np.isfinite(correction).all():
            raise ValueError("system_correction must hold finite numbers (rad rms).")
        object.__setattr__(self, "M", _matrix("M", self.M))
        object.__setattr__(self, "G", _matrix("G", self.G))
        object.__setattr__(self, "center", (column, row))
        object.__setattr__(self, "slm_shape", (rows, columns))
        object.__setattr__(self, "system_correction", correction)

    @property
    def C(self) -> NDArray:
        """Spatial frequency to SLM: pixels from the beam's centre per rad/µm.

        A gradient g moves the image by M Cᵀ g = G g, so C = (M⁻¹ G)ᵀ.
        """
        return np.linalg.solve(self.M, self.G).T

    def frame_matrix(self, zoom: float, pixels: int) -> NDArray:
        """M for a frame of this zoom and size, pixels per µm."""
        return self.M * zoom * pixels / REFERENCE_PIXELS

    def zoom_for(self, width: float) -> float:
        """The zoom at which a frame covers ``width`` × ``width`` µm² of the sample."""
        return float(REFERENCE_PIXELS / np.sqrt(abs(np.linalg.det(self.M))) / width)

    def offset_for(self, x: float, y: float) -> tuple[float, float]:
        """The scanner offset, in zoom-1 fields, that centres the frame on (x, y) µm."""
        offset = self.M @ (x, y) / REFERENCE_PIXELS
        return float(offset[0]), float(offset[1])

    def position_of(self, offset_x: float, offset_y: float) -> tuple[float, float]:
        """The (x, y) µm on which a scanner offset centres the frame."""
        x, y = np.linalg.solve(self.M, (offset_x, offset_y)) * REFERENCE_PIXELS
        return float(x), float(y)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers; ``Calibration(**d)`` is the way back."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}
