"""Frames of the bead slide, kept in focus and well exposed, with a count of what they cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...analysis import bead_light, contrast, light_noise, peak_position
from ...errors import InputError
from ...runs import Event, gain_setting
from .._core import checks as check
from .._core.corrector import show
from .._core.frames import frame, snap
from .._core.messages import Plan, T, move, value_of
from .._core.run import Run
from .._core.scanner import View
from .._core.spot import dark_frames, share_of_range

#: Of full scale: where the brightest pixel is put, and past where the light is turned down.
PEAK, PEAK_LIMIT = 0.18, 0.5
#: The noise of a reading, as a share of it. More light than this needs would only bleach.
NOISE = 0.012
DWELL = 4.0
#: s. Readings no longer than this keep a dim slide within five minutes.
LONGEST_READING = 0.2
#: What a real rig is taken to need, s: beyond a frame's pixels, and for a pattern or a move.
_SECONDS = {"frames": 0.01, "patterns": 0.1, "piezo_moves": 0.05, "stage_moves": 1.0}
_FLYBACK = 1.25


@dataclass(frozen=True)
class Choices:
    """The user's arguments, checked."""

    parts: set[str]
    frames: View
    #: Whether the zoom of ``frames`` is the user's.
    chosen: bool
    gradient: float | None
    #: The stage's first, short and long moves, µm.
    distances: tuple[float, float, float]


