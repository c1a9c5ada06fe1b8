"""The wave propagation method, for any number of media.

The beam crosses each slab once in each of a few reference indices, and every pixel takes its field
from the two that are nearest its own index.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .._compute import SquareField, f32, kernel, over_rows, unit_phasor
from .._cone import Cone
from .._values import Optics, Point
from .._wavefront import Wavefront, conjugate
from .beam import Source, Step

# The variance of the phase (rad²) that the slabs' thickness may cause, by a cautious estimate.
BUDGET = 0.004


@dataclass(frozen=True)
class Slab:
    thickness: float
    #: The reference indices, rising. A uniform slab has one, and no map.
    references: Sequence[float]
    #: The mean index through the slab, on the beam's grid.
    n: NDArray | None = None
    #: The share of the slab that is crossed after the fields are joined. A half is most accurate.
    beyond: float = 0.5


def oblique(n: float, aperture: float) -> float:
    """kz / k0 of light of this NA."""
    return math.sqrt(max(n * n - aperture * aperture, 0))


def thickest_slab(low: float, high: float, optics: Optics) -> float:
    """Across which two media's delay differs by half a radian between the pupil's rim and axis."""
    rim = min(optics.numerical_aperture, 0.95 * low)
    spread = optics.k0 * (oblique(high, rim) - oblique(low, rim) - (high - low))
    return min(2.5 * optics.wavelength, 0.7 / max(spread, 1e-9))


def group_bins(
    edges: NDArray, steepness: NDArray, mixed: NDArray, thickest: float, optics: Optics
) -> Iterator[tuple[int, int]]:
    """Join thin bins of z into slabs, as (first, last + 1), from the target upwards.

    A slab treats all that lies in it as if at its middle, to which a ray has moved sideways. So
    slabs are thinner where ``steepness``, the mean of |∇n|² times the bin's thickness, is high.
    """
    widths = np.diff(edges)
    rim = min(optics.numerical_aperture / optics.n_immersion, 0.85)
    # The variance that a slab adds is this, times its thickness cubed.
    cost = steepness * (1.2 * optics.k0) ** 2 * rim**2 / (1 - rim**2) / 4 / 12
    scale = math.sqrt(BUDGET / max(float(np.cbrt(cost) @ widths), 1e-12))
    shares = (widths * np.maximum(np.cbrt(cost) / scale, 1 / thickest)).tolist()
    last = len(widths)
    while last:
        first, total = last - 1, shares[last - 1]
        while first and mixed[last - 1] and mixed[first - 1] and total + shares[first - 1] / 2 <= 1:
            first -= 1
            total += shares[first]
        yield first, last
        last = first


@kernel
def _join(
    first: int, last: int, high: NDArray, low: NDArray, n: NDArray, pair: NDArray, turns: float
) -> None:
    """Mix into ``high`` the fields that crossed a slab in the ``pair`` of indices, as real pairs.

    They differ by about ``turns``, so both are turned to the pixel's own delay first.
    """
    back_c, back_s = unit_phasor(-turns)
    start, scale, delay = f32(pair[0]), f32(1 / (pair[1] - pair[0])), f32(turns)
    for i in range(first, last):
        upper, lower, index = high[i], low[i], n[i]
        for j in range(index.size):
            share = min(max((index[j] - start) * scale, f32(0)), f32(1))
            rest = f32(1) - share
            real = rest * lower[2 * j] + share * (upper[2 * j] * back_c - upper[2 * j + 1] * back_s)
            imag = rest * lower[2 * j + 1]
            imag += share * (upper[2 * j] * back_s + upper[2 * j + 1] * back_c)
            c, s = unit_phasor(share * delay)
            upper[2 * j], upper[2 * j + 1] = real * c - imag * s, real * s + imag * c


def _cross(
    beam: Source, slab: Slab, n: NDArray, owed: list[Step], spare: list[SquareField]
) -> Step:
    """Take the steps that are owed and the slab, and return the step that is owed then."""
    optics, dz = beam.optics, slab.thickness
    mean, beyond = float(n[::8, ::8].mean(dtype=float)), slab.beyond * dz
    middle = optics.numerical_aperture / math.sqrt(2)

    def crossed(index: float, out: SquareField) -> SquareField:
        beam.take([*owed, (index, dz, dz), (mean, -beyond, 0.0)], 1 / beam.size**2, out)
        out.backward()
        return out

    while len(spare) < min(len(slab.references) - 1, 2):
        spare.append(SquareField(beam.size))
    joined = crossed(slab.references[0], spare[0])
    for count, (low, high) in enumerate(pairwise(slab.references), start=1):
        field = crossed(high, beam.field if high == slab.references[-1] else spare[count % 2])
        turns = (oblique(high, middle) - oblique(low, middle)) * dz / optics.wavelength
        over_rows(_join, beam.size, field.pairs, joined.pairs, n, np.array([low, high]), turns)
        joined = field
    beam.field.forward()
    return mean, beyond, 0.0


def carry(beam: Source, slabs: Iterable[Slab], target: Point, cone: Cone) -> Wavefront:
    """Carry the source up through slabs, from the target's to the one under immersion medium."""
    owed: list[Step] = []
    spare: list[SquareField] = []
    z = target[2]
    for slab in slabs:
        z -= slab.thickness
        if slab.n is not None:
            owed = [_cross(beam, slab, slab.n, owed, spare)]
            continue
        index, dz = slab.references[0], slab.thickness
        if owed and owed[-1][0] == index and owed[-1][2]:
            dz += owed.pop()[1]
        owed.append((index, dz, dz))
    spare.clear()
    back = z - cone.nominal_z
    beam.take([*owed, (beam.optics.n_immersion, back, abs(back))], 1.0)
    return conjugate(*beam.transmission(), target, cone.nominal_z, beam.optics, "wpm")
