"""Two descriptions of an aberration in Zernike modes: as a phase, and as a field.

The phase needs half as many numbers, and fewer modes. But a fit from afar leaves parts of the pupil
a whole turn out, behind seams that no small step closes. The field has no such traps.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ..optics import Grid, f32, noll_orders, phasor

LAST_ORDER, LAST_FIELD_ORDER = 22, 18


class PhaseModes:
    """The best phase as a sum of the modes that can raise the grid's signal, in Noll's order."""

    #: A fit begins with the modes up to this radial order, and with these variances by order.
    first_order = 14
    variances = 0.03 / (1 + (np.arange(LAST_ORDER + 1) / 6) ** 4)

    def __init__(self, grid: Grid) -> None:
        indices = range(2 if grid.on_bead else 5, (LAST_ORDER + 1) * (LAST_ORDER + 2) // 2 + 1)
        self.grid, self.orders = grid, np.array([noll_orders(index)[0] for index in indices])
        self._images = np.array([grid.zernike(index) for index in indices], f32)
        covered = np.clip((1 - np.hypot(grid.x, grid.y)) / grid.pitch + 0.5, 0, 1)
        #: The cells that the pupil touches, each one's share of it, and the modes there.
        self.lit = covered > 0
        self.share = (covered[self.lit] / covered.sum()).astype(f32)
        self.in_light = np.ascontiguousarray(self._images[:, self.lit])

    def phase(self, amounts: NDArray) -> NDArray:
        return np.tensordot(amounts.astype(f32), self._images[: amounts.shape[-1]], 1)

    def changes(self, amounts: NDArray, steps: NDArray) -> NDArray:
        """Of the phase, with small steps from these amounts."""
        return self.phase(steps)

    def power(self, amounts: NDArray) -> float:
        """The field's mean square."""
        return 1.0

    def waves(self, phases: NDArray) -> NDArray:
        """Shown phases, in the form that `focus` and `slopes` take."""
        return self.share * phasor(phases[:, self.lit])

    def _field(self, amounts: NDArray) -> NDArray:
        return phasor(-amounts.astype(f32) @ self.in_light[: len(amounts)])

    def focus(self, amounts: NDArray, waves: NDArray) -> NDArray:
        """The field that each shown phase makes at the focus."""
        return waves @ self._field(amounts)

    def slopes(self, amounts: NDArray, waves: NDArray, factors: NDArray) -> NDArray:
        """Of the real part of ``factors * focus``, with each amount."""
        turned = waves * self._field(amounts)
        turned *= factors[:, None]
        return turned.imag.copy() @ self.in_light[: len(amounts)].T

    def rms(self, phases: NDArray) -> NDArray:
        lit = phases[:, self.lit]
        return np.sqrt(lit**2 @ self.share - (lit @ self.share) ** 2)

    def unwrapped(self, field: NDArray, variances: NDArray) -> NDArray:
        """The amounts that undo an image of the field, fitted to its steps from cell to cell."""
        inside, cells = self.grid.inside, np.arange(field.size).reshape(field.shape)
        above = cells[:-1][inside[1:] & inside[:-1]]
        left = cells[:, :-1][inside[:, 1:] & inside[:, :-1]]
        first, second = np.append(above, left), np.append(above + len(field), left + 1)
        images = self._images[: len(variances)].reshape(len(variances), -1)
        design, amounts = images[:, second] - images[:, first], np.zeros(len(variances))
        # Noise makes vortices, which bend the first fit. Blurring what is left removes them.
        for blur in (0.5, 1.0, 1.5, 1.5):
            rest = gaussian_filter(field * phasor(self.phase(amounts)) * inside, blur)
            steps = rest.take(first) * rest.take(second).conj()
            weighted = design * (np.abs(steps) / np.abs(steps).mean())
            curvature = weighted @ design.T + np.diag(0.05 / variances)
            amounts = np.linalg.solve(curvature, weighted @ (np.angle(steps) + amounts @ design))
        return amounts


class FieldModes:
    """The field as one plus a sum of the same modes. Real and imaginary amounts alternate."""

    first_order = 9
    variances = 0.07 / (1 + (np.arange(LAST_FIELD_ORDER + 1) / 7) ** 4)

    def __init__(self, modes: PhaseModes) -> None:
        self._modes = modes
        self.orders = np.repeat(modes.orders[modes.orders <= LAST_FIELD_ORDER], 2)

    def _sum(self, amounts: NDArray) -> NDArray:
        return self._modes.phase(amounts[..., ::2]) + 1j * self._modes.phase(amounts[..., 1::2])

    def field(self, amounts: NDArray) -> NDArray:
        return 1 + self._sum(amounts)

    def phase(self, amounts: NDArray) -> NDArray:
        return -np.angle(self.field(amounts))

    def changes(self, amounts: NDArray, steps: NDArray) -> NDArray:
        return -(self._sum(steps) * phasor(self.phase(amounts))).imag

    def power(self, amounts: NDArray) -> float:
        return 1 + float(amounts @ amounts)

    def waves(self, phases: NDArray) -> NDArray:
        waves, modes = self._modes.waves(phases), self._modes.in_light[: len(self.orders) // 2]
        return np.column_stack([waves.sum(axis=1), waves @ modes.T])

    def focus(self, amounts: NDArray, waves: NDArray) -> NDArray:
        weights = np.append(1, amounts.view(complex)).astype(np.complex64)
        return waves[:, : len(weights)] @ weights

    def slopes(self, amounts: NDArray, waves: NDArray, factors: NDArray) -> NDArray:
        return (waves[:, 1 : len(amounts) // 2 + 1] * factors[:, None]).conj().view(f32)


modes_on = lru_cache(maxsize=4)(PhaseModes)
