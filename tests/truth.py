"""Scoring against the simulator's truth, faults and all."""

import numpy as np

from mbws_bluesky.optics import Calibration, Pupil, compute_wavefront, zernike_sum


def true_calibration(world):
    """What a perfect `calibrate` would find."""
    truth = world.settings
    d, sag = 250 * truth.distortion, truth.field_curvature
    return Calibration(
        truth.M,
        truth.M @ truth.C.T,
        truth.pupil_center,
        system_correction=np.negative(truth.aberration),
        sign=truth.slm_sign,
        response=np.abs(world.panel.phases),
        unmodulated=truth.slm_unmodulated,
        distortion=[[0, 0, 0, d, 0, d, 0], [0, 0, 0, 0, d, 0, d]],
        curvature=(sag, 0, sag),
    )


def true_share(world, pattern, offset, piezo, method="wpm"):
    """The signal at the brightest point of the focus that these settings make in the sample as it
    now lies, over the most that this SLM could give there.

    The surface, the index and the optics are the true ones. The best pattern gives each pixel the
    level nearest the true wavefront, from whichever turn of the panel's span serves best, and
    with the piston that makes most of the unmodulated light.
    """
    truth, optics = world.settings, world.true_optics
    aimed = 512 * np.linalg.solve(truth.M, offset)
    landed = aimed * (1 + truth.distortion * (aimed @ aimed) / 250**2)
    focus = piezo + truth.field_curvature * (landed @ landed) / 250**2 - world.drifted[2]
    x, y = landed - (world.positions["x"], world.positions["y"]) - world.drifted[:2]
    surface, z = world.true_surface, focus
    for _ in range(4):
        z += focus - surface.cone((x, y, z), optics).nominal_z
    wavefront = compute_wavefront(surface, (x, y, z), optics, method)

    def at_pixels(kx, ky):
        lens = zernike_sum(truth.aberration, kx / optics.k_max, ky / optics.k_max)
        return wavefront.transmission_at(kx, ky, focus) * np.exp(1j * lens)

    pupil = Pupil(optics, 200)
    k = np.array([pupil.kx, pupil.ky])
    pixel = np.rint(np.tensordot(truth.C, k, 1).T + truth.pupil_center).astype(int)
    size = np.array(pattern.shape[::-1])
    lit = pupil.inside & ((pixel >= 0) & (pixel < size)).all(axis=2).T  # a pupil may overhang
    k, (columns, rows) = k[:, lit], pixel.T[:, lit]
    index = np.ravel_multi_index((rows, columns), pattern.shape)
    t = at_pixels(*k) * world._beam(columns, rows)

    left, top = np.maximum([columns.min() - 4, rows.min() - 4], 0)
    right, bottom = np.minimum([columns.max() + 5, rows.max() + 5], size)
    panel = np.mgrid[left:right, top:bottom].astype(float)
    k_of_pixels = np.tensordot(np.linalg.inv(truth.C), (panel.T - truth.pupil_center).T, 1)
    wanted = np.rint(-np.angle(at_pixels(*k_of_pixels)).T * 256 / np.pi).astype(int) % 512
    phases, ideal = world.panel.phases, np.zeros_like(pattern)
    best = best_piston = 0
    for middle in phases.mean() + np.array([0, -0.5, 0.5]):
        goals = middle + (np.arange(512) * np.pi / 256 - middle + np.pi) % (2 * np.pi) - np.pi
        table = np.abs(goals[:, None] - phases).argmin(axis=1)
        for piston in range(0, 512, 64) if middle == phases.mean() else [best_piston]:
            levels = np.roll(table, piston).astype(np.uint8).take(wanted)
            ideal[top:bottom, left:right] = levels
            signal = abs(np.sum(t * world.panel.settled(ideal, index)))
            best, best_piston = max((best, best_piston), (signal, piston))

    field = np.zeros(pupil.inside.shape, complex)
    field[lit] = t * world.panel.settled(pattern, index)
    kz = np.sqrt((optics.k0 * optics.n_sample) ** 2 - pupil.kx**2 - pupil.ky**2)
    planes = [field * np.exp(1j * kz * dz) for dz in np.linspace(-6, 6, 49)]
    # A sample that is a prism moves an uncorrected focus aside.
    far, near = np.linspace(-10, 10, 81), np.linspace(-1.5, 1.5, 61)
    rough = np.abs([pupil.focus(plane, far, far) for plane in planes[::4]]).max(axis=0)
    y, x = far[list(np.unravel_index(rough.argmax(), rough.shape))]
    peak = max(np.abs(pupil.focus(plane, x + near, y + near)).max() for plane in planes)
    return float(peak / best) ** 4


def share_now(bench, method="wpm"):
    """`true_share` of the microscope as it stands, as after `correct_at`."""
    scanner, world = bench.microscope.scanner, bench.world
    offset = scanner.offset_x.get(), scanner.offset_y.get()
    return true_share(world, world.levels, offset, world.positions["z"], method)
