"""Why is my gain low?"""

from dataclasses import asdict, replace

import numpy as np
from numpy.typing import NDArray

from ..._console import say
from ...analysis import (
    Evidence,
    brightness,
    core_of,
    fading,
    judged,
    loss_of,
    photon_size,
    smoothed,
    untested,
    weighed,
    width_of,
)
from ...errors import InputError
from ...optics import (
    PhaseAt,
    SlmCorrector,
    Wavefront,
    added,
    blur_between,
    centred,
    predict_focus,
    solve,
)
from ...protocols import MicroscopeLike
from ...runs import Diagnosis
from .._core import checks as check
from .._core.inputs import CalibrationGiven, Inputs, ModelGiven, Site
from .._core.messages import Plan, move
from .._core.run import Metadata, Run, planned, this_run
from .._core.targets import (
    approach,
    baseline_pattern,
    baselines,
    computed,
    record_inputs,
    resolve_inputs,
    site_in,
)
from .._model.index import IndexSearch, sensitivity
from .._model.register import Registrar
from .._search.spots import check_search, find_spots
from .._search.watch import Watch
from .slm import LENS, SlmChecks

_CHECKS = (
    *("dark noise", "saturation", "stability", "bleaching", "SLM settling", "unmodulated light"),
    *("calibration", "survey", "index", "gain"),
)
#: µm into the sample's own medium at which instruments are tested, since the model matters little.
_SHALLOW = 30.0
# So many close frames give a spot about the light of one sub-stack of `model_stack`.
_SERIES = 24
# Noise, neighbours and the spot's own size lower a measured gain, so less than this share of the
# prediction is needed for a fault.
_LEAST_GAIN = 0.3


def _shallow_depth(inputs: Inputs, site: Site) -> float:
    depths = np.linspace(0, site.depth, 400)
    indices = inputs.model.index_at(
        *site.target[:2], inputs.model.surface_z + depths, inputs.optics
    )
    other = depths[np.abs(indices - indices[-1]) > 0.01]
    return float(min(site.depth, _SHALLOW + other.max(initial=0.0)))


