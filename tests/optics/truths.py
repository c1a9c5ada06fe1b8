"""What light really does, worked out with none of the package's code.

Each truth gives (kx, ky, t): the field that plane wave k makes at the target, with the galvos at
the target's (x, y) and the piezo at zero. ``optics`` is only read for its four numbers.
"""

import numpy as np
from scipy import fft, ndimage, special


def share(wavefront, truth, order=2):
    """The share of the best signal that a wavefront gives."""
    kx, ky, t = truth
    phase = wavefront.phase_at(kx, ky) - _kz(wavefront.optics, kx, ky) * wavefront.nominal_z
    return (abs(np.sum(t * np.exp(1j * phase))) / abs(t).sum()) ** (2 * order)


def _kz(optics, kx, ky):
    return np.sqrt((2 * np.pi * optics.n_immersion / optics.wavelength) ** 2 - kx**2 - ky**2)


def plane_waves(planes, indices, target, optics):
    """Through planes (z on the axis, dz/dx, dz/dy), top first, each with the index under it."""
    k0 = 2 * np.pi / optics.wavelength
    kx, ky = np.meshgrid(*2 * [np.linspace(-1, 1, 151) * k0 * optics.numerical_aperture])
    kx, ky = (k[np.hypot(kx, ky) <= k0 * optics.numerical_aperture] for k in (kx, ky))
    k = np.column_stack([kx, ky, _kz(optics, kx, ky)])
    phase, enters = -kx * target[0] - ky * target[1], np.ones(len(k), bool)
    for (z, slope_x, slope_y), n in zip(planes, indices, strict=True):
        if target[2] < z + slope_x * target[0] + slope_y * target[1]:
            break
        normal = np.array([-slope_x, -slope_y, 1]) / np.sqrt(1 + slope_x**2 + slope_y**2)
        along = k - np.outer(k @ normal, normal)
        squared = (k0 * n) ** 2 - np.sum(along**2, axis=1)
        enters &= squared > 0
        bent = along + np.outer(np.sqrt(abs(squared)), normal)
        phase, k = phase + (k - bent)[:, 2] * z, bent
    return kx, ky, enters * np.exp(1j * (phase + k @ target))


def snell_rays(center, radii, indices, axis, target, optics):
    """From a target in one of the shells, whose light meets none further in."""
    k0, media = 2 * np.pi / optics.wavelength, [optics.n_immersion, *indices, optics.n_sample]
    across = np.eye(3) - (0 if axis is None else np.outer(axis, axis) / np.dot(axis, axis))
    inside = int(np.sum(np.linalg.norm(across @ np.subtract(target, center)) < np.array(radii)))
    u, v = np.meshgrid(*2 * [np.linspace(-0.99, 0.99, 201)])
    with np.errstate(invalid="ignore"):
        d = np.stack([u, v, -np.sqrt(1 - u**2 - v**2)], -1)
        r, path = np.zeros_like(d) + np.subtract(target, center), 0
        for shell in reversed(range(inside)):
            a, b = np.sum((d @ across) ** 2, -1), np.sum(r @ across * d, -1)
            c = np.sum((r @ across) ** 2, -1) - radii[shell] ** 2
            length = (np.sqrt(b**2 - a * c) - b) / a
            r, path = r + length[..., None] * d, path + media[shell + 1] * length
            normal, ratio = r @ across / radii[shell], media[shell + 1] / media[shell]
            cosine = np.sum(d * normal, -1, keepdims=True)
            d = ratio * d + (np.sqrt(1 - ratio**2 * (1 - cosine**2)) - ratio * cosine) * normal
    k = -k0 * optics.n_immersion * d
    phase = k0 * path + np.sum(k * (r + center - (target[0], target[1], 0)), -1)
    (xv, xu), (yv, yu) = np.gradient(k[..., 0]), np.gradient(k[..., 1])
    # A ray stands for this much of the pupil, over which its power is spread.
    t = np.sqrt(abs(xu * yv - xv * yu)) * np.exp(1j * np.nan_to_num(phase))
    lit = (np.hypot(k[..., 0], k[..., 1]) <= k0 * optics.numerical_aperture) & np.isfinite(t)
    return k[lit][:, 0], k[lit][:, 1], t[lit]


