"""How far a sample has moved since its survey, from a few new frames at the surface."""

from dataclasses import dataclass

import numpy as np
import scipy  # its `optimize` loads on first use
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...errors import InputError
from ...optics import Calibration, centred
from .._stack import Stack
from .interface import frame_indices

#: How far from where it is expected the sample is sought, µm: sideways, and in z.
REACH, REACH_Z = 30.0, 12.0
_POINTS, _BLUR = 96, 0.6
#: Beyond noise, at most this share of the new frames' variance may differ from the survey.
_MOST_UNEXPLAINED = 0.15
# A direction counts as measured if a step along it worsens the match by this share.
_STEP, _LEAST_WORSENING = 6.0, 0.15
# What interpolating between the survey's frames may leave, as a share of their variance.
_INTERPOLATION = 0.02
_WAYS = np.array([(1, 0), (0, 1), (0.5**0.5, 0.5**0.5), (0.5**0.5, -(0.5**0.5))])


@dataclass(frozen=True)
class Match:
    """The sample's (x, y, z) shift since the survey, µm, and how well the frames then agree."""

    shift: NDArray
    #: The share of the frames' variance that the survey does not explain, beyond noise.
    unexplained: float
    #: How many lateral directions the surface has features along: none if flat, one for a tube.
    directions: int

    @property
    def holds(self) -> bool:
        return self.unexplained <= _MOST_UNEXPLAINED


def _sampled(stack: Stack, calibration: Calibration, points: NDArray, spacing: float) -> NDArray:
    """Each frame at true positions, blurred to suit their spacing; NaN where it did not look."""
    rows, columns = frame_indices(stack, *calibration.linear_position(points))
    top, left = (max(0, int(index.min()) - 8) for index in (rows, columns))
    crop = np.s_[top : max(0, int(rows.max()) + 9), left : max(0, int(columns.max()) + 9)]
    sigma, at = _BLUR * max(spacing / stack.pitch, 1.0), [rows - top, columns - left]
    if not stack.data[0][crop].size:
        return np.full((len(stack.z), *rows.shape), np.nan, np.float32)
    # A bead is caught by one frame's pixels and missed by another's, so the median takes it out.
    even = (ndimage.median_filter(frame[crop], 3) for frame in stack.data)
    blurred = (ndimage.gaussian_filter(frame, sigma, output=np.float32) for frame in even)
    return np.array([ndimage.map_coordinates(f, at, order=1, cval=np.nan) for f in blurred])


def _moved(planes: NDArray, pixels: NDArray) -> NDArray:
    """Planes moved by (rows, columns), through a small Gaussian.

    Linear interpolation would smooth the noise most at half a pixel, and draw the fit there.
    """
    for axis, distance in enumerate(pixels, start=1):
        weights = np.exp(-((np.arange(-3, 4) + distance - round(distance)) ** 2) / (2 * 0.7**2))
        planes = ndimage.correlate1d(planes, weights / weights.sum(), axis, mode="nearest")
        planes = np.roll(planes, round(distance), axis)
    return planes


def _noise_variance(stack: Stack, spacing: float) -> float:
    """What `_sampled` and `_moved` leave of the pixels' noise, which second differences show."""
    sigma = np.hypot(_BLUR, 0.7) * max(spacing / stack.pitch, 1.0)
    rough = np.diff(stack.data.astype(np.float32), 2, axis=2)
    typical = np.median(np.abs(rough), axis=(1, 2)) * 1.48
    return float(np.mean(typical**2) / 6 / (4 * np.pi * sigma**2))


