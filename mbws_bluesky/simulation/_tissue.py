"""Images of cells: block by block, each convolved with the focus that is made there."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..optics import Optics, Point, Pupil, phasor
from ._cells import Cells, concentration
from ._frame import Frame
from ._sample import Sample

#: Photons per µs from a µm³ of cytoplasm at the peak of a perfect focus.
BRIGHTNESS = 75.0
#: A block's planes are 1 µm of the piezo apart.
PLANES = 8
# A neurite's thickness, as a blur of the points that it is made of, µm.
_BLUR = 0.2
# A frame up to this wide, µm, can afford blocks that lie four times closer.
_CLOSE_UP = 10.0

#: How many times closer than usual blocks lie; and its place along the scanner's axes, and z.
Block = tuple[int, ...]


class Tissue:
    """Blocks lie along the scanner's axes, a quarter of the focus's period apart, and overlap."""

    def __init__(
        self,
        sample: Sample,
        optics: Optics,
        grid: Pupil,
        axes: NDArray,
        kz: NDArray,
        transmission: Callable[[Point], NDArray],
    ) -> None:
        """``axes`` takes the grid's own coordinates to the sample's; ``kz`` is on the grid."""
        self._sample, self._cells, self._optics = sample, Cells(sample), optics
        self._axes, self._kz, self._transmission = axes, kz, transmission
        self._size = 2 * len(kz)
        self._pitch, self._spacing = grid.period / self._size, grid.period / 4
        self._specimen = lru_cache(maxsize=50)(self._draw)
        self._pupil = np.zeros(0)
        self._images: dict[Block, NDArray] = {}

    def _draw(self, block: Block) -> tuple[NDArray, NDArray] | None:
        """The block's t(k) in its own focus, and the spectra of the slices that light it."""
        x, y = self._axes @ block[1:3] * self._spacing / block[0]
        piezo = block[3] * PLANES
        reach = PLANES // 2 + 6 + self._sample.spread(piezo)
        anchor = np.array([x, y, self._sample.focused_z(piezo, self._optics)])
        half = np.append(np.abs(self._axes).sum(axis=1) * 2 * self._spacing, 1.5 * reach + 8)
        points = self._cells.neurites(anchor - half, anchor + half)
        bodies = self._cells.bodies(anchor - half, anchor + half)
        if not len(points):
            return None
        if not self._sample.holds(anchor[None])[0]:
            anchor = points[np.linalg.norm(points[:, :3] - anchor, axis=1).argmin(), :3]
        target = anchor[0].item(), anchor[1].item(), anchor[2].item()
        cone = self._sample.model.cone(target, self._optics)
        z_step = 1 / cone.travel_per_depth
        z = anchor[2] + (piezo - cone.nominal_z + np.arange(-reach, reach + 1)) * z_step

        def place(things: NDArray) -> NDArray:
            """(slice, row, column)."""
            across = np.linalg.solve(self._axes, (things[:, :2] - (x, y)).T) / self._pitch
            return np.vstack([(things[:, 2] - z[0]) / z_step, across[::-1] + self._size // 2])

        volume = np.zeros((len(z), self._size, self._size), np.float32)
        at = np.rint(place(points)).astype(int)
        within = ((at >= 0) & (volume.shape > at.T).T).all(axis=0)
        np.add.at(volume, tuple(at[:, within]), points[within, 3])
        voxel = np.array([z_step, self._pitch, self._pitch])
        for center, radius in zip(place(bodies).T, bodies[:, 3], strict=True):
            low, high = (
                np.clip(np.ceil(center + side * (radius + 0.3) / voxel), 0, volume.shape).astype(
                    int
                )
                for side in (-1, 1)
            )
            box = tuple(map(slice, low, high))
            squares = (
                ((i - c) * v) ** 2 for i, c, v in zip(np.ogrid[box], center, voxel, strict=True)
            )
            volume[box] += concentration(np.sqrt(sum(squares)), radius) * voxel.prod()
        return self._transmission(target) * phasor(-self._kz * cone.nominal_z), fft.rfft2(volume)

    def _image(self, block: Block) -> NDArray:
        """The block's planes, over the half of the period that is free of wrapping."""
        if (specimen := self._specimen(block)) is None:
            return np.zeros((PLANES + 1, 2, 2), np.float32)
        t, slices = specimen
        reach = (len(slices) - PLANES) // 2
        waves = (
            self._pupil * t * phasor(np.multiply.outer(np.arange(reach, -reach - 1, -1), -self._kz))
        )
        # A forward transform mirrors the focus, which turns its correlation into a convolution.
        focus = fft.fft(fft.fft(waves.astype(np.complex64), self._size, 1), self._size, 2)
        transfer = fft.rfft2(np.square(np.square(focus.real) + np.square(focus.imag)))
        planes = [
            (slices[plane : plane + len(transfer)] * transfer).sum(axis=0)
            for plane in range(PLANES + 1)
        ]
        blur = (0, *[_BLUR / self._pitch] * 2)
        images = fft.irfft2(ndimage.fourier_gaussian(planes, blur, self._size).astype(np.complex64))
        kept = slice(self._size // 4, 3 * self._size // 4 + 1)
        return BRIGHTNESS * images[:, kept, kept]

    def solved(self, frame: Frame, pupil: NDArray) -> NDArray:
        if len(self._images) > 500 or not np.array_equal(pupil, self._pupil):
            self._pupil, self._images = pupil, {}
        x, y = frame.positions()
        closer = 4 if frame.pitch * frame.pixels <= _CLOSE_UP else 1
        place = np.tensordot(np.linalg.inv(self._axes), [x, y], 1) * closer / self._spacing
        level = (frame.z + frame.sag(x, y)) / PLANES
        spans = [range(math.floor(along.min()), math.ceil(along.max()) + 1) for along in place]
        image = np.zeros(x.shape)
        levels = np.unique(np.rint(level)).astype(int).tolist()
        for block in itertools.product([closer], *spans, levels):
            column, row = place[0] - block[1], place[1] - block[2]
            weight = np.maximum(1 - abs(column), 0) * np.maximum(1 - abs(row), 0)
            near = (weight > 0) & (np.rint(level) == block[3])
            if near.any():
                if block not in self._images:
                    self._images[block] = self._image(block)
                at = [(level[near] - block[3] + 0.5) * PLANES]
                at += [(along[near] / closer + 1) * self._size / 4 for along in (row, column)]
                light = ndimage.map_coordinates(self._images[block], at, order=1, mode="nearest")
                image[near] += weight[near] * light
        return np.maximum(image, 0)

    def sketched(self, frame: Frame) -> NDArray:
        """The cell bodies alone, as dim as an uncorrected focus makes them, whatever the SLM."""
        x, y = frame.positions()
        z = self._sample.focused_z(frame.z + frame.sag(x, y), self._optics)
        bodies, image = self._cells.bodies(*frame.box(0, z.min(), z.max())), np.zeros(x.shape)
        for (*center, radius), pixel in zip(bodies, frame.pixel_of(bodies), strict=True):
            box = tuple(frame.near(index, 1.2 * radius) for index in pixel[::-1])
            squares = ((along[box] - c) ** 2 for along, c in zip((x, y, z), center, strict=True))
            image[box] += concentration(np.sqrt(sum(squares)), radius)
        return 0.3 * BRIGHTNESS * image / (1 + self._sample.spread(frame.z))
