"""The `rays` and `hybrid` solvers, and the choice between them and `wpm`.

`rays` follows geometrical optics all the way to the pupil, which is exact for smooth shapes.
`hybrid` stops on a plane through the outer face, and goes on from there as a wave. Each says what
share of the signal it may lose, which decides whether it is used.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .._compute import f32, fast_size, kernel, unit_phasor
from .._cone import GRAZING, Cone
from .._wavefront import LARGEST_PUPIL, Wavefront, conjugate, warn_if_too_steep
from .beam import Aperture, Beam
from .mesh import Mesh
from .rays import (
    KNOWN,
    POWER,
    PX,
    PY,
    PZ,
    Geometry,
    Scout,
    Z,
    aperture_of,
    launch,
    on_plane,
    scout,
    upper,
)
from .slabs import face_slabs
from .wpm import carry

TOLERATED_LOSS = {"rays": 0.004, "hybrid": 0.012}
# Rays along each side of the fan, for `rays`. Steep light needs a finer one, or it seems torn.
FANS = (72, 200, 480)
# The spacings (µm) that `hybrid` tries for its rays, and the most that it traces along one side.
MESHES = (4.0, 3.2, 2.5, 2.0, 1.6, 1.25, 1.0)
LARGEST_FAN = 900
# The grid of `rays` reaches this many pupil radii.
RIM = 1.04


@dataclass(frozen=True)
class Attempt:
    #: The share of the signal that may be lost, with weights from benchmarks/solver_choice.py.
    loss: float
    finish: Callable[[], Wavefront]


def _spread(rays: Scout, geometry: Geometry, cone: Cone, share: float) -> float:
    """How far from the target the rays cross the focal plane, along either axis, µm."""
    x, y, _ = on_plane(rays.end, cone.nominal_z, geometry)
    return upper(np.maximum(abs(x), abs(y)), share)


def _fan_by_angle(rays: Scout, n: float, count: int) -> tuple[NDArray, NDArray]:
    """Directions that cover the scout's disc, spaced evenly enough to resolve grazing ones."""
    rim = (rays.centre + rays.reach * np.exp(2j * np.pi * np.arange(32) / 32)) / n
    rim /= np.maximum(abs(rim), 1)
    rim /= 1 + np.sqrt(np.maximum(1 - abs(rim) ** 2, 0))  # the stereographic projection
    a, b = (np.linspace(part.min(), part.max(), count) for part in (rim.real, rim.imag))
    p = a + 1j * b[:, None]
    p /= np.maximum(abs(p) / 0.999, 1)
    p *= 2 * n / (1 + abs(p) ** 2)
    return p.real.copy(), p.imag.copy()


def _by_rays(geometry: Geometry, rays: Scout, cone: Cone, tolerated: float) -> Attempt | None:
    attempt, before = None, math.inf
    for count in FANS:
        variance = geometry.diffraction(rays.start, 3 * cone.radius / count, None)
        if 2 * variance > tolerated:
            break
        attempt = _with_fan(geometry, rays, cone, count, variance)
        # Flaws that a finer fan does not halve are real.
        if not TOLERATED_LOSS["rays"] < attempt.loss < before / 2:
            break
        before = attempt.loss
    return attempt


def _too_steep(turns: NDArray, amplitude: NDArray) -> float:
    """The share of the lit pupil where neighbouring samples differ by over half a turn."""
    at, right, down = np.s_[:-1:8, :-1:8], np.s_[:-1:8, 1::8], np.s_[1::8, :-1:8]
    axis = np.linspace(-RIM, RIM, len(turns[at]))
    lit = (amplitude[at] > 0) & (np.hypot(axis, axis[:, None]) <= 1)
    steps = np.maximum(abs(turns[right] - turns[at]), abs(turns[down] - turns[at]))
    return float(np.sum(steps[lit] > 0.5) / max(lit.sum(), 1))


