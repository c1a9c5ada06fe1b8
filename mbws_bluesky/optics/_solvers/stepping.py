"""`bpm`, the paper's solver, and the even steps in which it and `wpm` cross an `Interface`.

Stored runs are checked against these very grids and steps, so they are not to be tuned.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .._compute import f32, fast_size, kernel, over_rows, unit_phasor
from .._cone import Cone
from .._values import Optics, Point
from .._wavefront import Wavefront, conjugate
from .beam import Aperture, Source, run_of
from .faces import Faces
from .slabs import mean_index
from .voxels import SAME, Voxels, require_indices
from .wpm import Slab, carry

# A layer is as thick as makes the two media differ by this many wavelengths of path.
PATH_PER_LAYER = 0.075


@kernel
def _plate(first: int, last: int, field: NDArray, n: NDArray, mean: float, turns: float) -> None:
    """Delay each pixel by ``turns`` · (its index less ``mean``)."""
    for i in range(first, last):
        row, index = field[i], n[i]
        for j in range(index.size):
            c, s = unit_phasor(f32(turns) * (index[j] - f32(mean)))
            real, imag = row[2 * j], row[2 * j + 1]
            row[2 * j], row[2 * j + 1] = real * c - imag * s, real * s + imag * c


def _carry_by_plates(beam: Source, slabs: Iterable[Slab], target: Point, cone: Cone) -> Wavefront:
    """As `carry`, but in each slab's mean index, and then through a thin plate for the rest."""
    z, medium, owed = target[2], beam.optics.n_sample, 0.0
    for slab in slabs:
        z -= slab.thickness
        if slab.n is None and abs(slab.references[0] - medium) < SAME:
            owed += slab.thickness
            continue
        if owed:
            beam.advance(medium, owed)
        medium, owed = slab.references[0], slab.thickness
        if slab.n is not None:
            medium, owed = float(slab.n[::4, ::4].mean(dtype=float)), 0.0
            beam.advance(medium, slab.thickness, 1 / beam.size**2)
            beam.field.backward()
            turns = slab.thickness / beam.optics.wavelength
            over_rows(_plate, beam.size, beam.pairs, slab.n, medium, turns)
            beam.field.forward()
    beam.advance(medium, owed)
    beam.advance(beam.optics.n_immersion, z - cone.nominal_z)
    return conjugate(*beam.transmission(), target, cone.nominal_z, beam.optics, "bpm")


_CARRIERS: dict[str, Callable[[Source, Iterable[Slab], Point, Cone], Wavefront]] = {
    "bpm": _carry_by_plates,
    "wpm": carry,
}


def _source(target: Point, cone: Cone, optics: Optics) -> Source:
    # The fading rim may wrap round the grid: it stays outside the pupil.
    aperture, depth = Aperture.for_step(optics), max(target[2] - cone.entry_z, 0)
    radius, pitch = depth * run_of(aperture.whole, optics.n_sample), aperture.pitch(optics)
    return Source(fast_size(2 * max(radius + 5, 24) / pitch), pitch, aperture, depth, optics)


def step_through_interface(faces: Faces, method: str, cone: Cone) -> Wavefront:
    optics, (x, y, z), media = faces.optics, faces.target, list(faces.indices)
    beam = _source(faces.target, cone, optics)
    heights = faces.heights(0, x + beam.axis, y + beam.axis)
    bottom = min(float(heights.max()), z)
    top = min(float(heights.min()), bottom)
    step = PATH_PER_LAYER * optics.wavelength / max(abs(media[1] - media[0]), 0.08)
    edges = np.linspace(bottom, top, math.ceil((bottom - top) / step) + 1).tolist()

    def slabs() -> Iterable[Slab]:
        yield Slab(z - bottom, media[1:])
        for low, high in pairwise(edges if media[0] != media[1] else []):
            yield Slab(low - high, sorted(media), mean_index([heights], media, high, low), 0.0)

    return _CARRIERS[method](beam, slabs(), faces.target, cone)


def bpm_through_voxels(voxels: Voxels, cone: Cone) -> Wavefront:
    optics, (x, y, z) = voxels.optics, voxels.target
    beam = _source(voxels.target, cone, optics)

    def slabs() -> Iterable[Slab]:
        yield Slab(z - voxels.edges[-1], [optics.n_sample])
        for layer, thickness in reversed(list(enumerate(np.diff(voxels.edges)))):
            n = voxels.layer(layer, x + beam.axis, y + beam.axis)
            low, high = float(n.min()), float(n.max())
            require_indices(low, high, optics)
            yield Slab(thickness, [low], n if high - low >= SAME else None)

    return _carry_by_plates(beam, slabs(), voxels.target, cone)