class _Examination:
    """The checks, in an order in which each fault is known before it can mislead another check."""

    def __init__(
        self, run: Run, inputs: Inputs, site: Site, width: float, light: tuple[float, float]
    ) -> None:
        self._run, self._inputs, self._site = run, inputs, site
        self._width, (self._power, self._gain) = width, light
        self._shallow = site_in(run, inputs, *site.target[:2], _shallow_depth(inputs, site))
        for place in (site, self._shallow):
            check_search(run, inputs, place, 3 * width)
        reach = (LENS + 5) * inputs.optics.depth_of_field
        check.reachable(
            run.microscope.piezo, [self._shallow.nominal_z - reach, site.nominal_z + reach]
        )
        self._evidence: list[Evidence] = []
        #: That new frames are unlike the survey, which an unsteady laser also brings about.
        self._unlike: Evidence | None = None
        self._jitter, self._patient = 0.05, False
        try:
            self._registrar: Registrar | None = Registrar(run, inputs)
        except InputError as error:
            self._registrar = None
            self._note(untested("survey", str(error)))

    def _note(self, *evidence: Evidence) -> None:
        self._evidence += evidence

    def _faulty(self, *checks: str) -> bool:
        return any(judged(name, self._evidence).verdict == "fault" for name in checks)

    def diagnosis(self) -> Diagnosis:
        """A low gain is laid on the sample only if every other check has cleared its suspect."""
        *others, gain = (judged(name, self._evidence) for name in _CHECKS)
        if gain.verdict == "fault":
            if any(finding.verdict != "ok" for finding in others):
                first = "Mend any fault, and ask again on a brighter spot or with a longer dwell."
            else:
                first = "No check explains it. Far from the axis, calibrate again."
            gain = replace(gain, cure=f"{first} {gain.cure}")
        return Diagnosis((*others, gain))

    def survey(self, wavefront: Wavefront) -> Plan[None]:
        if self._registrar is None:
            return
        inputs, match = self._inputs, (yield from self._registrar.measure(self._inputs))
        if not match.holds:
            measured = f"{match.unexplained:.0%} of new frames at the surface is unlike the survey."
            cure = "The sample has changed. Survey again."
            self._unlike = Evidence("survey", measured, 0.9, cure)
            self._note(self._unlike)
            return
        moved = match.shift - inputs.shift
        now = inputs.model.shifted(*moved)
        true = yield from self._run.compute(
            solve, now, self._site.target, inputs.optics, inputs.method
        )
        loss = loss_of(blur_between(inputs.optics, wavefront.phase_at, true.phase_at))
        measured = "The sample has drifted by ({:z.1f}, {:z.1f}, {:z.1f}) µm.".format(*moved)
        cure = "Run register, or time_lapse with register_every."
        self._note(Evidence("survey", measured, loss, cure))

    def _watch(
        self, site: Site, power: float, flat_too: bool
    ) -> Plan[tuple[Watch, Wavefront, NDArray]]:
        """The brightest spot near a site, and its own wavefront and pattern."""
        run, inputs = self._run, self._inputs
        _, pattern = yield from computed(run, inputs, site)
        yield from approach(run, site, None, power, self._gain)
        patterns = [pattern, run.corrector.flat()] if flat_too else [pattern]
        (spot,) = yield from find_spots(run, inputs, site, self._width, patterns, 1)
        wavefront, pattern = yield from computed(run, inputs, spot)
        watch = Watch(run, inputs, spot, patient=self._patient)
        yield from watch.begin()
        return watch, wavefront, pattern

    def _reference(self) -> Plan[tuple[Watch, PhaseAt, Wavefront] | None]:
        """A spot near the surface, in focus, with as little light as gives clear readings."""
        laser = self._run.microscope.laser
        least = self._run.nearest(laser.power, self._power / 4)
        for power in (least, self._power):
            watch, wavefront, _ = yield from self._watch(self._shallow, power, flat_too=True)
            tries = []
            for base in (wavefront.phase_at, added()):
                image, offset = yield from watch.sharpest(watch.run.corrector.with_system(base))
                tries.append((smoothed(image).max(), offset, base, watch.stands_out(image)))
            _, offset, base, clear = max(tries, key=lambda tried: tried[0])
            if clear:
                break
        else:
            return None
        watch.spot = replace(watch.spot, nominal_z=watch.spot.nominal_z + offset)
        while True:
            watch.saturated = False
            images = yield from watch.images(watch.run.corrector.with_system(base), np.zeros(4))
            peak, size = smoothed(images.mean(axis=0)).max(), photon_size(images, watch.dark_noise)
            enough = peak > 100 * max(size, watch.dark_noise)
            if watch.saturated or enough or power >= self._power:
                break
            yield from move(laser.power, power := min(1.6 * power, self._power))
        if watch.saturated:
            yield from move(laser.power, self._run.nearest(laser.power, power / 1.6))
        return watch, base, wavefront

    def instruments(self, deep: Wavefront) -> Plan[None]:
        if (reference := (yield from self._reference())) is None:
            cure = "Check the shutter, the laser's mode-lock, the PMT's gain and the channel."
            self._note(Evidence("dark noise", "Nothing near the surface outshines it.", 1, cure))
            return
        watch, base, model = reference
        images = yield from watch.images(watch.run.corrector.with_system(base), np.zeros(_SERIES))
        core, size = core_of(images.mean(axis=0)), photon_size(images, watch.dark_noise)
        signals = np.array([brightness(image, core) for image in images])
        faded, self._jitter = fading(signals)
        self._dark_noise(watch.dark_noise, size, images.mean(axis=0))
        variance = np.sum(core**2 * (size * np.abs(images.mean(axis=0)) + watch.dark_noise**2))
        self._stability(variance / signals.mean() ** 2)
        if self._unlike and self._faulty("stability"):
            self._evidence.remove(self._unlike)
            self._note(untested("survey", f"{self._unlike.measured} The laser may explain that."))
        if faded > 0.3 + 2 * self._jitter:  # the spot would not last through the other tests
            self._bleached(faded, "near the surface")
            return
        if not isinstance(self._run.corrector, SlmCorrector):
            for name in ("SLM settling", "unmodulated light", "calibration"):
                self._note(untested(name, "This check needs an SLM."))
            return
        tests = SlmChecks(watch, base, self._jitter)
        self._note((yield from tests.settling()))
        watch.patient = self._patient = self._faulty("SLM settling")
        self._note((yield from tests.geometry(deep)))
        self._note(*(yield from tests.modulation()))
        if self._faulty("survey", "unmodulated light"):
            self._note(untested("calibration", "Another fault hides any aberration."))
        elif not self._faulty("calibration"):
            self._note((yield from tests.aberration(model.phase_at)))

    def _dark_noise(self, noise: float, photon: float, image: NDArray) -> None:
        """``photon`` is a photon's size in counts, from the scatter of this image's bright part."""
        bright = image[image > 0.2 * image.max()]
        scatter = photon + noise**2 / bright.mean()
        error = scatter * np.sqrt(2 / (_SERIES - 1) / max(len(bright) - 1, 1))
        # Rounding alone gives 0.3 counts, and a photon cannot be told from less than its error.
        photons = (noise / max(photon, error, 1e-9)) ** 2 * (noise > 0.5)
        self._note(
            weighed(
                "dark noise",
                f"{noise:.1f} counts rms, like {min(photons, 99):.2g} photons a pixel.",
                photons,
                photons * min(2 * error / max(photon, 1e-9), 0.3),
                lambda dark: 1 - np.sqrt(4 / (4 + dark)),  # for a faint pixel, of four photons
                "Shield the detector from the room's light. If that changes nothing, raise the "
                "gain and look for a ground loop.",
            )
        )

    def _stability(self, by_photons: float) -> None:
        """``by_photons`` is the relative variance that a steady spot's readings would have."""
        by_photons = max(by_photons, 1e-8)
        ratio = np.log(max(self._jitter**2 / by_photons, 1e-8))

        def excess(log_ratio: float) -> float:
            return float(np.sqrt(by_photons * np.expm1(max(log_ratio, 0))))

        self._note(
            weighed(
                "stability",
                f"The signal varies by {excess(ratio):.0%} rms beyond its photons' noise.",
                ratio,
                np.sqrt(2 / (_SERIES - 2)),
                lambda log_ratio: 1 - np.exp(-2.2 * excess(log_ratio)),
                "Check the laser's mode-lock and pointing, and look for vibration or draughts.",
            )
        )

    def _bleached(self, faded: float, where: str) -> None:
        measured = f"A spot {where} loses {max(faded, 0):.0%} in the light of one sub-stack."
        error = self._jitter * np.sqrt(12 / _SERIES) * (1 - max(faded, 0))  # a fitted slope's
        cure = "Lower the power, or take fewer frames."
        self._note(weighed("bleaching", measured, faded, error, float, cure))

    def at_depth(self) -> Plan[None]:
        run, inputs = self._run, self._inputs
        watch, _, pattern = yield from self._watch(self._site, self._power, flat_too=False)
        yield from watch.look(times=1.5)
        corrected, offset = yield from watch.sharpest(pattern)
        watch.spot = replace(watch.spot, nominal_z=watch.spot.nominal_z + offset)
        measured = f"The corrected spot {'is' if watch.saturated else 'is not'} saturated."
        cure = "Lower the gain or the power: the corrected signal reads too low."
        self._note(Evidence("saturation", measured, 0.5 * watch.saturated, cure))
        # The prediction is for a perfect objective, so the gain counts from the system correction.
        baseline = baselines(inputs.calibration)[-1]
        planes = centred(13, 0.7 * inputs.optics.depth_of_field)
        plain, _ = yield from watch.sharpest(baseline_pattern(run, baseline), planes)
        for name, image in ((baseline, plain), ("model", corrected)):
            yield from run.emit("spot", image=image, correction=name, pitch=watch.view.pitch)

        place = inputs.model, watch.spot.target, inputs.optics, inputs.method
        focus = yield from self._run.compute(predict_focus, *place)
        predicted = focus.gain
        cure = (
            "The sample may also scatter below its surface, which the model leaves out, or hold "
            "nothing small and bright here: try another place, or feedback."
        )
        if not watch.stands_out(corrected):
            measured = f"Nothing stands out with the correction; {predicted:.3g} was predicted."
            self._note(Evidence("gain", measured, 1, cure))
            return
        gain = smoothed(corrected).max() / max(smoothed(plain).max(), 1e-9)
        measured = f"{gain:.3g} was measured, and {predicted:.3g} predicted."
        if gain >= _LEAST_GAIN * predicted:
            self._note(Evidence("gain", measured, 0))
        elif (width := width_of(corrected) * watch.view.pitch) > 3 * focus.lateral_fwhm:
            reason = f"The prediction is for a point, and this spot is {width:.1f} µm wide."
            self._note(untested("gain", f"{measured} {reason}"))
        elif watch.stands_out(plain):
            self._note(Evidence("gain", measured, 1 - gain / predicted, cure))
        else:
            self._note(untested("gain", f"{measured} Without the model, noise hides the spot."))

        yield from watch.look()
        images = yield from watch.images(pattern, np.zeros(_SERIES))
        core = core_of(images.mean(axis=0))
        faded, scatter = fading(np.array([brightness(image, core) for image in images]))
        self._jitter = max(self._jitter, scatter)
        if not self._faulty("bleaching"):
            self._bleached(faded, "at this depth")
        misleading = "calibration", "survey", "bleaching", "SLM settling", "unmodulated light"
        if not self._faulty(*misleading, "saturation"):
            yield from self._index(watch.spot)

    def _index(self, spot: Site) -> Plan[None]:
        per_index = yield from self._run.compute(sensitivity, self._inputs, spot)
        search = IndexSearch(self._run, self._inputs, max(per_index, 1e-3))
        peak = yield from search.best(spot, 0, None)
        if not np.isfinite(peak.error):
            self._note(untested("index", "No trial index makes the image clearly sharper."))
            return
        blur = abs(peak.position - self._inputs.optics.n_sample) * per_index
        measured = f"The image is sharpest with {peak.position:.3f}."
        cure = "Run fit_model, or correct n_sample in the rig file."
        self._note(weighed("index", measured, blur, peak.error * per_index, loss_of, cure))


