"""The error of the model's surface, from feedback on a few beads under it."""

import warnings
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...feedback import FEWEST_READINGS, Auto, Residual, SurfaceFit
from ...optics import solve
from ...runs import fingerprint
from .._core import checks as check
from .._core.corrector import show
from .._core.inputs import Inputs, Site
from .._core.messages import Plan
from .._core.run import Run
from .._core.targets import Substack, approach, computed, site_in
from .._search.search import AUTO_CEILING, Feedback, Probe

MOST_PLACES = 25
# Four places lie this far out in x and y, in widths of the field.
_CORNER = 0.4
# A search that leaves this much doubt has seen too little to judge by, rad².
_BLIND = 0.3


class SurfacePart:
    """The part "surface" of `fit_model`. Making one checks that it can be done."""

    def __init__(
        self, run: Run, inputs: Inputs, sites: list[Site], width: float, field: float, readings: int
    ) -> None:
        self._run = run
        # Each place is (x, y, depth), and the site whose power and gain it takes.
        self._places = [((*site.target[:2], site.depth), n) for n, site in enumerate(sites)]
        if check.number("field", field) < 0:
            raise InputError(f"field must be 0 or more, not {field!r}.")
        if field and len({site.target[:2] for site in sites}) == 1:
            order = np.argsort([site.depth for site in sites]).tolist()
            (x, y, depth), deepest = self._places[order[-1]]
            corners = _CORNER * field * np.array([(1, 1), (-1, -1), (1, -1), (-1, 1)])
            self._places = [self._places[order[len(order) // 2]]]
            self._places += [((x + dx, y + dy, depth), deepest) for dx, dy in corners.tolist()]
        count = check.count("The number of places", len(self._places), 1, MOST_PLACES)
        each = check.count("readings", readings, count * FEWEST_READINGS) // count
        self._residual = Residual(Auto(each))
        planned = [site_in(run, inputs, *place) for place, _ in self._places]
        shape = Substack(frames=11, z_step=1.0, width=width, pixels=128, average=1)
        for site in planned:
            check.reachable(run.microscope.piezo, site.nominal_z + shape.offsets)
        self._targets = [site.target for site in planned]
        SurfaceFit(inputs.model, inputs.optics, self._targets)  # refuses what it cannot fit
        probe = Probe(ceiling=AUTO_CEILING)
        self._search = Feedback(run, inputs.calibration, shape, planned, self._residual, probe)
        run.declare(algorithm="auto")

    def __call__(self, inputs: Inputs, lights: list[tuple[float, float]]) -> Plan[Inputs]:
        run, fit = self._run, SurfaceFit(inputs.model, inputs.optics, self._targets)
        mended, doubts = inputs, []
        for number, (place, light) in enumerate(self._places):
            # Each place starts from what the ones before have taught.
            site = site_in(run, mended, *place)
            _, pattern = yield from computed(run, mended, site)
            yield from approach(run, site, None, *lights[light])
            yield from show(run.microscope, pattern)
            bead = yield from self._search.aim(site, number)
            start = yield from run.compute(solve, fit.model, bead, inputs.optics, inputs.method)
            yield from self._search.search(start)
            yield from run.compute(fit.add, bead, self._residual)
            doubts.append(self._residual.posterior_variance)
            model = fit.model.shifted(*(-np.array(inputs.shift)))
            mended = replace(inputs, survey=replace(inputs.survey, interface=model, uid=""))
        run.results["surface_change"] = fit.change
        yield from run.emit("mending", change=fit.change, heights=fit.map(), box=fit.box)
        if not fit.change:
            if min(doubts) > _BLIND:
                warnings.warn(
                    "The beads were too faint to judge the surface by, and it is unchanged. Raise "
                    "the power or the dwell, or choose smaller depths.",
                    stacklevel=1,
                )
            return inputs
        return replace(mended, checksum="sha256:" + fingerprint(mended.survey.interface))
