"""The optics that a command assumes for a lab's own stack."""

from dataclasses import asdict, astuple, dataclass
from typing import TYPE_CHECKING, Annotated

from ..errors import InputError
from ._options import option

if TYPE_CHECKING:
    from ..optics import Calibration, Optics

Wavelength = Annotated[float | None, option("In vacuum, µm. Default: the calibration's, or 0.804.")]
Aperture = Annotated[
    float | None, option("The objective's numerical aperture. Default: the calibration's, or 0.8.")
]
ImmersionIndex = Annotated[
    float | None, option("The immersion medium's index. Default: the calibration's, or 1.33.")
]
SampleIndex = Annotated[float | None, option("The sample's index. Default: 1.41.")]

#: Each field of `Optics`: how it is printed, and its flag.
_FIELDS = {
    "wavelength": ("wavelength {:g} µm", "--wavelength"),
    "numerical_aperture": ("NA {:g}", "--na"),
    "n_immersion": ("immersion index {:g}", "--n-immersion"),
    "n_sample": ("sample index {:g}", "--n-sample"),
}


@dataclass
class OpticsFlags:
    """In the order of the fields of `Optics`."""

    wavelength: Wavelength = None
    na: Aperture = None
    n_immersion: ImmersionIndex = None
    n_sample: SampleIndex = None


def assumed_optics(calibration: "Calibration | None", flags: OpticsFlags) -> "tuple[Optics, str]":
    """Each value from its flag, else the calibration, else the default; and that in words."""
    from ..optics import Optics

    given = {name: it for name, it in zip(_FIELDS, astuple(flags), strict=True) if it is not None}
    stated = {"wavelength": calibration.wavelength, **calibration.setup} if calibration else {}
    measured = {name: float(it) for name in _FIELDS if (it := stated.get(name))}
    optics = Optics(**measured | given)
    if calibration and (reason := calibration.mismatch(optics)):
        raise InputError(f"{reason} Leave out --na and --n-immersion, or calibrate this objective.")
    parts = []
    for name, value in asdict(optics).items():
        form, flag = _FIELDS[name]
        source = " (the calibration's)" if name in measured else f" (assumed: see {flag})"
        parts.append(form.format(value) + source * (name not in given))
    return optics, f"Optics: {', '.join(parts)}."
