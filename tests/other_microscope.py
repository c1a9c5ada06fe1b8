"""A second simulated microscope, as a lab would connect it: through driver classes of its own.

It shares no code with the package's simulator or solvers, and models each fault in another way.
`rig_file(folder, LABS["name"])` writes its rig, and returns that and the `Hardware` behind it.
"""

import json
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage, special

from mbws_bluesky import drivers

SAMPLES, PADDED = 56, 256
FROM_MIDDLE = np.hypot(*(np.indices((PADDED, PADDED)) - PADDED // 2))


def turned(degrees, first=1.0, second=1.0):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[c * first, -s * second], [s * first, c * second]])


@dataclass(frozen=True)
class Lab:
    """Lengths are µm, and places on the SLM (column, row)."""

    wavelength: float = 0.92
    aperture: float = 1.0
    n_immersion: float = 1.333
    n_sample: float = 1.38
    index_error: float = 0.0
    #: µm on the sample per zoom-1 field; and pixels of the SLM per pupil radius.
    scan: np.ndarray = field(default_factory=lambda: turned(90, 620, -640))
    pupil: np.ndarray = field(default_factory=lambda: turned(8, 215, 220))
    slm: tuple = (512, 512)
    center: tuple = (243.6, 270.2)
    #: The beam's place and its radius, in pupil radii.
    beam: tuple = (0.0, 0.0, np.inf)
    #: The phase at even steps of the level, in turns.
    response: tuple = (0, -0.03, -0.14, -0.36, -0.66, -0.95, -1.16, -1.27, -1.3)
    #: The share of each pixel's field that is its neighbours', and a reflection from the window.
    leak: float = 0.3
    window: complex = 0.08 + 0.1j
    #: Radians at the rim of r²cos2θ, r³sinθ, r³cos3θ, r⁴ and r⁴sin2θ.
    aberration: tuple = (1.0, -1.4, 0.6, -2.5, 0.5)
    #: Each galvo's cubic error, and the lens's, as shares at 250 µm.
    galvo_error: tuple = (0.01, -0.005)
    barrel: float = -0.03
    #: At 250 µm along x and along y.
    sag: tuple = (-9.0, -6.5)
    vignetting: float = 450.0
    slide_z: float = 87.0
    slide_slope: tuple = (0.008, -0.004)
    bead_radius: float = 0.25
    area_per_bead: float = 150.0
    #: Photons per µs at a perfect focus at 10% power, and of stray light.
    brightness: float = 12.0
    stray: float = 0.02
    #: Counts per photon per µs at gain 1; or, if `counting`, a count per photon.
    counts: float = 25.0
    counting: bool = False
    offset: float = 200.0
    read_noise: float = 4.0
    full_scale: int = 4095
    flicker: float = 0.005
    #: e-foldings of a bead per 100 frames at 10% power; µm per frame.
    bleaching: float = 0.005
    drift: tuple = (0.001, -0.0005, 0.001)
    power: float = 10.0
    power_limits: tuple = (0.0, 35.0)
    gain: float = 1.0
    gain_limits: tuple = (0.1, 4.0)
    piezo: float = 50.0
    piezo_limits: tuple = (0.0, 450.0)
    stage_limits: tuple = (0.0, 25000.0)
    stage_play: float = 0.6
    stage_noise: float = 0.05
    by_hand: bool = False
    zoom_limits: tuple = (1.0, 100.0)
    seed: int = 0


