"""Where each column of a stack first meets the stain, whatever lies deeper."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._stack import Stack

Feature = Literal["rise", "fall", "peak"]

#: Anything more blurred than this is a fading, not a face: µm, as a Gaussian's σ.
WIDEST_EDGE = 5.0
_BAND_VOXELS = 2**20


class Edges(NamedTuple):
    """Per column. ``z`` is NaN where there is no clean edge."""

    z: NDArray
    strength: NDArray
    #: The share of the 8 µm past the edge that looks like the outside again.
    holes: NDArray
    #: Whether the bright side is clipped at the stack's largest value.
    at_ceiling: NDArray


def _across(data: NDArray, rows: NDArray, sigma: float) -> NDArray:
    """These rows of every frame, smoothed within the frame, as ``[z, row, column]``."""
    offsets = np.arange(-round(2.5 * sigma), round(2.5 * sigma) + 1)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2).astype(np.float32)
    smooth = np.zeros((len(data), len(rows), data.shape[2]), np.float32)
    for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
        smooth += weight * data[:, np.clip(rows + offset, 0, data.shape[1] - 1)]
    return ndimage.gaussian_filter1d(smooth, sigma, axis=2, mode="nearest", truncate=2.5)


def _along(z: NDArray, even: NDArray, sigma: float) -> NDArray:
    """The matrix that takes a column's frames to a smooth profile at ``even`` steps."""
    resample = np.array([np.interp(even, z, frame) for frame in np.eye(len(z))]).T
    return ndimage.gaussian_filter1d(resample, sigma, axis=0, mode="nearest")


def _at(profiles: NDArray, index: NDArray) -> NDArray:
    """Each column's value at its own fractional index."""
    index = np.clip(index, 0, len(profiles) - 1.001)
    low, columns = index.astype(int), np.arange(profiles.shape[1])
    before, after = profiles[low, columns], profiles[low + 1, columns]
    return before + (index - low) * (after - before)


def _first_peak(
    response: NDArray, floor: float, faintest: float
) -> tuple[NDArray, NDArray, NDArray]:
    """The index, height and σ of the first peak that stands out. Its height is 0 if none does."""
    middle = response[1:-1]
    stands = middle > np.maximum(floor, faintest * middle.max(axis=0))
    stands &= (middle >= response[:-2]) & (middle > response[2:])
    index, columns = stands.argmax(axis=0), np.arange(response.shape[1])
    before, top, after = (response[index + shift, columns].astype(float) for shift in range(3))
    found = stands[index, columns]
    # A parabola through the logarithms is exact for a Gaussian.
    up, down = (
        -np.log(np.clip(side / np.where(found, top, 1), 0.02, 0.9999)) for side in (before, after)
    )
    return index + 1 + (up - down) / (up + down) / 2, top * found, (up + down) ** -0.5


def _band_edges(
    profiles: NDArray, along: NDArray, step: float, feature: Feature, faintest: float
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """For each of ``[z, column]``: index (or NaN), strength, holes, and the stain's index."""
    if feature == "peak":
        detector = -ndimage.correlate1d(along, [1, -2, 1], axis=0, mode="nearest")
    else:
        detector = np.diff(along, axis=0)
    # The first frames hold nothing but noise in most columns. A shutter may darken the very first.
    noise = np.percentile(np.abs(profiles[2] - profiles[1]), 68) / 2**0.5
    floor = 4.5 * noise * np.linalg.norm(detector[len(detector) // 2])
    profiles = profiles - profiles[1]
    level = along.astype(np.float32) @ profiles
    index, strength, width = _first_peak(detector.astype(np.float32) @ profiles, floor, faintest)

    if feature == "peak":
        reach, stain = 4.5 * width, index
        top = _at(level, index)
        above, below = (top - _at(level, index + side * reach) for side in (-1, 1))
        clean = np.minimum(above, below) > 0.65 * np.maximum(above, below)
        holes = np.zeros(len(index))
    else:
        # No edge is sharper than the filter, though the flank of a sheet seems so.
        width = np.maximum(width, 0.55 / along[len(along) // 2].max())
        index, reach = index + 0.5, 2 * width
        stain = index + (2.5 if feature == "rise" else -2.5) * width
        outer, before, after, inner = (
            _at(level, index + widths * width) for widths in (-4, -1.5, 1.5, 4)
        )
        # The flank of a sheet, of a bead or of a sliver of a cell is not where its face is.
        rise = after - before
        clean = (after - inner < 0.4 * rise) & (np.abs(outer - before) < 0.4 * rise)
        clean &= before > -0.6 * rise  # or this is the far side of something
        past = index + 2 * width + np.linspace(1, 8, 6)[:, None] / step
        lost = (after - np.array([_at(level, depth) for depth in past])) / np.maximum(rise, 1e-30)
        # What outshines the dye is a bead, and its dim rim is no hole.
        holes = np.mean(lost > 0.55, axis=0) - 2 * np.mean(lost > 1.5, axis=0)
    clean &= (strength > 0) & (width * step < WIDEST_EDGE)
    clean &= (index > reach) & (index < len(level) - 1 - reach)
    return np.where(clean, index, np.nan), strength, holes, stain


def is_noisy(stack: Stack) -> bool:
    """Without noise, a level stain sits at the stack's largest value without being clipped."""
    lines = stack.data[:, :: max(1, stack.data.shape[1] // 16)]
    middle, before, after = lines[..., 1:-1], lines[..., :-2], lines[..., 2:]
    between = (middle > lines.min()) & (middle < lines.max())
    return bool(np.sum(between & (middle > before) & (middle > after)) > 0.05 * between.sum())


def find_edges(
    stack: Stack,
    feature: Feature,
    *,
    blur: float = 1.0,
    upwards: bool = False,
    rows: NDArray | None = None,
    faintest: float = 0.1,
) -> Edges:
    """The first rise, fall or peak of brightness down each column, or up it.

    ``blur`` scales the smoothing, which a dim stack needs more of. Edges under ``faintest`` of
    their column's strongest are passed over.
    """
    data, z = (stack.data[::-1], -stack.z[::-1]) if upwards else (stack.data, stack.z)
    count = min(round(np.ptp(z) / np.median(np.diff(z))) + 1, 4 * len(z))
    even, step = np.linspace(z[0], z[-1], count, retstep=True)
    along = _along(z, even, blur * max(0.6 / step, 0.5))
    sigma = blur * max(0.7 / stack.pitch, 0.5)
    rows = np.arange(data.shape[1]) if rows is None else rows
    bands = np.array_split(rows, min(len(rows), 1 + len(rows) * data[:, 0].size // _BAND_VOXELS))
    ceiling = max(data[:, band].max() for band in bands) if is_noisy(stack) else np.nan
    found = []
    for band in bands:
        profiles = _across(data, band, sigma).reshape(len(z), -1)
        index, strength, holes, stain = _band_edges(
            -profiles if feature == "fall" else profiles, along, step, feature, faintest
        )
        frame = np.rint(np.interp(z[0] + stain * step, z, np.arange(len(z)))).astype(int)
        raw = np.take_along_axis(data[:, band].reshape(len(z), -1), frame[None], 0)[0]
        depth = (z[0] + index * step) * (-1 if upwards else 1)
        found.append(np.array([depth, strength, holes, raw == ceiling], np.float32))
    return Edges(*np.concatenate(found, axis=1).reshape(4, len(rows), -1))
