"""Sub-stacks: a few frames about a target, all with one pattern on the SLM."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from numpy.typing import NDArray

from ..optics import (
    LEVELS,
    Calibration,
    Interface,
    Model,
    Point,
    Wavefront,
    centred,
    check_panel,
    check_target,
    choose_method,
    pupil_pixels,
    require_coverage,
)
from ..runs import pupil_phase, wavefront_event
from . import _checks as check
from ._protocols import Plan
from ._run import Run
from ._stubs import move, set_scan, value_of


@dataclass(frozen=True)
class Site:
    """Where and how brightly one sub-stack is taken."""

    index: int
    target: Point
    depth: float
    nominal_z: float
    power: float
    gain: float


def surface_z(model: Model) -> float:
    """The z from which depths count."""
    return model.mean_z if isinstance(model, Interface) else model.top


@contextmanager
def _noting_depth(depth: float, model: Model) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        origin = f"Depth counts from z = {surface_z(model):.1f} µm"
        raise ValueError(f"At depth {depth:g} µm: {error} {origin}.") from None


def sites_in(
    run: Run, model: Model, method: str | None, depths: Any, x: Any, y: Any, power: Any, gain: Any
) -> list[Site]:
    """Check each target against the model, and record them for the wavefront callback."""
    depths, method = check.series("depths", depths), choose_method(model, method)
    xs, ys = check.series("x", x, len(depths)), check.series("y", y, len(depths))
    sites = []
    for index, light in enumerate(check.light(run, power, gain, len(depths))):
        target = xs[index], ys[index], surface_z(model) + depths[index]
        with _noting_depth(depths[index], model):
            cone = require_coverage(model, target, run.microscope.optics)
            check_target(model, target, run.microscope.optics, method, cone)
            check.reachable(run.microscope.piezo, [cone.nominal_z])
        sites.append(Site(index, target, depths[index], cone.nominal_z, *light))
    run.md |= {"method": method, "targets": [list(site.target) for site in sites]}
    return sites


class Substacks:
    """The shape that a run's sub-stacks share. Making one checks that all can be taken."""

    def __init__(
        self,
        run: Run,
        calibration: Calibration,
        sites: list[Site],
        *,
        frames: int,
        z_step: float,
        width: float,
        pixels: int,
        average: int,
    ) -> None:
        self.run, self.calibration, self.width = run, calibration, check.positive("width", width)
        self.offsets = centred(check.count("frames", frames), check.positive("z_step", z_step))
        self._pixels, self._average = check.count("pixels", pixels), check.count("average", average)
        self._taken = 0
        check_panel(calibration, run.microscope.optics)
        run.md["num_points"] = check.count("The number of frames", len(sites) * len(self.offsets))
        run.md["z_step"] = float(z_step)
        run.uses(calibration, calibration.zoom_for(width), self._pixels)
        for site in sites:
            check.reachable(run.microscope.piezo, site.nominal_z + self.offsets)
            check.scannable(run, **self.view(site.target[:2], width, self._pixels))

    def view(self, center: Any, width: float, pixels: int) -> dict[str, Any]:
        """Scanner settings for a frame ``width`` µm wide about (x, y)."""
        offset_x, offset_y = self.calibration.offset_for(*center)
        zoom = self.calibration.zoom_for(width)
        return {"zoom": zoom, "pixels": pixels, "offset_x": offset_x, "offset_y": offset_y}

    def illuminate(self, site: Site) -> Plan[None]:
        """Set power and gain in the dark, once the focus is at the depth that they are for."""
        microscope = self.run.microscope
        yield from move(microscope.laser.shutter, False)
        yield from move(microscope.piezo, site.nominal_z + float(self.offsets[0]))
        yield from move(microscope.laser.power, site.power, microscope.pmt.gain, site.gain)

    def _phase_of(self, pattern: NDArray, kx: NDArray, ky: NDArray) -> NDArray:
        at, _ = pupil_pixels(kx, ky, self.calibration.C, self.calibration.center, pattern.shape)
        return pattern.take(at).view(np.int8) * (2 * np.pi / LEVELS)

    def take(
        self, site: Site, correction: str, pattern: NDArray, wavefront: Wavefront | None = None
    ) -> Plan[None]:
        run, microscope = self.run, self.run.microscope
        yield from bps.checkpoint()
        yield from self.illuminate(site)
        yield from set_scan(microscope, **self.view(site.target[:2], self.width, self._pixels))
        yield from move(microscope.slm.pattern, pattern)
        shown = np.asarray((yield from value_of(microscope.slm.pattern)), np.uint8)
        phase_at = wavefront.phase_at if wavefront else partial(self._phase_of, shown)
        yield from run.emit(
            "wavefront",
            **wavefront_event(correction, site.index, site.target, site.depth, site.nominal_z),
            phase=pupil_phase(microscope.optics, phase_at),
            slm_pattern=shown,
        )
        for piezo in (site.nominal_z + self.offsets).tolist():
            yield from run.frame(
                microscope.piezo, piezo, average=self._average, substack=self._taken
            )
        self._taken += 1