LABS = {
    # Dim and sparse, 37 µm out of focus, on a small reversed SLM with an S-shaped response.
    "small": Lab(),
    # Large, dense, very bright beads; a wide field at a low NA; a response with a dead start.
    "wide": Lab(
        wavelength=1.04,
        aperture=0.6,
        n_sample=1.43,
        scan=turned(-27, 1500, 1420),
        pupil=turned(180, 330, -400),
        slm=(1024, 1272),
        center=(735.0, 452.5),
        beam=(0.2, -0.1, 1.2),
        response=(0, 0, 0.1, 0.42, 0.72, 0.98, 1.2, 1.37, 1.5),
        window=-0.2,
        aberration=(-1.6, 2.0, 0.0, 3.0, -0.8),
        galvo_error=(0.0, 0.0),
        barrel=0.012,
        sag=(4.0, 4.0),
        vignetting=900.0,
        slide_z=38.0,
        bead_radius=0.55,
        area_per_bead=40.0,
        brightness=30000.0,
        counts=60.0,
        offset=1000.0,
        read_noise=30.0,
        full_scale=32767,
        gain_limits=(0.0, 10.0),
        stage_limits=(-1000.0, 1000.0),
    ),
    # Photon counting with a fixed gain, the laser at zero, few beads, and a stage moved by hand.
    "counting": Lab(
        wavelength=0.8,
        aperture=1.05,
        n_sample=1.40,
        scan=turned(0, -540, 540),
        pupil=turned(-45, 500, 500),
        slm=(1080, 1920),
        center=(1100.0, 530.0),
        beam=(-0.1, 0.05, 1.5),
        response=(0, 0.2, 0.38, 0.54, 0.68, 0.8),
        window=0.0,
        barrel=0.035,
        sag=(8.0, 8.0),
        slide_z=47.0,
        bead_radius=0.1,
        area_per_bead=500.0,
        brightness=6.0,
        counting=True,
        offset=0.0,
        read_noise=0.0,
        flicker=0.01,
        power=0.0,
        gain_limits=(1.0, 1.0),
        stage_limits=(-5000.0, 5000.0),
        stage_play=0.0,
        stage_noise=0.3,
        by_hand=True,
        zoom_limits=(1.0, 20.0),
    ),
}


def random_lab(seed):
    """One that nobody has tuned anything on."""
    rng = np.random.default_rng([seed, 9])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sign():
        return float(rng.choice([-1, 1]))

    slm = [(512, 512), (600, 800), (1024, 1024), (1080, 1920)][rng.integers(4)]
    radius, field = min(slm) * rng.uniform(0.3, 0.44), between(480, 1300)
    curve = np.linspace(0, 1, 9) ** between(0.7, 1.5)
    full_scale = int(rng.choice([4095, 16383, 65535]))
    return Lab(
        wavelength=rng.uniform(0.78, 1.06),
        aperture=rng.uniform(0.6, 1.0),
        n_sample=rng.uniform(1.36, 1.42),
        scan=turned(rng.uniform(0, 360), field, sign() * field * rng.uniform(0.95, 1.05)),
        pupil=turned(rng.uniform(0, 360), radius, sign() * radius * rng.uniform(0.97, 1.03)),
        slm=slm,
        center=tuple(np.array(slm[::-1]) / 2 + rng.uniform(-0.05, 0.05, 2) * min(slm)),
        beam=(*rng.uniform(-0.15, 0.15, 2), between(1.1, 4)),
        response=tuple(sign() * rng.uniform(0.8, 1.5) * curve),
        leak=rng.uniform(0, 0.4),
        window=rng.uniform(0, 0.18) * np.exp(2j * np.pi * rng.random()),
        aberration=tuple(rng.normal(0, [0.8, 1.3, 0.7, 2.5, 0.6])),
        barrel=rng.uniform(-0.035, 0.035) * min(1, (700 / field) ** 2),
        galvo_error=(0.0, 0.0),
        sag=(rng.uniform(-10, 10),) * 2,
        vignetting=field * between(0.6, 2),
        slide_z=rng.uniform(25, 75),
        bead_radius=between(0.1, 0.5),
        area_per_bead=between(15, 400),
        brightness=between(8, 3000),
        stray=between(0.003, 0.1),
        counts=full_scale * between(0.001, 0.01),
        offset=full_scale * rng.uniform(0, 0.05),
        read_noise=full_scale * between(1e-4, 2e-3),
        full_scale=full_scale,
        flicker=between(0.002, 0.02),
        bleaching=between(0.001, 0.03),
        seed=seed,
    )