class SurfaceMatcher:
    """Compares frames ``width`` µm wide about the optical axis with a survey's own.

    It works on the images, so it serves any stain and any kind of model.
    """

    def __init__(self, survey: Stack, calibration: Calibration, width: float) -> None:
        self._survey, self._calibration = survey, calibration
        self._spacing = width / _POINTS
        self._margin = int(np.ceil(REACH / self._spacing))
        self._seen_for: NDArray | None = None

    def _grid(self, margin: int = 0) -> NDArray:
        return np.array(np.meshgrid(*[centred(_POINTS + 2 * margin, self._spacing)] * 2))

    def _expect(self, shift: NDArray, calibration: Calibration) -> None:
        """Lay the survey out as it would look now, with a margin, after this lateral shift."""
        if self._seen_for is not None and np.array_equal(shift[:2], self._seen_for):
            return
        now, z = self._grid(self._margin), self._survey.z
        then = now - shift[:2, None, None]
        planes = _sampled(self._survey, self._calibration, then, self._spacing)
        self._covered = ~np.isnan(planes[0])
        if not self._covered.any():
            planes = np.zeros_like(planes)
        # The focal surface is curved, and stays put while the sample moves.
        deeper = calibration.focal_surface(now) - self._calibration.focal_surface(then)
        layer = np.interp(z[:, None, None] + deeper, z, np.arange(len(z)))
        nearest = ndimage.distance_transform_edt(~self._covered, None, False, True)
        where = [layer, *(np.broadcast_to(index, layer.shape) for index in nearest)]
        self._volume = ndimage.map_coordinates(np.nan_to_num(planes), where, order=1)
        # A few bright beads must not outweigh the surface.
        self._volume = np.minimum(self._volume, np.percentile(self._volume, 99.5))
        self._seen_for = shift[:2].copy()

    def planes(self, expected: NDArray, calibration: Calibration) -> list[float]:
        """Five piezo positions: three where the image changes most with z, and two round them."""
        self._expect(expected, calibration)
        z = self._survey.z
        change = np.abs(np.gradient(self._volume, axis=0)).mean(axis=(1, 2))
        weights = np.cumsum(np.maximum(change - 2 * np.percentile(change, 25), 1e-9) ** 2)
        low, middle, high = np.interp([0.1, 0.5, 0.9], weights / weights[-1], z) + np.diff(z)[0] / 2
        outer = np.clip([low - 4, high + 4], z[0], z[-1])
        return (np.array([outer[0], low, middle, high, outer[1]]) + expected[2]).tolist()

    def _planes_at(self, z: NDArray) -> NDArray:
        """By a windowed sinc. Linear interpolation blurs a thin sheet most between two frames, and
        the fit would slide along a tilted one to avoid that."""
        last = len(self._volume) - 1
        layers = np.interp(z, self._survey.z, np.arange(last + 1))[:, None]
        near = np.floor(layers).astype(int) + np.arange(-2, 4)
        weights = np.sinc(near - layers) * np.sinc((near - layers) / 3)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        return np.einsum("zn,znyx->zyx", weights, self._volume[near.clip(0, last)])

    def _coarse(self, frames: NDArray, z: NDArray, used: NDArray, expected_z: float) -> NDArray:
        """The best of all whole steps, by normalised correlation."""
        size = self._volume.shape[1:]
        centred_frames = np.where(used, frames - frames[:, used].mean(), 0)
        spectra, mask = (fft.rfft2(image, size).conj() for image in (centred_frames, used))
        valid, best = np.s_[: 2 * self._margin + 1, : 2 * self._margin + 1], (-np.inf, np.zeros(3))
        for dz in expected_z + np.arange(-REACH_Z, REACH_Z + 0.1, 1.0):
            seen = self._planes_at(z - dz)
            cross = fft.irfft2((fft.rfft2(seen) * spectra).sum(axis=0), size)[valid]
            total, squares = (
                fft.irfft2(fft.rfft2((seen**power).sum(axis=0)) * mask, size)[valid]
                for power in (1, 2)
            )
            score = cross / np.sqrt(np.maximum(squares - total**2 / (used.sum() * len(z)), 1e-9))
            row, column = np.unravel_index(score.argmax(), score.shape)
            if score.max() > best[0]:
                lateral = (self._margin - np.array([column, row])) * self._spacing
                best = score.max(), np.array([*lateral, dz])
        return best[1]

    def match(self, new: Stack, calibration: Calibration, expected: NDArray) -> Match:
        """Find the shift near the ``expected`` one. Along a featureless direction, that stands."""
        self._expect(expected, calibration)
        frames = _sampled(new, calibration, self._grid(), self._spacing)
        inner = np.s_[self._margin : -self._margin, self._margin : -self._margin]
        # Keep clear of the survey's edge, beyond which there is nothing to compare with.
        covered = ndimage.binary_erosion(self._covered, iterations=self._margin // 3)
        used = covered[inner] & ndimage.binary_erosion(~np.isnan(frames[0]))
        if used.mean() < 0.15:
            raise InputError(
                "Too little of the surveyed area lies under the objective to register it. Move "
                "the stage back, or survey again."
            )
        frames = np.minimum(np.nan_to_num(frames), np.percentile(frames[:, used], 99.5))
        rows, columns = np.nonzero(used)
        values = _moved(frames, np.zeros(2))[:, used].ravel().astype(float)
        # Brightness may have changed, and vignetting does not move with the sample.
        ramps = [
            np.tile(part, len(new.z)) for part in (rows * 0 + 1, rows / _POINTS, columns / _POINTS)
        ]

        def residuals(step: NDArray) -> NDArray:
            lateral = step[1::-1] / self._spacing
            seen = _moved(self._planes_at(new.z - step[2]), lateral)[:, *inner][:, used].ravel()
            basis = np.array([ramps[0], *(seen * ramp for ramp in ramps)]).T
            return values - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0]

        def refined(start: NDArray, free: NDArray) -> tuple[NDArray, float]:
            """The best step from ``start`` along the rows of ``free``, and its mean square."""
            # The offset keeps the solver's relative differences at a tenth of a micrometre.
            fit = scipy.optimize.least_squares(
                lambda p: residuals(start + (p - 100) @ free), np.full(len(free), 100.0),
                diff_step=1e-3, xtol=1e-4, max_nfev=12,
            )  # fmt: skip
            return start + (fit.x - 100) @ free, float(np.mean(fit.fun**2))

        step, misfit = refined(self._coarse(frames, new.z, used, expected[2]), np.eye(3))
        up = np.eye(3)[2:]
        aside = np.array([refined(step + _STEP * np.array([*way, 0]), up)[1] for way in _WAYS])
        worse = (aside - misfit) / (misfit + _INTERPOLATION * values.var())
        mixed = (worse[2] - worse[3]) / 2
        growths, axes = np.linalg.eigh([[worse[0], mixed], [mixed, worse[1]]])
        measured = axes.T[growths > _LEAST_WORSENING + 0.05 * growths.max()]
        if len(measured) < 2:
            start = np.array([*(measured.T @ (measured @ step[:2])), step[2]])
            free = np.vstack([np.pad(measured, [(0, 0), (0, 1)]), up])
            step, misfit = refined(refined(start, up)[0], free)
        noise = 2 * _noise_variance(new, self._spacing)
        # Frames that hold nothing but noise must not pass for a match.
        unexplained = (
            max(misfit - noise, 0) / (values.var() - noise) if values.var() > 3 * noise else 1
        )
        shift = np.array([*(expected[:2] + step[:2]), step[2]])
        return Match(shift, float(unexplained), len(measured))
