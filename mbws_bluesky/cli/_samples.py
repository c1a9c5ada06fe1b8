"""The rehearsals of ``mbws demo --sample``: what a lab would know and choose for each sample."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..plans import Plan, before_and_after, calibrate, survey
from ..protocols import MicroscopeLike


@dataclass(frozen=True)
class Rehearsal:
    survey: Mapping[str, float | str]
    #: µm under the model's top.
    depths: tuple[float, ...]
    x: float = 0.0
    #: Of the sub-stacks, µm: about as far as one wavefront holds.
    width: float = 46.0
    power: float | None = None

    def plan(self, microscope: MicroscopeLike) -> Plan[None]:
        yield from calibrate(microscope)
        yield from survey(microscope, **{"width": 320, "pixels": 320, **self.survey})  # type: ignore[arg-type]
        yield from before_and_after(
            microscope,
            self.depths,
            x=self.x,
            frames=9,
            z_step=1,
            width=self.width,
            power=self.power,
        )


REHEARSALS = {
    "window": Rehearsal({"dye": "sheet", "shape": "window", "wall": 170}, (320, 470)),
    "skull": Rehearsal(
        {"dye": "below", "shape": "layer", "n_wall": 1.55}, (110, 190), width=20, power=30
    ),
    "tube": Rehearsal({"shape": "tube", "wall": 215.5, "n_wall": 1.5106}, (266, 306)),
    "spheroid": Rehearsal({"dye": "below", "shape": "sphere"}, (130, 190), x=90, width=30),
}
