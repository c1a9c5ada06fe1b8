"""A square mesh of rays as a wave: its amplitude, its flaws, and its values on a regular grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._compute import inline, kernel

# Neighbouring rays whose phases and slopes disagree by more (turns) have a tear between them.
TEAR = 0.08


@inline
def _area(x: NDArray, y: NDArray, top: int, left: int, bottom: int, right: int) -> float:
    """The signed area of the cell with these corners."""
    first = (x[bottom, right] - x[top, left]) * (y[bottom, left] - y[top, right])
    return (first - (y[bottom, right] - y[top, left]) * (x[bottom, left] - x[top, right])) / 2


@inline
def _torn(wave: NDArray, i: int, j: int, k: int, m: int) -> bool:
    dx, dy = wave[0, k, m] - wave[0, i, j], wave[1, k, m] - wave[1, i, j]
    expected = ((wave[3, i, j] + wave[3, k, m]) * dx + (wave[4, i, j] + wave[4, k, m]) * dy) / 2
    return abs(wave[2, k, m] - wave[2, i, j] - expected) > TEAR


@kernel
def _inspect(
    wave: NDArray, px: NDArray, py: NDArray, power: NDArray, counts: NDArray, amplitude: NDArray
) -> float:
    """Fill ``amplitude``, and return the share of the counted light in lost or flawed cells."""
    x, y, size = wave[0], wave[1], len(px)
    sources, areas = np.zeros((size, size)), np.zeros((size, size))
    total, flawed = 1e-30, 0.0
    for i in range(size - 1):
        for j in range(size - 1):
            source, area = _area(px, py, i, j, i + 1, j + 1), _area(x, y, i, j, i + 1, j + 1)
            weight = abs(source) * (
                counts[i, j] + counts[i, j + 1] + counts[i + 1, j] + counts[i + 1, j + 1]
            )
            total += weight
            if min(power[i, j], power[i, j + 1], power[i + 1, j], power[i + 1, j + 1]) <= 0:
                flawed += weight
                continue
            if area * source < 0 or _torn(wave, i, j, i + 1, j) or _torn(wave, i, j, i, j + 1):
                flawed += weight
            for k in range(i, i + 2):
                for m in range(j, j + 2):
                    sources[k, m] += abs(source)
                    areas[k, m] += abs(area)
    for i in range(size):
        for j in range(size):
            amplitude[i, j] = np.sqrt(power[i, j] * sources[i, j] / max(areas[i, j], 1e-30))
    return flawed / total


@kernel
def _rasterise(
    wave: NDArray, amplitude: NDArray, corner: tuple[float, float], step: float, out: NDArray
) -> None:
    """out[0] = the phase and out[1] = the amplitude, at corner + step · (column, row).

    A corner's phase is continued with half its slope, which is exact for a quadratic.
    """
    x, y, phase, gx, gy = wave[0], wave[1], wave[2], wave[3], wave[4]
    for i in range(len(x) - 1):
        for j in range(len(x) - 1):
            for half in range(2):
                a, b, c = (i + half, j + half), (i + half, j + 1 - half), (i + 1 - half, j + half)
                ux, uy, vx, vy = x[b] - x[a], y[b] - y[a], x[c] - x[a], y[c] - y[a]
                area = ux * vy - uy * vx
                if area <= 1e-14 or min(amplitude[a], amplitude[b], amplitude[c]) <= 0:
                    continue
                left = max(np.ceil((min(x[a], x[b], x[c]) - corner[0]) / step), 0)
                right = min(np.floor((max(x[a], x[b], x[c]) - corner[0]) / step), out.shape[2] - 1)
                top = max(np.ceil((min(y[a], y[b], y[c]) - corner[1]) / step), 0)
                bottom = min(np.floor((max(y[a], y[b], y[c]) - corner[1]) / step), out.shape[1] - 1)
                for row in range(int(top), int(bottom) + 1):
                    dy = corner[1] + row * step - y[a]
                    for column in range(int(left), int(right) + 1):
                        dx = corner[0] + column * step - x[a]
                        u, v = (dx * vy - dy * vx) / area, (dy * ux - dx * uy) / area
                        w = 1 - u - v
                        level = w * amplitude[a] + u * amplitude[b] + v * amplitude[c]
                        # Where rays cross, the stronger stays.
                        if min(u, v, w) >= -1e-9 and level > out[1, row, column]:
                            out[0, row, column] = (
                                w * (phase[a] + (gx[a] * dx + gy[a] * dy) / 2)
                                + u * (phase[b] + (gx[b] * (dx - ux) + gy[b] * (dy - uy)) / 2)
                                + v * (phase[c] + (gx[c] * (dx - vx) + gy[c] * (dy - vy)) / 2)
                            )
                            out[1, row, column] = level


@dataclass(frozen=True)
class Mesh:
    #: ``[5, row, column]``: two coordinates, the phase in turns, and its slope along each.
    wave: NDArray
    amplitude: NDArray
    #: The share of the light that rays cannot describe: it is reflected, folded or torn.
    flawed: float

    @classmethod
    def of(
        cls, wave: list[NDArray], px: NDArray, py: NDArray, power: NDArray, counts: NDArray
    ) -> "Mesh":
        """From rays that set out along (px, py); only flaws where ``counts`` is True matter."""
        stacked, amplitude = np.reshape(wave, (5, *px.shape)), np.empty(px.shape)
        power, counts = power.reshape(px.shape), counts.reshape(px.shape).astype(np.uint8)
        return cls(stacked, amplitude, _inspect(stacked, px, py, power, counts, amplitude))

    def on_grid(self, corner: tuple[float, float], step: float, shape: tuple[int, int]) -> NDArray:
        """The phase and the amplitude, ``[2, row, column]``; zeros where no ray goes."""
        out = np.zeros((2, *shape), np.float32)
        _rasterise(self.wave, self.amplitude, corner, step, out)
        return out
