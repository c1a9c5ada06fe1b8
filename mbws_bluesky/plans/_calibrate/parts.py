"""What `calibrate` can measure. A new fault is one field of `Calibration`, and one part here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from ...errors import InputError
from ...optics import QUANTITIES, Calibration
from .._core.messages import Plan
from .._core.run import Run
from .aberration import measure_aberration, measure_all_orders
from .beam import measure_beam
from .field import measure_field
from .find_slide import rough_scale
from .slide import Slide
from .slm import measure_center, measure_gradient, measure_response, measure_sign

Names = Sequence[str] | str
Stage = Literal["camera", "scale", "rough", "fine"]


@dataclass(frozen=True)
class Part:
    """One thing that can be measured or skipped.

    Attributes
    ----------
    name
        As in ``parts=`` and ``skip=``.
    fields
        Those of `Calibration` that it sets.
    steps
        Its generators, each of which takes a calibration and returns a better one. They run stage
        by stage: "camera", before the slide is put in; "scale", on beads in frames of an unknown
        size; "rough", in frames that resolve them; and "fine", with the rough correction shown.
        So what needs a later part is first measured roughly, and again after it.
    needs
        The instruments that it takes and that a rig may lack, as attributes of the microscope.
    tests
        Those of the closing check that fail if it is wrong.
    """

    name: str
    fields: tuple[str, ...]
    steps: Mapping[Stage, Callable[[Slide, Calibration], Plan[Calibration]]]
    needs: tuple[str, ...] = ()
    tests: tuple[str, ...] = ()

    @property
    def essential(self) -> bool:
        """Whether it sets a field that has no default."""
        return any(QUANTITIES[name].required for name in self.fields)


#: Within a stage, they are measured in this order.
PARTS = (
    Part("beam", ("beam_center",), {"camera": measure_beam}, needs=("camera",)),
    Part(
        "response",
        ("response", "unmodulated", "unmodulated_phase"),
        {"rough": measure_response},
        tests=("span",),
    ),
    Part(
        "M",
        ("M", "residual_m"),
        {"scale": rough_scale, "fine": measure_field},
        needs=("xy_stage",),
        tests=("lateral", "axial"),
    ),
    Part("distortion", ("distortion",), {"fine": measure_field}, needs=("xy_stage",)),
    Part("curvature", ("curvature",), {"fine": measure_field}),
    Part(
        "G",
        ("G", "residual_g"),
        {"rough": partial(measure_gradient, rough=True), "fine": measure_gradient},
        tests=("lateral", "axial"),
    ),
    Part("sign", ("sign",), {"rough": measure_sign}, tests=("axial",)),
    Part(
        "center",
        ("center",),
        {"rough": partial(measure_center, rough=True), "fine": measure_center},
        tests=("lateral",),
    ),
    Part(
        "aberration",
        ("system_correction",),
        {"rough": measure_aberration, "fine": measure_all_orders},
        tests=("gain",),
    ),
)


def _named(argument: str, names: Names) -> set[str]:
    listed = [names] if isinstance(names, str) else list(names)
    every = [*(part.name for part in PARTS), "check"]
    if unknown := [name for name in listed if not (isinstance(name, str) and name in every)]:
        raise InputError(
            f"{argument} has no part {unknown[0]!r}. The parts are {', '.join(every)}."
        )
    return set(listed)


def chosen_parts(run: Run, parts: Names | None, skip: Names, given: set[str]) -> set[str]:
    """The names of those to measure, and "check". By default, that is all that the rig can."""
    wanted = {part.name for part in PARTS} if parts is None else _named("parts", parts)
    wanted = (wanted | {"check"}) - _named("skip", skip) - given
    if parts is None and "center" not in wanted:  # of which the beam is only a first guess
        wanted -= {"beam"}
    for part in PARTS:
        lacking = [name for name in part.needs if getattr(run.microscope, name) is None]
        if lacking and parts is None and not part.essential:
            wanted -= {part.name}
        if lacking and part.name in wanted:
            cures = (
                f"give {other.name}=" if other.essential else f"leave out {other.name!r}"
                for other in PARTS
                if lacking[0] in other.needs
            )
            run.needs(None, lacking[0].removeprefix("xy_"), " and ".join(cures))
    return wanted


def measure(stage: Stage, slide: Slide, calibration: Calibration) -> Plan[Calibration]:
    """The chosen parts' steps of one stage. A step that several of them share is taken once."""
    steps = (part.steps.get(stage) for part in PARTS if part.name in slide.choices.parts)
    for step in dict.fromkeys(filter(None, steps)):
        calibration = yield from step(slide, calibration)
    return calibration


def suspects(test: str) -> str:
    """The parts that a failed test may be due to, from the last to be measured to the first."""
    *others, first = (part.name for part in reversed(PARTS) if test in part.tests)
    return f"{', '.join(others)} or {first}" if others else first
