"""A sigmoid fitted to every column of a stack (the paper's supplement C)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...optics import f32, inline, kernel, over_rows

# The fit sees this many frames, and at least this many µm, on either side of the edge.
REACH_FRAMES, REACH = 8, 8.0
_BAND = 16


class Sigmoids(NamedTuple):
    """Per column: base + rise / (1 + exp(−(z − edge) / width)), and the rms residual.

    ``glare`` is how far anything near the edge outshines the dye.
    """

    edge: NDArray
    width: NDArray
    base: NDArray
    rise: NDArray
    residual: NDArray
    glare: NDArray


@inline
def _median3(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _logistic(x: np.float32) -> np.float32:
    """1 / (1 + exp(−x)), from a series squared five times, so that loops vectorise."""
    y = min(max(x, f32(-16)), f32(16)) * f32(-1 / 32)
    e = f32(1) + y * (f32(1) + y * (f32(1 / 2) + y * (f32(1 / 6) + y * f32(1 / 24))))
    for _ in range(5):
        e *= e
    return f32(1) / (f32(1) + e)


@kernel
def _low_pass(band: NDArray, row: int, columns: NDArray) -> None:
    """A 3 × 3 median of medians, which removes small beads, as ``columns[x, z]``."""
    line = np.empty(len(columns), f32)
    for k in range(band.shape[0]):
        a, b, c = band[k, row], band[k, row + 1], band[k, row + 2]
        for j in range(line.size):
            line[j] = _median3(
                _median3(a[j], a[j + 1], a[j + 2]),
                _median3(b[j], b[j + 1], b[j + 2]),
                _median3(c[j], c[j + 1], c[j + 2]),
            )
        for j in range(line.size):
            columns[j, k] = line[j]


@kernel
def _best_step(y: NDArray, sign: float) -> tuple[int, float, float]:
    """The two-level step that fits best: the first frame past it, and the two levels."""
    total, before, best, found = 0.0, 0.0, -np.inf, (1, 0.0, 0.0)
    for k in range(y.size):
        total += y[k]
    for k in range(1, y.size):
        before += y[k - 1]
        excess = sign * (total * k / y.size - before)
        score = excess * abs(excess) / (k * (y.size - k))
        if score > best:
            best, found = score, (k, before, total - before)
    return found[0], found[1] / found[0], found[2] / (y.size - found[0])


@kernel
def _refine(
    z: NDArray, y: NDArray, edge: float, base: float, rise: float, step: float
) -> tuple[float, ...]:
    """Damped Gauss-Newton. The base is eliminated, which leaves a 3 × 3 system."""
    rate, n, rr = 1 / max(0.6, step / 2), y.size, f32(0)
    for _ in range(12):
        s = g = h = r = ss = sg = sh = gg = gh = hh = sr = gr = hr = rr = f32(0)
        for k in range(n):
            offset = z[k] - f32(edge)
            value = _logistic(offset * f32(rate))
            slope = value * (f32(1) - value)
            lean, miss = slope * offset, y[k] - f32(base) - f32(rise) * value
            s, g, h, r = s + value, g + slope, h + lean, r + miss
            ss, sg, sh = ss + value * value, sg + value * slope, sh + value * lean
            gg, gh, hh = gg + slope * slope, gh + slope * lean, hh + lean * lean
            sr, gr, hr, rr = sr + value * miss, gr + slope * miss, hr + lean * miss, rr + miss**2
        a, b, c = ss - s * s / n + 1e-4, sg - s * g / n, sh - s * h / n
        d, e, f = gg - g * g / n + 1e-4, gh - g * h / n, hh - h * h / n + 1e-3 * step**2
        p, q, t = sr - s * r / n, gr - g * r / n, hr - h * r / n
        det = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
        if det < 1e-20 or abs(rise) < 1e-6:
            break
        u = (p * (d * f - e * e) - b * (q * f - e * t) + c * (q * e - d * t)) / det
        v = (a * (q * f - e * t) - p * (b * f - e * c) + c * (b * t - q * c)) / det
        w = (a * (d * t - q * e) - b * (b * t - q * c) + p * (b * e - d * c)) / det
        shift: float = min(max(float(-v / (rise * rate)), -1.5 / rate), 1.5 / rate)
        growth: float = min(max(float(w / (rise * rate)), -0.4), 0.6)
        edge, rate = edge + shift, min(max(rate * (1 + growth), 0.02 / step), 6 / step)
        base, rise = float(base + (r - s * u - g * v - h * w) / n), float(rise + u)
        if abs(shift) < 0.005 * step and abs(growth) < 0.03:
            break
    return edge, 1 / rate, base, rise, np.sqrt(rr / n)


@kernel
def _fit_band(
    band: NDArray, z: NDArray, ceiling: NDArray, sign: float, reach: int, out: NDArray
) -> None:
    columns, capped = np.empty((ceiling.shape[1], z.size), f32), np.empty(z.size, f32)
    for i in range(ceiling.shape[0]):
        _low_pass(band, i, columns)
        for j in range(len(columns)):
            for k in range(z.size):  # larger beads are cut down to the dye's brightness
                capped[k] = min(columns[j, k], ceiling[i, j])
            k, near, far = _best_step(capped, sign)
            glare = f32(0)
            for n in range(max(0, k - reach * 3 // 4), min(z.size, k + reach // 2)):
                glare = max(glare, columns[j, n] - capped[n])
            start = max(0, min(k - reach, z.size - 2 * reach))
            window = slice(start, start + 2 * reach)
            edge, step = (z[k - 1] + z[k]) / 2, z[k] - z[k - 1]
            fit = _refine(z[window], capped[window], edge, near, far - near, step)
            for field in range(5):
                out[i, j, field] = fit[field]
            out[i, j, 5] = glare


def _extended_levels(data: NDArray) -> tuple[NDArray, NDArray]:
    """Per column, the darkest and brightest level of anything much wider than a bead."""
    stride = 3 if min(data.shape[1:]) >= 24 else 1
    block = min(4, *data.shape[1:])
    rows, columns = (size // (stride * block) for size in data.shape[1:])
    medians = np.empty((len(data), rows, columns), f32)
    for frame, out in zip(data, medians, strict=True):
        sparse = frame[::stride, ::stride][: rows * block, : columns * block].astype(f32)
        blocks = sparse.reshape(rows, block, columns, block).swapaxes(1, 2)
        out[:] = np.sort(blocks.reshape(rows, columns, -1))[..., block**2 // 2]
    zoom = data.shape[1] / rows, data.shape[2] / columns
    low, high = (
        ndimage.zoom(ndimage.median_filter(level, 3), zoom, order=1, mode="nearest", grid_mode=True)
        for level in (medians.min(axis=0), medians.max(axis=0))
    )
    return low, high


def fit_sigmoids(data: NDArray, z: NDArray, sign: float) -> tuple[Sigmoids, NDArray]:
    """Fit every column; ``sign`` is that of the rise. Also give each column's overall contrast.

    Levels are in units of the stack's largest contrast, so that no scale or offset matters.
    """
    low, high = _extended_levels(data)
    floor, scale = low.min(), float((high - low).max()) or 1.0
    ceiling = (high + 0.2 * (high - low) - floor) / f32(scale)
    reach = max(REACH_FRAMES, round(REACH / np.median(np.diff(z))))
    relative_z = (z - z[0]).astype(f32)
    out = np.empty((*data.shape[1:], 6), f32)

    def fit_rows(first: int, last: int) -> None:
        for top in range(first, last, _BAND):
            rows = slice(top, min(top + _BAND, last))
            around = np.clip(np.arange(rows.start - 1, rows.stop + 1), 0, data.shape[1] - 1)
            band = np.pad(data[:, around], [(0, 0), (0, 0), (1, 1)], "edge")
            band = np.ascontiguousarray(band, f32)
            band -= floor
            band /= scale
            _fit_band(band, relative_z, ceiling[rows], sign, reach, out[rows])

    over_rows(fit_rows, data.shape[1])
    fits = Sigmoids(*np.moveaxis(out, -1, 0))
    return fits._replace(edge=fits.edge + f32(z[0])), (high - low) / scale