def _with_fan(geometry: Geometry, rays: Scout, cone: Cone, count: int, variance: float) -> Attempt:
    optics = geometry.optics
    px, py = _fan_by_angle(rays, geometry.index, count)
    fan = launch(geometry, px, py)
    geometry.trace(fan, 0.5 * math.sqrt(rays.distance / optics.k0))
    aperture = aperture_of(fan)
    x, y, path = on_plane(fan, cone.nominal_z, geometry)
    path -= x * fan[PX] + y * fan[PY]
    # The mesh lies in the pupil. Its coordinates are the outgoing p, which is −k / k0.
    wave = [fan[PX], fan[PY], *(part / optics.wavelength for part in (path, -x, -y))]
    power = np.where(np.isfinite(aperture), fan[POWER], 0) * optics.n_immersion
    power /= np.maximum(-fan[PZ], 1e-3)
    counts = (aperture <= optics.numerical_aperture) & (fan[KNOWN] > 0)
    counts &= np.hypot(px, py).ravel() < 0.99 * geometry.index
    mesh = Mesh.of(wave, px, py, power, counts)

    def on_pupil(size: int, radius: float) -> NDArray:
        """With k = 0 at index size // 2."""
        step = 2 * radius / size
        return mesh.on_grid((step - radius,) * 2, step, (size, size))[:, ::-1, ::-1]

    # Light that can enter every medium must reach the target: where it does not, there is a shadow.
    entering = min(optics.numerical_aperture, 0.9 * min(geometry.indices))
    inside = np.hypot(*np.ogrid[-24:24, -24:24]) <= 24
    dark = float(np.mean(on_pupil(48, entering)[1][inside] == 0))

    def finish() -> Wavefront:
        radius = RIM * optics.numerical_aperture
        farthest = upper(np.maximum(abs(x), abs(y))[aperture <= optics.numerical_aperture], 0.999)
        # Neighbouring samples must differ by less than half a turn.
        size = min(fast_size(max(5 * radius * farthest / optics.wavelength, 256)), LARGEST_PUPIL)
        turns, amplitude = on_pupil(size, radius)
        if size == LARGEST_PUPIL:
            warn_if_too_steep(_too_steep(turns, amplitude), geometry.target)
        grids = np.rint(turns) - turns, amplitude.copy(), 2 * radius * optics.k0 / size
        return Wavefront(geometry.target, cone.nominal_z, optics, *grids, "rays")

    # A shadow's edge is one cell wide, and must not count for less on the finest fan.
    flawed = mesh.flawed * max(count / FANS[1], 1)
    return Attempt(2 * variance + 2 * flawed + (dark if cone.missing < 0.005 else 0), finish)


@kernel
def _upsample(turns: NDArray, amplitude: NDArray, factor: int, first: int, out: NDArray) -> None:
    """Add the wave, ``factor`` times finer, to the periodic ``out``; sample 1 goes to ``first``.

    The phase is a Catmull-Rom spline, and the amplitude linear.
    """
    size, columns = len(out), turns.shape[1]
    weights = np.empty((factor, 5), f32)
    for n in range(factor):
        t = n / factor
        weights[n, 0], weights[n, 1] = -t * (1 - t) ** 2 / 2, 1 + t * t * (3 * t - 5) / 2
        weights[n, 2], weights[n, 3] = t * (1 + t * (4 - 3 * t)) / 2, t * t * (t - 1) / 2
        weights[n, 4] = t
    line, level = np.empty(columns, f32), np.empty(columns, f32)
    real, imag = np.empty(columns, f32), np.empty(columns, f32)
    for i in range(1, len(turns) - 2):
        lit = np.flatnonzero(amplitude[i] + amplitude[i + 1])
        if not lit.size:
            continue
        left, right = max(lit[0] - 2, 0), min(lit[-1] + 3, columns)
        for down in range(factor):
            a, b, c, d, t = weights[down]
            for j in range(columns):
                line[j] = a * turns[i - 1, j] + b * turns[i, j]
                line[j] += c * turns[i + 1, j] + d * turns[i + 2, j]
                level[j] = amplitude[i, j] + t * (amplitude[i + 1, j] - amplitude[i, j])
            row = out[(first + (i - 1) * factor + down) % size]
            phases, levels = line[left:right], level[left:right]
            for across in range(factor):
                a, b, c, d, t = weights[across]
                for j in range(right - left - 3):
                    phase = a * phases[j] + b * phases[j + 1] + c * phases[j + 2]
                    cos, sin = unit_phasor(phase + d * phases[j + 3])
                    weight = levels[j + 1] + t * (levels[j + 2] - levels[j + 1])
                    real[j], imag[j] = weight * cos, weight * sin
                column = (first + left * factor + across) % size
                for j in range(right - left - 3):
                    row[2 * column] += real[j]
                    row[2 * column + 1] += imag[j]
                    column += factor
                    if column >= size:
                        column -= size


