"""From the phases that feedback finds at a few beads to the error of the surface above them.

A height error h delays the ray that crosses it by h · (kz below − kz above), so each bead maps the
error under its light cone. The maps are joined as a Gaussian process, whose size and smoothness are
learnt from them. A bead's exact place, and what the objective adds at every bead alike, are fitted
too and left out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # its `optimize` loads on first use
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from ..errors import InputError
from ..optics import Grid, Interface, Layers, Model, Optics, Point, axes_of, axial, f32
from ._auto import Auto, fitted_search
from ._modes import LAST_ORDER, modes_on
from ._protocol import Search

# The objective may have any mode up to this radial order.
_OBJECTIVE_ORDER = 4
_MOST_WAVES = 48
# The readings must be e to this power more likely with a correction, or there is none.
_LEAST_EVIDENCE = 10.0
# A bead may be this far from where it was seen, µm.
_BEAD_ERROR = 3.0


class Residual:
    """The search of an `Auto`, which keeps what its readings say of the phase."""

    def __init__(self, auto: Auto) -> None:
        self._auto, self.grid, self.batches = auto, auto.grid, auto.batches

    def search(self, grid: Grid) -> Search:
        phase, fit = yield from fitted_search(self._auto, grid)
        self.modes = modes_on(grid)
        fit = fit.as_phase(self.modes)
        self.information_vector, self.precision = fit.likelihood()
        self.posterior_variance = fit.posterior_variance
        return phase


class SurfaceFit:
    """Mends a model's deepest face, bead by bead. The beads lie near ``targets``, below it."""

    def __init__(self, model: Model, optics: Optics, targets: Sequence[Point]) -> None:
        if not isinstance(model, Interface | Layers):
            raise InputError(
                "A surface can be fitted in an Interface or in Layers, "
                f"not in {type(model).__name__}."
            )
        self._given, self._optics = model, optics
        self._face = model if isinstance(model, Interface) else model.interfaces[-1]
        self._above = (optics.n_immersion, *getattr(model, "indices", ()))[-1]
        if abs(self._above - optics.n_sample) < 1e-3:
            raise InputError(
                "The same index lies either side of the surface, so it cannot be seen."
            )
        places = np.array(targets)
        depths = places[:, 2] - self._face.z_at(places[:, 0], places[:, 1])
        if depths.min() < 20:
            raise InputError(
                "To fit a surface, every place must lie at least 20 µm below it (in Layers, below "
                f"the last face), but one is {depths.min():.0f} µm below. Give larger depths."
            )
        radii = depths * np.tan(np.arcsin(min(optics.numerical_aperture / optics.n_sample, 0.95)))
        # The correction is a sum of standing waves in a box, and zero beyond it.
        reach = (1.15 * radii + 20)[:, None]
        self._corner = (places[:, :2] - reach).min(axis=0)
        self._widths = (places[:, :2] + reach).max(axis=0) - self._corner
        finest = 1.5 * LAST_ORDER / radii.mean()
        count = int(min(finest * self._widths.max() / np.pi, _MOST_WAVES))
        self._frequencies = np.pi * np.arange(1, count + 1) / self._widths[:, None]
        frequency = np.hypot(self._frequencies[0], self._frequencies[1][:, None])
        self._used = frequency <= self._frequencies[:, -1].max()
        self._frequency, self._heights = frequency[self._used], np.zeros(self._used.sum())
        self._information_vector, self._precision = np.zeros(1), np.zeros((1, 1))
        self._logs = np.log([0.5, radii.mean() / 5, 0.02])
        #: The model as mended so far.
        self.model: Model = model
        #: The correction's rms under the beads' light cones, µm.
        self.change = 0.0
        self._crossings: list[NDArray] = []

    def _waves(self, axis: int, positions: NDArray) -> NDArray:
        inward = np.clip(positions - self._corner[axis], 0, self._widths[axis])
        return np.sin(np.outer(inward, self._frequencies[axis])).astype(f32)

    def add(self, bead: Point, residual: Residual) -> None:
        """Take a search that began from the present `model`'s wavefront, and mend that again."""
        modes, precision, optics = residual.modes, residual.precision, self._optics
        vector = residual.information_vector
        kx, ky = (optics.k_max * axis[modes.lit] for axis in (modes.grid.x, modes.grid.y))
        below, above = (axial(kx**2 + ky**2, optics.k0 * n) for n in (optics.n_sample, self._above))
        x, y = np.full(len(kx), bead[0]), np.full(len(kx), bead[1])
        for _ in range(3):  # where each ray crosses the face
            run = (bead[2] - self._face.z_at(x, y)) / np.maximum(below, 0.2 * optics.k0)
            x, y = bead[0] - run * kx, bead[1] - run * ky
        heights = (self._waves(1, y)[:, :, None] * self._waves(0, x)[:, None])[:, self._used]
        self._crossings.append(heights[::16])

        basis = np.vstack([np.ones(len(kx)), modes.in_light[: len(vector)]])
        to_amounts = np.linalg.solve(basis * modes.share @ basis.T, basis * modes.share)[1:]
        surface = to_amounts * (below - above) @ heights
        vector = vector + precision @ surface @ self._heights  # as if from the model that was given
        # Whatever a shift of the bead could explain says nothing of the surface.
        place = to_amounts @ np.column_stack([kx, ky, below])
        place_precision = place.T @ precision @ place + np.eye(3) / _BEAD_ERROR**2
        shift = precision @ place @ np.linalg.inv(place_precision)
        vector = vector - shift @ place.T @ vector
        precision = precision - shift @ place.T @ precision
        objective = np.eye(len(vector))[:, modes.orders[: len(vector)] <= _OBJECTIVE_ORDER]
        design = np.hstack([surface, objective])
        self._information_vector = self._information_vector + design.T @ vector
        self._precision = self._precision + design.T @ precision @ design
        self._heights = self._best_heights()
        self.change = float(np.sqrt(np.mean((np.vstack(self._crossings) @ self._heights) ** 2)))
        self.model = self._mended()

    def _posterior(self, logs: NDArray) -> tuple[float, NDArray]:
        """−log evidence and the best amounts, for the logs of the prior's three sizes."""
        rms, length, objective = np.exp(logs)
        length = min(length, self._widths.max() / 4)
        # Nearly a Gaussian's spectrum, with a tail for finer detail.
        spectrum = np.pi * length**2 * (1 + (self._frequency * length) ** 2 / 32) ** -9
        sizes = np.full(len(self._information_vector), objective)
        sizes[: len(spectrum)] = rms * np.sqrt(4 * spectrum / self._widths.prod())
        factor = cho_factor(self._precision * np.outer(sizes, sizes) + np.eye(len(sizes)))
        amounts = sizes * cho_solve(factor, sizes * self._information_vector)
        return np.log(np.diag(factor[0])).sum() - amounts @ self._information_vector / 2, amounts

    def _best_heights(self) -> NDArray:
        simplex = self._logs + np.vstack([np.zeros(3), np.diag([0.5, 0.3, 1.5])])
        best = scipy.optimize.minimize(
            lambda logs: self._posterior(logs)[0],
            self._logs,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "maxfev": 24},
        )
        # The best that a right surface allows, with a perfect objective or a poor one.
        without = min(self._posterior(np.log([1e-9, 1, size]))[0] for size in (0.01, 0.05, 0.2))
        if without - best.fun < _LEAST_EVIDENCE:
            return 0 * self._heights
        self._logs = best.x
        return self._posterior(best.x)[1][: len(self._heights)]

    def _heights_at(self, x: NDArray, y: NDArray) -> NDArray:
        amounts = np.zeros(self._used.shape)
        amounts[self._used] = self._heights
        return self._waves(1, y) @ amounts @ self._waves(0, x).T

    @property
    def box(self) -> NDArray:
        """The least and the greatest (x, y) of the correction, µm."""
        return np.array([self._corner, self._corner + self._widths])

    def map(self) -> NDArray:
        """The correction across its `box`, ``[y, x]``, µm."""
        low, high = self.box
        return self._heights_at(*np.linspace(low, high, 2 * _MOST_WAVES, axis=1))

    def _mended(self) -> Model:
        face, given = self._face, self._given
        if not self._heights.any():
            return given
        x, y = axes_of(face)
        z = face.z + self._heights_at(x, y)
        if isinstance(given, Interface):
            return replace(face, z=z)
        *upper, _ = given.interfaces
        if upper:  # faces may touch, but not cross
            z = np.maximum(z, upper[-1].z_at(x, y[:, None]))
        return replace(given, interfaces=(*upper, replace(face, z=z)))
