"""A solver's result."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ._compute import Real, bilinear, f32, inline, kernel, turns_of, wrapped
from ._pupil import Pupil, axial, phasor
from ._values import Optics, Point, describe

# The most samples across a wavefront, which is more than an SLM has.
LARGEST_PUPIL = 2048
# The share of the pupil whose phase may be too steep for them. It costs 4% of the signal.
TOLERATED_STEEP = 0.01


@inline
def turns_between_samples(turns: NDArray, row: Real, column: Real) -> float:
    """Bilinear interpolation of a wrapped phase, the short way round."""
    i, j = np.uint32(row), np.uint32(column)
    down, right = f32(row - f32(i)), f32(column - f32(j))
    upper = turns[i, j] + right * wrapped(turns[i, j + 1] - turns[i, j])
    lower = turns[i + 1, j] + right * wrapped(turns[i + 1, j + 1] - turns[i + 1, j])
    return upper + down * wrapped(lower - upper)


@kernel
def _sample(
    turns: NDArray, amplitude: NDArray, rows: NDArray, columns: NDArray, out: NDArray
) -> None:
    last = turns.shape[0] - 1
    for n in range(rows.size):
        if 0 <= rows[n] < last and 0 <= columns[n] < last:
            out[0, n] = wrapped(turns_between_samples(turns, rows[n], columns[n])) * 2 * np.pi
            out[1, n] = bilinear(amplitude, rows[n], columns[n])


@dataclass(frozen=True, eq=False, repr=False)
class Wavefront:
    """The pupil phase that focuses on a target, with the galvos at its (x, y).

    Attributes
    ----------
    target
        (x, y, z), µm.
    nominal_z
        Where the piezo must be, µm.
    optics
        What it was computed for.
    method
        The solver that computed it.
    """

    target: Point
    nominal_z: float
    optics: Optics
    # A square [ky, kx] grid with k = 0 at index size // 2; the phase is in turns.
    _turns: NDArray
    _amplitude: NDArray
    _k_step: float
    method: str = ""

    def __repr__(self) -> str:
        return (
            f"<Wavefront for {describe(self.target)} µm, piezo at {self.nominal_z:.2f} µm, "
            f"NA {self.optics.numerical_aperture:g}, {self.optics.wavelength * 1e3:.0f} nm"
            f"{self.method and ', by ' + self.method}>"
        )

    def _at(self, kx: ArrayLike, ky: ArrayLike) -> NDArray:
        kx, ky = np.broadcast_arrays(np.asarray(kx, float), np.asarray(ky, float))
        rows, columns = (np.ravel(k / self._k_step + len(self._turns) // 2) for k in (ky, kx))
        out = np.zeros((2, rows.size))
        _sample(self._turns, self._amplitude, np.nan_to_num(rows), np.nan_to_num(columns), out)
        return out.reshape(2, *kx.shape)

    def phase_at(self, kx: ArrayLike, ky: ArrayLike) -> NDArray:
        """φ in [−π, π] for arrays of k (rad/µm). It has meaning inside the pupil only."""
        return self._at(kx, ky)[0]

    def transmission_at(
        self, kx: ArrayLike, ky: ArrayLike, piezo: float | None = None
    ) -> NDArray[np.complex64]:
        """t(k): the field that plane wave k makes at the target, in the model.

        The piezo is at ``piezo`` µm, or else at ``nominal_z``.
        """
        phase, amplitude = self._at(kx, ky)
        if piezo is not None:
            kz = axial(np.square(kx) + np.square(ky), self.optics.k0 * self.optics.n_immersion)
            phase = phase + kz * (piezo - self.nominal_z)
        return amplitude.astype(np.float32) * phasor(-phase)


@kernel
def _polar(pairs: NDArray, turns: NDArray, amplitude: NDArray) -> None:
    for n in range(turns.size):
        real, imag = pairs[2 * n], pairs[2 * n + 1]
        turns[n], amplitude[n] = -turns_of(real, imag), np.sqrt(real * real + imag * imag)


def conjugate(
    transmission: NDArray,
    k_step: float,
    target: Point,
    nominal_z: float,
    optics: Optics,
    method: str = "",
) -> Wavefront:
    """The wavefront that undoes a grid of t(k)."""
    turns, amplitude = np.empty(transmission.shape, f32), np.empty(transmission.shape, f32)
    pairs = np.ascontiguousarray(transmission, np.complex64).view(f32)
    _polar(pairs.ravel(), turns.ravel(), amplitude.ravel())
    return Wavefront(target, nominal_z, optics, turns, amplitude, k_step, method)


def warn_if_too_steep(share: float, target: Point) -> None:
    if share > TOLERATED_STEEP:
        warnings.warn(
            f"In {share:.0%} of the pupil, the phase for target {describe(target)} is too steep "
            "for an SLM, so that light is not corrected. Use a lower NA at this depth.",
            stacklevel=2,
        )


def require_order(order: int) -> None:
    if order not in range(1, 6):
        raise InputError(f"order is the photons per excitation, from 1 to 5, not {order!r}.")


def signal_share(wavefront: Wavefront, truth: Wavefront, order: int = 2) -> float:
    """The signal that ``wavefront`` gives at the target, over the best possible.

    That is (|Σ t·exp(iφ)| / Σ|t|)^(2·order) over the pupil, with φ from ``wavefront`` and t from
    ``truth``. ``order`` is 2 for two-photon excitation and 3 for three-photon.
    """
    require_order(order)
    kx, ky = Pupil(truth.optics, 384).k_inside
    t = truth.transmission_at(kx, ky, wavefront.nominal_z)
    field = abs(np.sum(t * phasor(wavefront.phase_at(kx, ky)))) / np.abs(t).sum()
    return float(field ** (2 * order))