def _by_hybrid(geometry: Geometry, rays: Scout, cone: Cone, tolerated: float) -> Attempt | None:
    optics, n = geometry.optics, geometry.index
    aperture = Aperture.around(rays.deflection, rays.distance, optics)
    if aperture.whole > GRAZING * min(n, optics.n_immersion):
        return None
    aperture = Aperture(aperture.whole, min(aperture.edge, 0.97 * n))
    plane = float(rays.end[Z].min() + rays.end[Z].max()) / 2
    depth = float(np.mean(geometry.target[2] - rays.end[Z]))
    steepest = math.tan(math.asin(aperture.edge / n))
    finest = 2 * steepest * depth / LARGEST_FAN
    spacings = sorted({max(min(mesh, depth / 12), finest) for mesh in MESHES}, reverse=True)
    least = geometry.diffraction(rays.start, spacings[-1], plane)
    if 4 * least > tolerated or depth <= 0:
        return None
    for spacing in spacings:
        if (variance := geometry.diffraction(rays.start, spacing, plane)) <= least + 0.001:
            break

    # The fan goes on past the taper, so that the spline has true phases wherever there is light.
    reach = steepest + 2.5 * spacing / depth
    tangents = np.linspace(-reach, reach, math.ceil(2 * reach * depth / spacing) + 1)
    squared = tangents**2 + tangents[:, None] ** 2
    cosines = n / np.sqrt(1 + squared)
    px, py = tangents * cosines, tangents[:, None] * cosines
    fan = launch(geometry, px, py)
    fan[POWER] *= squared.ravel() <= reach**2
    geometry.trace(fan, 0.2 * spacing)
    leaving = aperture_of(fan)
    x, y, path = on_plane(fan, plane, geometry)
    wave = [x, y, *(part / optics.wavelength for part in (path, fan[PX], fan[PY]))]
    # Light that leaves more steeply still would alias into the pupil, or cross other rays.
    last = min(2 * aperture.edge - optics.numerical_aperture, 0.99 * optics.n_immersion)
    setting_out = np.sqrt(n**2 - cosines**2).ravel()
    kept = Aperture((aperture.whole + last) / 2, last).taper(leaving)
    taper = aperture.taper(setting_out) * kept
    power = fan[POWER] * (taper**2 + 1e-12) * optics.n_immersion / np.maximum(-fan[PZ], 1e-3)
    power[np.isinf(leaving)] = 0
    # A hole in the wave scatters light into the pupil, wherever its own rays were going.
    near = optics.numerical_aperture + aperture.edge - aperture.whole
    counts = (np.minimum(leaving, setting_out) <= near) & (fan[KNOWN] > 0)
    mesh = Mesh.of(wave, px, py, power, counts)
    holes = float((1 - kept) @ counts / max(counts.sum(), 1))

    def finish() -> Wavefront:
        # The grid need only hold the focus: a field that wraps round it keeps its spectrum.
        pitch = aperture.pitch(optics)
        size = fast_size(max(9 * _spread(rays, geometry, cone, 0.99) / pitch, 320))
        beam = Beam(min(size, LARGEST_PUPIL), pitch, optics)
        factor = max(round(0.8 * spacing / pitch), 1)
        lit = taper > 0
        half = math.ceil(max(abs(x[lit]).max(), abs(y[lit]).max()) / (factor * pitch))
        half = min(half, math.ceil(2 * steepest * depth / (factor * pitch))) + 2
        corner = -half * factor * pitch
        turns, amplitude = mesh.on_grid((corner, corner), factor * pitch, (2 * half + 1,) * 2)
        amplitude *= pitch**2 / optics.wavelength  # the stationary phase of a unit spectrum
        _upsample(turns, amplitude, factor, (1 - half) * factor, beam.pairs)
        beam.field.backward()  # t(k) is the source's outgoing wave −k
        beam.advance(optics.n_immersion, plane - cone.nominal_z)
        return conjugate(*beam.pupil(), geometry.target, cone.nominal_z, optics, "hybrid")

    return Attempt(4 * variance + 4 * mesh.flawed + 2 * holes, finish)


def _by_wpm(geometry: Geometry, rays: Scout, cone: Cone) -> Wavefront:
    optics = geometry.optics
    aperture = Aperture.around(rays.deflection, rays.distance, optics)
    beam, slabs = face_slabs(geometry, rays, aperture)
    return carry(beam, slabs, geometry.target, cone)


_TRACERS = {"rays": _by_rays, "hybrid": _by_hybrid}


def solve_faces(geometry: Geometry, method: str, cone: Cone) -> Wavefront:
    """With "auto", by the fastest of "rays", "hybrid" and "wpm" that is accurate."""
    rays = scout(geometry, 0.5)
    for name, tracer in _TRACERS.items():
        if method in (name, "auto") and rays.count:
            tolerated = TOLERATED_LOSS[name] if method == "auto" else math.inf
            attempt = tracer(geometry, rays, cone, tolerated)
            if attempt and attempt.loss <= tolerated:
                return attempt.finish()
    if not rays.count:
        raise InputError("No light reaches the target: the sample's faces turn it all away.")
    return _by_wpm(geometry, rays, cone)


def objection_to(geometry: Geometry, method: str, cone: Cone) -> str:
    """Why a tracer that was asked for by name does not suit, if it does not."""
    if method not in _TRACERS:
        return ""
    rays = scout(geometry, 0.5)
    attempt = _TRACERS[method](geometry, rays, cone, math.inf) if rays.count else None
    if attempt is None or attempt.loss <= 2 * TOLERATED_LOSS["hybrid"]:
        return ""
    return f"is too rough or too steep for method {method!r}, which may lose much of the signal."