class Hardware:
    def __init__(self, lab):
        self.lab, self.rng = lab, np.random.default_rng(lab.seed)
        self.power, self.gain, self.piezo = lab.power, lab.gain, lab.piezo
        self.stage, self.stage_truly = np.zeros(2), np.zeros(2)
        self.open = self.tripped = False
        self.holder, self.levels = "sample", np.zeros(lab.slm, np.uint8)
        #: What was asked of it.
        self.frames = self.patterns = self.saturated = 0
        self.pixel_seconds = self.most_power = 0.0

        self.k0 = 2 * np.pi / lab.wavelength
        self.response = 2 * np.pi * _curve(lab.response)
        self.beads = self.rng.uniform(-1000, 1000, (round(4e6 / lab.area_per_bead), 2))
        self.glow = self.rng.uniform(0.6, 1.2, len(self.beads))
        self.buried = self.rng.uniform(0, 64, (500, 3))  # repeated throughout the sample
        self.ripples = self.rng.normal(0, 0.033, (12, 2)), self.rng.uniform(0, 7, 12)
        self.grid = self._pupil(SAMPLES)
        self.pitch = lab.wavelength / lab.aperture * SAMPLES / PADDED / 2
        cycles = np.hypot(fft.rfftfreq(PADDED), fft.fftfreq(PADDED)[:, None]) / self.pitch
        size = 2 * np.pi * lab.bead_radius * cycles + 1e-6
        self.ball = np.float32(3 * special.spherical_jn(1, size) / size)
        self.surveyed = None, None

    def _pupil(self, samples):
        """k, kz, the SLM's pixel, and the light that comes to it, for each direction."""
        lab, axis = self.lab, (np.arange(samples) - (samples - 1) / 2) * 2 / samples
        u = np.array(np.meshgrid(axis, axis))
        r, angle = np.minimum(np.hypot(*u), 1), np.arctan2(u[1], u[0])
        shapes = [
            r**2 * np.cos(2 * angle),
            (r**3 - 2 * r / 3) * np.sin(angle),
            r**3 * np.cos(3 * angle),
            r**4 - r**2,
            r**4 * np.sin(2 * angle),
        ]
        beam = np.exp(-((u[0] - lab.beam[0]) ** 2 + (u[1] - lab.beam[1]) ** 2) / lab.beam[2] ** 2)
        beam *= np.hypot(*u) <= 1
        light = beam / beam.sum() * np.exp(1j * np.tensordot(lab.aberration, shapes, 1))
        column, row = np.rint(np.tensordot(lab.pupil, u, 1).T + lab.center).T.astype(int)
        pixel = row.clip(1, lab.slm[0] - 2), column.clip(1, lab.slm[1] - 2)
        kz = self.k0 * np.sqrt(lab.n_immersion**2 - (lab.aperture * r) ** 2)
        return self.k0 * lab.aperture * u / np.maximum(np.hypot(*u), 1), kz, pixel, light

    def _reflected(self, level_at, row, column):
        steps = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]
        own, *others = (np.exp(1j * self.response)[level_at(row + i, column + j)] for i, j in steps)
        return (1 - self.lab.leak) * own + self.lab.leak * sum(others) / 4 + self.lab.window

    def landing(self, fields):
        """The (x, y) in the lab of scanner positions ``[2, ...]``, and the focus's sag there."""
        lab = self.lab
        cubic = np.reshape(lab.galvo_error, (2,) + (1,) * (fields.ndim - 1))
        fields = fields * (1 + cubic * (fields * np.linalg.norm(lab.scan, 2) / 250) ** 2)
        place = np.tensordot(lab.scan, fields, 1)
        place = place * (1 + lab.barrel * np.sum(place**2, axis=0) / 250**2)
        return place, np.tensordot(lab.sag, place**2, 1) / 250**2

    @property
    def moved(self):
        return np.append(self.stage_truly, 0) + np.multiply(self.lab.drift, self.frames)

    def surface(self, x, y):
        """The sample's height and its slopes, in its own coordinates."""
        height, slope = self.lab.piezo, 0
        for (a, b), start in zip(*self.ripples, strict=True):
            angle = a * x + b * y + start
            height = height + np.sin(angle)
            slope = slope + np.multiply.outer((a, b), np.cos(angle))
        return height, slope

    def path(self, k, kz, target, focus):
        """Each direction's phase at a point in the sample, by Fermat's principle."""
        n = self.k0 * (self.lab.n_sample + self.lab.index_error)
        across, sines = np.reshape(target[:2], (2,) + (1,) * kz.ndim), k / n
        height = self.lab.piezo
        for _ in range(12):
            cosine = np.sqrt(1 - np.sum(sines**2, axis=0))
            back = -sines / cosine * (target[2] - height)
            height, slope = self.surface(*(across + back))
            sines = (k + (kz - n * cosine) * slope) / n
        inside = np.sqrt(np.sum(back**2, axis=0) + (target[2] - height) ** 2)
        return np.sum(k * back, axis=0) + kz * (height - focus) + n * inside

    def _spot(self, wave):
        """A bead's image, against the beam's place less the bead's."""
        spot = np.abs(fft.fft2(wave.astype(np.complex64), (PADDED, PADDED))) ** 4
        return fft.fftshift(fft.irfft2(fft.rfft2(spot) * self.ball)).clip(0)

    def _beads_in(self, place, wave, kz, beads, defocus, glow):
        """Photons per µs at 10% power. Beads at nearly one depth share a spot."""
        size, image = place.shape[1], np.zeros(place.shape[1:])
        middle = place[:, size // 2, size // 2]
        steps = np.array(
            [
                place[:, size // 2, -1] - place[:, size // 2, 0],
                place[:, -1, size // 2] - place[:, 0, size // 2],
            ]
        ).T / (size - 1)
        pixels = np.rint(np.linalg.solve(steps, (beads - middle).T)).astype(int) + size // 2
        usual = np.median(defocus)
        planes = np.rint((defocus - usual) / 0.5)
        for plane in np.unique(planes):
            here = np.flatnonzero(planes == plane)
            spot = self._spot(wave * np.exp(1j * kz * (usual + 0.5 * plane)))
            furthest = FROM_MIDDLE[spot > 3e-4 * spot.max()].max()
            reach = int(furthest * self.pitch / np.linalg.norm(steps, -2)) + 2
            around = np.arange(-reach, reach + 1)
            columns, rows = pixels[:, here, None] + around
            seen = [(i >= 0) & (i < size) for i in (rows, columns)]
            seen = seen[0][:, :, None] & seen[1][:, None, :]
            flat = (size * rows[:, :, None] + columns[:, None, :])[seen]
            each = seen.sum(axis=(1, 2))  # pixels of each bead
            index = np.array([place[i].take(flat) - beads[here, i].repeat(each) for i in (1, 0)])
            light = ndimage.map_coordinates(spot, index / self.pitch + PADDED // 2, order=1)
            light = light * glow[here].repeat(each)
            image += np.bincount(flat, light, size * size).reshape(size, size)
        return image * self.lab.brightness

    def _light(self, scan):
        lab, moved, (k, kz, pixel, light) = self.lab, self.moved, self.grid
        axis = (np.arange(scan.pixels) - (scan.pixels - 1) / 2) / (scan.pixels * scan.zoom)
        in_lab, sag = self.landing(
            np.array(np.meshgrid(axis + scan.offset_x, axis + scan.offset_y))
        )
        dimming = np.exp(-np.sum(in_lab**2, axis=0) / lab.vignetting**2)
        place, focus = in_lab - moved[:2, None, None], self.piezo - moved[2]
        wave = light * self._reflected(lambda *at: self.levels[at], *pixel)
        low, high = place.min(axis=(1, 2)) - 8, place.max(axis=(1, 2)) + 8
        if self.holder == "slide":
            x, y = self.beads.T
            near = np.flatnonzero((low[0] < x) & (x < high[0]) & (low[1] < y) & (y < high[1]))
            beads = self.beads[near]
            defocus = lab.slide_z + beads @ lab.slide_slope - focus
            defocus -= (beads + moved[:2]) ** 2 @ lab.sag / 250**2
            lit = np.abs(defocus) < 8 * lab.wavelength * lab.n_immersion / lab.aperture**2
            if not lit.any():
                return 0.0
            image = self._beads_in(place, wave, kz, beads[lit], defocus[lit], self.glow[near[lit]])
            dose = (self.power / 10) ** 2 * scan.dwell / 4 * (scan.zoom * scan.pixels / 2000) ** 2
            self.glow[near[lit]] *= np.exp(-lab.bleaching / 100 * dose)
            return image * dimming
        image = np.zeros(sag.shape)
        if focus + sag.min() < lab.piezo + 16:
            key = scan, tuple(self.stage_truly)
            if self.surveyed[0] != key:
                self.surveyed = key, self.surface(*place)[0]
            image += special.expit((self.surveyed[1] - focus - sag) / 0.4) * 5
        if (high - low).max() < 100:
            middle, focus = (low + high) / 2, focus + sag.mean()
            z = self.depth_of(middle, focus)
            beads = (self.buried - (*middle, z) + 32) % 64 - 32 + (*middle, z)
            near = ((low < beads[:, :2]) & (beads[:, :2] < high)).all(axis=1)
            beads = beads[near & (abs(beads[:, 2] - z) < 6) & (beads[:, 2] > lab.piezo + 10)]
            if len(beads):
                wave = wave * np.exp(1j * self.path(k, kz, (*middle, z), focus))
                image += self._beads_in(
                    place,
                    wave,
                    self._kz_inside(k),
                    beads[:, :2],
                    beads[:, 2] - z,
                    np.ones(len(beads)),
                )
        return image * dimming

    def _kz_inside(self, k):
        return np.sqrt(
            (self.k0 * (self.lab.n_sample + self.lab.index_error)) ** 2 - np.sum(k**2, 0)
        )

    def depth_of(self, place, focus):
        """The z in the sample at which light that is aimed at ``focus`` gathers."""
        k, kz, _, light = self.grid
        inside, z = light != 0, focus
        terms = np.array([self._kz_inside(k), *k, np.ones(kz.shape)])[:, inside].T
        for _ in range(2):
            z -= np.linalg.lstsq(terms, self.path(k, kz, (*place, z), focus)[inside])[0][0]
        return z

    def frame(self, scan):
        lab, shape = self.lab, (scan.pixels,) * 2
        self.frames += 1
        self.pixel_seconds += scan.pixels**2 * scan.dwell / 1e6
        rate = np.full(shape, lab.stray)
        if self.open:
            self.most_power = max(self.most_power, self.power)
            rate += self._light(scan) * (self.power / 10 * self.rng.normal(1, lab.flicker)) ** 2
        photons = self.rng.poisson(rate * scan.dwell)
        counts = photons if lab.counting else photons * lab.counts * self.gain / scan.dwell
        self.tripped |= bool(
            counts.max() > 3 * lab.full_scale or counts.mean() > lab.full_scale / 8
        )
        counts = counts + self.rng.normal(lab.offset, lab.read_noise, shape)
        self.saturated += bool(counts.max() >= lab.full_scale)
        return np.rint(counts).clip(0, lab.full_scale).astype(np.uint16)

    def share(self, offset):
        """The focus's signal as things stand, over the best that the SLM allows."""
        lab, (k, kz, pixel, light) = self.lab, self._pupil(128)
        place, sag = self.landing(np.array(offset))
        place, focus = place - self.moved[:2], self.piezo + sag - self.moved[2]
        target = *place, self.depth_of(place, focus)
        phase = self.path(k, kz, target, focus) + np.angle(light)
        wave = abs(light) * np.exp(1j * phase)

        # The best levels, also at the neighbouring pixels, from the phase's local slope.
        steps = [np.angle(np.roll(wave, -1, axis) * wave.conj()) * 64 for axis in (1, 0)]
        slope = np.tensordot(np.linalg.inv(lab.pupil).T, steps, 1)

        def best_level(row, column):
            wanted = -phase - slope[0] * (column - pixel[1]) - slope[1] * (row - pixel[0])
            wanted = (
                (wanted + np.pi) % (2 * np.pi)
                - np.pi
                + np.ptp(self.response) / 2
                + self.response.min()
            )
            return np.abs(wanted[..., None] - self.response).argmin(axis=-1)

        unmodulated = np.sum(wave) * lab.window  # the right piston adds it in step
        best = abs(np.sum(wave * self._reflected(best_level, *pixel)) - unmodulated)
        best += abs(unmodulated)
        wave = wave * self._reflected(lambda *at: self.levels[at], *pixel)
        across = np.exp(1j * np.outer(np.linspace(-2, 2, 101), k[0, 64]))
        planes = (wave * np.exp(1j * self._kz_inside(k) * z) for z in np.linspace(-8, 8, 81))
        return (max(abs(across @ plane @ across.T).max() for plane in planes) / best) ** 4


def _curve(turns):
    return ndimage.map_coordinates(
        np.array(turns, float), [np.linspace(0, len(turns) - 1, 256)], order=2, mode="nearest"
    )


_CONNECTED = {}


class _Part:
    def __init__(self, port: str):
        self.hardware = _CONNECTED[port]
        self.lab = self.hardware.lab

    def identify(self):
        return "the other microscope"


class Scanner(_Part, drivers.ScannerDriver):
    pixel_limits, dwell_limits = (16, 1024), (1.0, 100.0)

    def __init__(self, port: str):
        super().__init__(port)
        self.full_scale, self.zoom_limits, self._parked = (
            self.lab.full_scale,
            self.lab.zoom_limits,
            True,
        )

    def _acquire(self, scan):
        self._parked = False
        return self.hardware.frame(scan)

    def park(self):
        self._parked = True

    def parked(self):
        return self._parked


class Pmt(_Part, drivers.PmtDriver):
    gain_limits = property(lambda self: self.lab.gain_limits)

    def gain(self):
        return self.hardware.gain

    def _set_gain(self, gain):
        self.hardware.gain = gain

    def overloaded(self):
        return self.hardware.tripped

    def reset(self):
        self.hardware.tripped = False


class Laser(_Part, drivers.LaserDriver):
    power_limits = property(lambda self: self.lab.power_limits)

    def power(self):
        return self.hardware.power

    def _set_power(self, power):
        self.hardware.power = power

    def shutter_open(self):
        return self.hardware.open

    def set_shutter(self, is_open):
        self.hardware.open = bool(is_open)


class Piezo(_Part, drivers.AxisDriver):
    limits = property(lambda self: self.lab.piezo_limits)

    def __init__(self, port: str):
        super().__init__(port)
        drivers.AxisDriver.__init__(self)

    def position(self):
        return self.hardware.piezo

    def _start(self, target):
        self.hardware.piezo = target

    def _moving(self):
        return False

    def _halt(self):
        pass


class _StageAxis(Piezo):
    limits = property(lambda self: self.lab.stage_limits)

    def __init__(self, port, axis):
        super().__init__(port)
        # The axes move at the same time, so they cannot share their random numbers.
        self._axis, self._rng = axis, np.random.default_rng([self.lab.seed, axis])

    def position(self):
        return float(self.hardware.stage[self._axis])

    def _start(self, target):
        if direction := np.sign(target - self.position()):
            error = self._rng.normal(-direction * self.lab.stage_play, self.lab.stage_noise)
            self.hardware.stage[self._axis] = target
            self.hardware.stage_truly[self._axis] = target + error


class Stage(_Part, drivers.StageDriver):
    def __init__(self, port: str):
        super().__init__(port)
        self.x, self.y, self.manual = _StageAxis(port, 0), _StageAxis(port, 1), self.lab.by_hand


class Slm(_Part, drivers.SlmDriver):
    def __init__(self, port: str):
        super().__init__(port)
        drivers.SlmDriver.__init__(self, self.lab.slm)

    def _show(self, pattern):
        self.hardware.levels = pattern
        self.hardware.patterns += 1


class Holder(_Part, drivers.SelectorDriver):
    choices = ("sample", "slide")

    def state(self):
        return self.hardware.holder

    def _select(self, state):
        self.hardware.holder = state


def rig_file(folder, lab):
    path = folder / "other.toml"
    hardware = _CONNECTED[str(path)] = Hardware(lab)
    lines = ["format = 1", "[optics]", f"numerical_aperture = {lab.aperture}"]
    lines += [f"{key} = {getattr(lab, key)}" for key in ("wavelength", "n_immersion", "n_sample")]
    for kind in (Scanner, Pmt, Laser, Piezo, Stage, Slm, Holder):
        lines += [f"[{kind.__name__.lower()}]", f'driver = "{__name__}:{kind.__name__}"']
        lines.append(f"port = {json.dumps(str(path))}")
    path.write_text("\n".join(lines), encoding="utf-8")
    return path, hardware