@planned
def troubleshoot(
    microscope: MicroscopeLike,
    depth: float = 150.0,
    *,
    x: float = 0.0,
    y: float = 0.0,
    width: float = 20.0,
    power: float | None = None,
    gain: float | None = None,
    method: str | None = None,
    model: ModelGiven = None,
    calibration: CalibrationGiven = None,
    channel: str | None = None,
    md: Metadata = None,
) -> Plan[Diagnosis]:
    """Answer "why is my gain low?": print the checks, and the likely causes with their cures.

    It works on the sample as it lies, in some 400 small frames, and changes nothing. It needs
    something bright about 30 µm under the surface, and at the depth. The run's page has the table.

    Parameters
    ----------
    microscope
        The microscope.
    depth, x, y
        Where the gain is low, µm.
    width
        How far about that place something bright is sought, µm.
    power, gain
        Those that you image with there. It never uses more, except the survey's at the surface.
    method, model, calibration, channel, md
        As for ``model_stack``.
    """
    run = yield from this_run()
    inputs = yield from resolve_inputs(run, model, method, calibration)
    place = check.number("x", x), check.number("y", y), check.number("depth", depth)
    site, (light,) = site_in(run, inputs, *place), check.light(run, power, gain)
    examination = _Examination(run, inputs, site, check.positive("width", width), light)
    run.declare(kind="troubleshooting", targets=(site.target,))

    def body() -> Plan[Diagnosis]:
        yield from record_inputs(run, inputs)
        wavefront, _ = yield from computed(run, inputs, site)
        yield from examination.survey(wavefront)
        yield from examination.instruments(wavefront)
        yield from examination.at_depth()
        diagnosis = examination.diagnosis()
        for finding in diagnosis.findings:
            yield from run.emit("findings", **asdict(finding))
        return diagnosis

    diagnosis = yield from run.execute(body())
    say(diagnosis)
    return diagnosis
