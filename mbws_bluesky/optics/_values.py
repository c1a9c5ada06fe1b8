"""What a solver is given: the objective's optics and a model of the sample."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float, float]


def require_positive(name: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def centred(size: int, pitch: float) -> NDArray[np.float64]:
    """Coordinates of an axis whose centre lies on the optical axis."""
    return (np.arange(size, dtype=float) - (size - 1) / 2) * pitch


@dataclass(frozen=True)
class Optics:
    """The vacuum wavelength (µm), the objective's NA and the two refractive indices."""

    wavelength: float = 0.804
    numerical_aperture: float = 0.8
    n_immersion: float = 1.33
    n_sample: float = 1.41

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require_positive(name, value)
        if not 0.1 <= self.wavelength <= 20:
            raise ValueError(f"wavelength is {self.wavelength:g}; give it in µm (804 nm is 0.804).")
        if self.numerical_aperture > 0.9 * min(self.n_immersion, self.n_sample):
            raise ValueError(
                f"numerical_aperture {self.numerical_aperture:g} is too high: the solvers need "
                "it to be at most 0.9 times the lower of n_immersion and n_sample."
            )

    @property
    def k0(self) -> float:
        """Vacuum wavenumber, rad/µm."""
        return 2 * math.pi / self.wavelength

    @property
    def k_max(self) -> float:
        """Radius of the pupil, rad/µm."""
        return self.k0 * self.numerical_aperture


@dataclass(frozen=True, eq=False)
class Interface:
    """The sample's surface: immersion medium lies at smaller z, sample at larger z.

    Parameters
    ----------
    z
        Depth of the surface, ``[y, x]``, µm. The array's centre is on the optical axis.
    pitch
        µm per pixel.
    valid
        True where ``z`` was measured, False where it was filled in. Default: all True.
    """

    z: NDArray = field(repr=False)
    pitch: float
    valid: NDArray = field(default=None, repr=False)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        z = np.array(self.z, dtype=np.float32, order="C")
        if z.ndim != 2 or min(z.shape) < 2:
            raise ValueError(f"An interface is a [y, x] map of at least 2 × 2, not {z.shape}.")
        if not np.isfinite(z).all():
            raise ValueError("The interface holds NaN or infinity: fill the gaps, and mark them "
                             "False in `valid`.")  # fmt: skip
        require_positive("pitch", self.pitch)
        valid = np.ones(z.shape, bool) if self.valid is None else np.array(self.valid, bool)
        if valid.shape != z.shape or not valid.any():
            raise ValueError(f"`valid` must have the shape of z, {z.shape}, and be True somewhere.")
        object.__setattr__(self, "z", z)
        object.__setattr__(self, "pitch", float(self.pitch))
        object.__setattr__(self, "valid", valid)

    @cached_property
    def mean_z(self) -> float:
        """Mean z of the measured surface, µm: the zero of 'depth'."""
        return float(self.z[self.valid].mean(dtype=float))

    def index_volume(self, optics: Optics | None = None, z_step: float = 1.0) -> "IndexVolume":
        """The refractive index round the surface; a cut voxel holds the media's weighted mean."""
        optics = optics or Optics()
        require_positive("z_step", z_step)
        top = math.floor(self.z.min() / z_step) * z_step
        layers = max(1, math.ceil((self.z.max() - top) / z_step))
        bottoms = (top + z_step * np.arange(1, layers + 1)).astype(np.float32)
        share = np.clip((bottoms[:, None, None] - self.z) / z_step, 0, 1)
        n = optics.n_immersion + (optics.n_sample - optics.n_immersion) * share
        return IndexVolume(n, self.pitch, z_step, top)


@dataclass(frozen=True, eq=False)
class IndexVolume:
    """A refractive-index model from any source, such as OCT or diffraction tomography.

    Immersion medium lies above the volume and ``Optics.n_sample`` below it.

    Parameters
    ----------
    n
        Real refractive index, ``[z, y, x]``, centred on the optical axis. It is never copied
        whole, so a memory-mapped array may be larger than the memory.
    pitch, z_step
        Lateral and axial voxel size, µm.
    top
        z of the first layer's upper face, µm. Depths count from here.
    """

    n: NDArray = field(repr=False)
    pitch: float
    z_step: float
    top: float = 0.0

    def __post_init__(self) -> None:
        n = np.asanyarray(self.n)
        if n.ndim != 3 or n.shape[0] < 1 or min(n.shape[1:]) < 2 or n.dtype.kind != "f":
            raise ValueError(
                f"An index volume is a [z, y, x] array of floats, not {n.dtype} {n.shape}."
            )
        require_positive("pitch", self.pitch)
        require_positive("z_step", self.z_step)
        if not math.isfinite(self.top):
            raise ValueError(f"top must be a number of µm, not {self.top!r}.")
        object.__setattr__(self, "n", n)


Model = Interface | IndexVolume