class Slide:
    """The microscope as a calibration uses it.

    Frames and readings are divided by the gain and the squared power, so that they can be compared
    when the light has had to be turned down between them.
    """

    def __init__(self, run: Run, choices: Choices, z: float, average: int) -> None:
        microscope, about = run.microscope, run.description
        self.run, self.optics = run, microscope.optics
        self.choices, self._average = choices, average
        #: The frames that are registered, and those that are only summed. See `choose_views`.
        self.wide = self.small = choices.frames
        #: Where the beads were last in focus.
        self.z = z = run.nearest(microscope.piezo, z)
        self.z_limits = run.limits_of(microscope.piezo, (z - 50, z + 50))
        power, gain = run.found["power"], run.found[gain_setting(about.channels, about.channel)]
        # What states no limits is never turned up.
        self._power_limits = run.limits_of(microscope.laser.power, (0, power))
        self._gain_limits = run.limits_of(run.gain, (0, gain))
        power = power if power > 0 else self._power_limits[1] / 10
        gain = gain if gain > 0 else self._gain_limits[1] / 10
        self.power = run.nearest(microscope.laser.power, power)
        self.gain = run.nearest(run.gain, gain)
        check.light(run, self.power, self.gain)
        self.ceiling, self.dwell = PEAK_LIMIT, 2 * DWELL
        self.cost = dict.fromkeys([*_SECONDS, "seconds"], 0.0)
        self._view = View()
        self._piezo, self._dark = math.nan, (math.nan, (math.nan, math.nan))

    def count(self, what: str, number: int = 1) -> None:
        self.cost[what] += number
        self.cost["seconds"] += number * _SECONDS[what]
        if what == "frames":
            pixels, dwell = self._view.pixels, self._view.dwell
            self.cost["seconds"] += number * _FLYBACK * pixels**2 * dwell / 1e6

    def possible(self, view: View) -> View:
        """The nearest that the scanner can do, at the usual dwell unless the view has its own."""
        return self.run.steered.possible(replace(view, dwell=view.dwell or DWELL))

    def aim(self, view: View) -> Plan[View]:
        self._view = self.possible(view)
        yield from self.run.scanner.aim(self._view)
        return self._view

    def show(self, pattern: NDArray) -> Plan[None]:
        self.count("patterns")
        yield from show(self.run.microscope, pattern)

    def _go_to(self, z: float | None) -> Plan[None]:
        z = float(np.clip(self.z if z is None else z, *self.z_limits))
        if z != self._piezo:
            self.count("piezo_moves")
            yield from move(self.run.microscope.piezo, z)
            self._piezo = z

    @property
    def brightness(self) -> float:
        return self.gain * self.power**2

    @property
    def brightest(self) -> float:
        return self._gain_limits[1] * self._power_limits[1] ** 2

    def light(self, brightness: float, power: float) -> Plan[None]:
        """Set this `brightness`, with the power as near ``power`` as the gain's limits allow."""
        power = float(np.clip(power, *self._power_limits))
        gain = float(np.clip(brightness / power**2, *self._gain_limits))
        power = float(np.clip(math.sqrt(brightness / gain), *self._power_limits))
        steps = [(self.run.microscope.laser.power, power), (self.run.gain, gain)]
        for setting, value in steps if power < self.power else steps[::-1]:  # what falls, first
            yield from move(setting, value)
        self.power, self.gain = power, gain

    def _peak(self, image: NDArray) -> float:
        if image.max() >= self.run.scanner.full_scale:
            return math.inf
        return share_of_range(self.run, float(image.max()), float(np.median(image[::3, ::3])))

    def _guard(self, peak: float) -> Plan[bool]:
        """Turn the light down if it is near full scale. True if it had reached that."""
        if peak > self.ceiling:
            before = self.brightness
            yield from self.light(before * self.ceiling / 3 / min(peak, 3), self.power)
            if math.isinf(peak) and self.brightness > 0.99 * before:
                raise InputError(
                    "The slide saturates the detector at the lowest power and gain that the rig "
                    "allows. Use dimmer beads or a filter."
                )
        return math.isinf(peak)

    def _take(self, z: float | None, labels: Event) -> Plan[tuple[NDArray, float]]:
        """Counts as they were read, and the `brightness` that they were read at."""
        yield from self._go_to(z)
        for _ in range(8):
            self.count("frames", self._average if labels else 1)
            taking = frame(self.run, average=self._average, **labels) if labels else snap(self.run)  # type: ignore[arg-type]
            image, brightness = np.asarray((yield from taking), float), self.brightness
            if (yield from value_of(self.run.channel.saturated)):
                self.run.scanner.full_scale = min(self.run.scanner.full_scale, float(image.max()))
            if not (yield from self._guard(self._peak(image))):
                return image, brightness
        raise InputError("The detector stays saturated as the light is turned down. Check it.")

    def look(
        self, z: float | None = None, series: str = "", move: ArrayLike = (0, 0)
    ) -> Plan[NDArray]:
        """A frame, in focus unless ``z`` is given. One of a ``series`` is recorded."""
        labels: Event = {"move": np.array(move, float), "offset": np.array(self._view.offset)}
        image, brightness = yield from self._take(z, {"series": series, **labels} if series else {})
        return image / brightness

    def _dark_level(self) -> Plan[float]:
        if self._dark[1] != (settings := (self.gain, self._view.dwell)):
            self._dark = float((yield from dark_frames(self.run, 2)).mean(dtype=float)), settings
            self.count("frames", 2)
        return self._dark[0]

    def readings(self, make: Callable[[T], NDArray], settings: Sequence[T]) -> Plan[NDArray]:
        """The beads' light with the pattern ``make(setting)`` of each setting."""
        images: list[NDArray] = []

        def keep(image: NDArray) -> float:
            images.append(np.array(image))
            return 0.0

        yield from self._go_to(None)
        while True:
            dark, brightness = (yield from self._dark_level()), self.brightness
            yield from self.run.probe(make, settings, keep)
            self.run.saturated_readings = 0  # any such are taken again, with less light
            self.count("frames", len(settings))
            self.count("patterns", len(settings))
            taken = np.array(images[-len(settings) :])  # a pause repeats the patterns
            if not (yield from self._guard(max(map(self._peak, taken)))):
                return bead_light(taken - dark) / brightness

    def expose(self, view: View) -> Plan[None]:
        """The power sets the noise, and the gain the peak. At full power, `dwell` grows."""
        noisier = math.inf
        for _ in range(10):
            yield from self.aim(replace(view, dwell=self.dwell))
            dark = yield from self._dark_level()
            a, before = yield from self._take(None, {})
            b, after = yield from self._take(None, {})
            if not before == after == self.brightness:
                continue
            noise = light_noise(a - dark, b - dark)
            more_counts = float(np.clip(PEAK / max(self._peak(a), self._peak(b), 1e-6), 0.1, 4))
            more_photons = float(np.clip((noise / NOISE) ** 2, 0.25, 4))
            # Noise that more light did not lower is jitter; and none at all says nothing.
            if 0.3 < more_photons < 2.5 or NOISE < noisier < 1.15 * noise or noise < NOISE / 20:
                more_photons = 1.0
            noisier, power = noise if more_photons > 1 else math.inf, self.power
            if more_photons != 1 or not 0.6 < more_counts < 1.7:
                wanted = power * math.sqrt(more_photons)
                # Counts alone are no reason for more power.
                counts = min(before * more_counts, self._gain_limits[1] * wanted**2)
                yield from self.light(counts, wanted)
            if 0.8 < self.brightness / before < 1.25 and 0.9 < self.power / power < 1.1:
                longest = LONGEST_READING * 1e6 / view.pixels**2
                if more_photons <= 1 or self.dwell >= longest:
                    break
                self.dwell = min(2 * self.dwell, longest)
        yield from self.aim(replace(view, dwell=self.dwell))

    def find_focus(self, around: float, reach: float) -> Plan[float | None]:
        """Where frames have most contrast, sought outwards. None if that is nowhere in reach."""
        step, (low, high) = 0.7 * self.optics.depth_of_field, self.z_limits
        most, around = math.ceil(reach / step), min(max(around, low), high)
        allowed = [i for i in range(-most, most + 1) if low <= around + i * step <= high]
        seen: dict[int, float] = {}
        while True:
            best = max(seen, key=seen.__getitem__, default=0)
            clear = len(seen) >= 3 and seen[best] > 1.3 * min(seen.values())
            sharp = clear and all(seen.get(best + i, math.inf) < 0.7 * seen[best] for i in (-1, 1))
            near = [best + i for i in (-1, 1, -2, 2)] if clear else sorted(allowed, key=abs)
            wanted = [i for i in near if i in allowed and i not in seen]
            if sharp or not wanted:
                break
            seen[wanted[0]] = contrast((yield from self.look(around + wanted[0] * step)))
        if not (clear and best - 1 in seen and best + 1 in seen):
            return None
        steps = np.arange(best - 1, best + 2)
        return peak_position(around + steps * step, np.array([seen[i] for i in steps.tolist()]))

    def settle(self) -> Plan[None]:
        """Follow the drift and the bleaching, in the small frames."""
        yield from self.aim(replace(self.small, dwell=self.dwell))
        if (z := (yield from self.find_focus(self.z, 8 * self.optics.depth_of_field))) is None:
            raise InputError(
                f"The beads, last in focus at {self.z:.1f} µm, were lost. Check that the slide is "
                "held fast, does not bleach, and is in focus well inside the piezo's limits."
            )
        self.z = z
        yield from self.expose(self.small)