def plain_wpm(index, top, target, optics, size, dz=0.15, margin=0.3):
    """Step by step from the target up to ``top``, once in each medium of ``index(x, y)(z)``."""
    k0, edge = 2 * np.pi / optics.wavelength, optics.numerical_aperture + margin
    pitch = optics.wavelength / 2 / (edge + 0.05)
    axis, k = fft.fftfreq(size, 1 / size) * pitch, 2 * np.pi * fft.fftfreq(size, pitch)
    kx, ky = np.meshgrid(k, k)
    lateral = np.hypot(kx, ky)
    spectrum = np.sin(np.pi / 2 * np.clip((edge - lateral / k0) / (margin / 3), 0, 1)) ** 2
    spectrum = spectrum.astype(np.complex64)
    index_at = index(target[0] + axis, target[1] + axis[:, None])
    steps = int(np.ceil((target[2] - top) / dz))
    dz, factors, owed = (target[2] - top) / steps, {}, {}

    def across(n, distance):
        return np.exp(1j * np.sqrt((k0 * n) ** 2 - lateral**2 + 0j) * distance).astype(np.complex64)

    for z in target[2] - dz * (np.arange(steps) + 0.5):
        n = index_at(z)
        if np.min(n) == np.max(n):
            owed[np.min(n)] = owed.get(np.min(n), 0) + dz
            continue
        while owed:
            spectrum *= across(*owed.popitem())
        field = np.empty_like(spectrum)
        for medium in np.unique(n):
            if medium not in factors:
                factors[medium] = across(medium, dz)
            np.copyto(field, fft.ifft2(spectrum * factors[medium]), where=n == medium)
        spectrum = fft.fft2(field)
    while owed:
        spectrum *= across(*owed.popitem())
    lit = lateral <= k0 * optics.numerical_aperture
    kx, ky = -kx[lit], -ky[lit]
    return kx, ky, spectrum[lit] * np.exp(1j * _kz(optics, kx, ky) * top)


def maps(heights, pitch, media):
    """An ``index`` for `plain_wpm`: centred maps of z, top first, between ``media``."""

    def index(x, y):
        where = np.array(np.broadcast_arrays(y, x)) / pitch
        faces = [
            ndimage.map_coordinates(z, where + (len(z) - 1) / 2, order=1, mode="nearest")
            for z in heights
        ]
        spans = [(face.min(), face.max(), face) for face in faces]

        def at(z):
            passed = sum(z > face if a < z < b else int(z >= b) for a, b, face in spans)
            return np.array(media)[passed]

        return at

    return index


def shells(center, radii, media, axis=None):
    """An ``index`` for `plain_wpm`, with ``media`` from the outside inwards."""

    def index(x, y):
        def at(z):
            r = x - center[0], y - center[1], z - center[2]
            along = 0 if axis is None else sum(a * b for a, b in zip(r, axis, strict=True))
            squared = r[0] ** 2 + r[1] ** 2 + r[2] ** 2 - along**2
            return np.array(media)[sum(squared < radius**2 for radius in radii)]

        return at

    return index


def voxels(n, pitch, z_step, top, below):
    """An ``index`` for `plain_wpm`: the nearest voxel of a centred volume of a few media."""

    def index(x, y):
        rows, columns = (
            np.clip(np.rint(part / pitch + (size - 1) / 2), 0, size - 1).astype(int)
            for part, size in zip((y, x), n.shape[1:], strict=True)
        )
        return lambda z: n[k][rows, columns] if (k := int((z - top) / z_step)) < len(n) else below

    return index


def exact_tube(center, radii, media, target, optics):
    """Helmholtz's equation, reflections and all, as a series of Bessel functions: tubes along y."""
    k0, rim = 2 * np.pi / optics.wavelength, optics.numerical_aperture
    dx, dz = target[0] - center[0], target[2] - center[2]
    r, angle, rows = np.hypot(dx, dz), np.arctan2(dx, dz), []
    for ky in k0 * rim * np.linspace(-0.9, 0.9, 10):
        q = np.sqrt((k0 * np.array(media)) ** 2 - ky**2)
        inside = int(np.sum(r < np.array(radii)))
        m = np.arange(int(q[inside] * r * 1.1 + 12))

        def waves(q, r, m=m):
            values = [special.jv(m, q * r), special.yv(m, q * r)]
            slopes = [q * special.jvp(m, q * r), q * special.yvp(m, q * r)]
            return np.array([values, slopes])

        # Each order's weights of J and Y in each medium, from the core outwards.
        weights = [np.array([np.ones(len(m)), np.zeros(len(m))])]
        for shell in reversed(range(len(radii))):
            edge = np.sum(np.nan_to_num(waves(q[shell + 1], radii[shell])) * weights[0], axis=1)
            (j, y), (dj, dy) = waves(q[shell], radii[shell])
            pair = np.array([edge[0] * dy - edge[1] * y, edge[1] * j - edge[0] * dj])
            weights.insert(0, pair * np.pi * radii[shell] / 2)
        radial = np.sum(waves(q[inside], r)[0] * weights[inside], axis=0)
        radial = radial / (weights[0][0] + 1j * weights[0][1]) * np.where(m, 2, 1) * 1j**m
        kx = np.arange(-k0, k0, k0 / 200) * rim
        kx = kx[np.hypot(kx, ky) <= k0 * rim]
        t = np.cos(np.outer(angle - np.arcsin(kx / q[0]), m)) @ radial
        t *= np.exp(1j * (_kz(optics, kx, ky) * center[2] - kx * dx))
        rows.append((kx, np.full(len(kx), ky), t))
    return tuple(np.concatenate(part) for part in zip(*rows, strict=True))
