"""The virtual microscope. It knows only what hardware would: its instruments' settings."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..optics import REFERENCE_PIXELS, Model, Optics, phasor, pupil_pixels, serial_blas, zernike_sum
from ._detector import Detector
from ._fluorescence import Fluorescence
from ._frame import Frame
from ._panel import SLM_SHAPE, Panel
from ._sample import SURFACE_Z
from ._settings import Simulation, rotation

CAMERA_SHAPE = (544, 1024)
CAMERA_FULL_SCALE = 4095
#: The power (%) to which the brightnesses refer.
REFERENCE_POWER = 20.0
#: The distance from the axis, µm, to which `distortion` and `field_curvature` refer.
FAULT_RADIUS = 250.0
#: A frame's time over that of its pixels.
FLYBACK = 1.2
#: 1/e radius of the beam's field on the SLM, pixels.
BEAM_RADIUS = 1200.0
CAMERA_TO_SLM = rotation(3.7) @ np.diag([-2.31, 2.34])


class VirtualMicroscope:
    """The state that all simulated drivers of one rig share, and the images that follow from it."""

    def __init__(
        self, settings: Simulation, optics: Optics, channels: int = 1, mirror: bool = True
    ) -> None:
        """Without a flip ``mirror``, a beam splitter feeds both the camera and the sample."""
        self.settings, self.optics = settings, optics
        self.positions = {"x": 0.0, "y": 0.0, "z": SURFACE_Z}
        self.selected = {"mirror": "out" if mirror else "splitter", "holder": settings.mounted}
        self.panel = Panel(settings)
        #: Seconds that frames, moves and the SLM would have taken so far. Drift follows it.
        self.clock = 0.0
        self.power, self.exposure = REFERENCE_POWER, 5.0
        self.shutter_open = False

        #: For tests and scoring only.
        self.true_optics = replace(optics, n_sample=optics.n_sample + settings.index_error)
        self._laser_rng = np.random.default_rng([settings.seed, 5])
        self._field_to_sample = REFERENCE_PIXELS * np.linalg.inv(settings.M)
        self._rng = np.random.default_rng([settings.seed, 3])
        self._lock = threading.Lock()
        # Each channel has its own noise, so that adding one leaves the others' data as it was.
        further = (np.random.default_rng([settings.seed, 3, i]) for i in range(1, channels))
        self.detectors = [
            Detector(rng if settings.noise else None, settings.read_noise)
            for rng in (self._rng, *further)
        ]

    @property
    def levels(self) -> NDArray:
        return self.panel.levels

    @property
    def drifted(self) -> NDArray:
        """How far the sample and the slide have moved by themselves, (x, y, z) µm."""
        return np.multiply(self.settings.drift, self.clock / 60)

    @property
    def gain(self) -> float:
        """The first channel's."""
        return self.detectors[0].gain

    @cached_property
    def _fluorescence(self) -> Fluorescence:
        return Fluorescence(self.settings, self.true_optics)

    @property
    def true_surface(self) -> Model:
        """For tests and scoring only."""
        return self._fluorescence.sample.model

    def _beam(self, columns: NDArray, rows: NDArray) -> NDArray:
        column, row = self.settings.beam_center
        return np.exp(-((columns - column) ** 2 + (rows - row) ** 2) / BEAM_RADIUS**2)

    @cached_property
    def _illumination(self) -> tuple[NDArray, NDArray]:
        """The SLM pixel behind each plane wave, and the wave's field before the SLM."""
        light, settings, k_max = self._fluorescence, self.settings, self.optics.k_max
        # A place in the pupil is an angle, so its k falls as the wavelength grows.
        C = settings.C * self.optics.wavelength / Optics().wavelength
        index, lit = pupil_pixels(light.kx, light.ky, C, settings.pupil_center, SLM_SHAPE)
        beam = self._beam(*np.unravel_index(index, SLM_SHAPE)[::-1]) * light.inside
        aberration = zernike_sum(settings.aberration, light.kx / k_max, light.ky / k_max)
        return index, (beam * lit / beam.sum()).astype(np.float32) * phasor(aberration)

    def _frame(self, zoom: float, offset: tuple[float, float], pixels: int, grain: float) -> Frame:
        """The drift is rounded to ``grain`` µm, so that frames in turn can share their geometry."""
        x, y = (self._field_to_sample @ offset).tolist()
        (a, b), (c, d) = (self._field_to_sample / (zoom * pixels)).tolist()
        dx, dy, dz = (round(v * self.clock / 60 / grain) * grain for v in self.settings.drift)
        stage, z = (self.positions["x"] + dx, self.positions["y"] + dy), self.positions["z"] - dz
        faults = self.settings.distortion, self.settings.field_curvature
        distortion, curvature = (fault / FAULT_RADIUS**2 for fault in faults)
        return Frame((x, y), stage, ((a, b), (c, d)), pixels, z, distortion, curvature)

    def _rates(
        self, zoom: float, offset: tuple[float, float], pixels: int, dwell: float
    ) -> list[NDArray]:
        """Photons per µs in each channel."""
        on_slide = self.selected["holder"] == "slide"
        blocked = not self.shutter_open or self.selected["mirror"] == "in"
        if blocked or (on_slide and self.settings.slide == "blank"):
            return [np.zeros((pixels, pixels))] * len(self.detectors)
        flicker = max(1 + self.settings.laser_noise * self._laser_rng.standard_normal(), 0)
        excitation = (self.power * flicker / REFERENCE_POWER) ** 2
        seen = {detector.sees for detector in self.detectors}
        specimen = np.zeros((pixels, pixels))
        if seen != {"dye"}:
            index, beam = self._illumination
            frame = self._frame(zoom, offset, pixels, 0.002)
            pupil = beam * self.panel.field(index, self.clock)
            specimen = self._fluorescence.specimen(frame, on_slide, pupil, excitation * dwell)
        dye = self._fluorescence.dye(self._frame(zoom, offset, pixels, 0.05), on_slide)
        light = {"all": specimen + dye, "specimen": specimen, "dye": np.zeros_like(specimen) + dye}
        return [light[d.sees] * excitation for d in self.detectors]

    def frame(
        self,
        zoom: float,
        offset: tuple[float, float],
        pixels: int,
        dwell: float,
        row_shifts: tuple[float, float] = (0.0, 0.0),
    ) -> NDArray[np.uint16]:
        """Counts, ``[channel, row, column]``. Even and odd rows move by ``row_shifts`` pixels."""
        frames, half_time = [], FLYBACK * pixels**2 * dwell * 1e-6 / 2
        with self._lock, serial_blas():
            self.clock += half_time  # a frame shows the microscope as it is in its middle
            rates = self._rates(zoom, offset, pixels, dwell)
            self.clock += half_time
            for detector, rate in zip(self.detectors, rates, strict=True):
                photons = (rate + self.settings.stray_light) * dwell
                for parity, shift in enumerate(row_shifts):
                    if shift:
                        rows = photons[parity::2]
                        rows[:] = ndimage.shift(rows, (0, shift), order=1, mode="nearest")
                frames.append(detector.counts(photons, dwell))
        return np.array(frames)

    def camera_picture(self) -> NDArray[np.uint16]:
        """The SLM as the camera sees it, through an aperture that stops fine gratings' light."""
        picture = np.zeros(CAMERA_SHAPE)
        if self.shutter_open and self.selected["mirror"] != "out":
            field = self.panel.reflected(self.panel.phases)[self.levels]
            binned = (field[::2, ::2] + field[1::2, ::2] + field[::2, 1::2] + field[1::2, 1::2]) / 4
            passed = np.abs(ndimage.gaussian_filter(binned, 1.2)) ** 2
            pixel = np.indices(CAMERA_SHAPE)[::-1] - np.array([498.2, 279.6])[:, None, None]
            columns, rows = np.tensordot(CAMERA_TO_SLM, pixel, 1) + np.array([[[960]], [[576]]])
            picture = ndimage.map_coordinates(
                passed, [(rows - 0.5) / 2, (columns - 0.5) / 2], order=1
            )
            picture *= self._beam(columns, rows) ** 2 * 45 * self.exposure * self.power
        if self.settings.noise:
            with self._lock:
                picture += np.sqrt(picture + 9) * self._rng.standard_normal(CAMERA_SHAPE)
        return np.clip(np.rint(picture + 12), 0, CAMERA_FULL_SCALE).astype(np.uint16)
