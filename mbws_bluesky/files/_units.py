"""Units of length, as files spell them."""

_MICRONS = {
    1e-4: "å angstrom",
    1e-3: "nm nanometer nanometre",
    1.0: "um micron micrometer micrometre",
    1e3: "mm millimeter millimetre",
    1e4: "cm centimeter centimetre",
    1e6: "m meter metre",
    25400.0: "in inch inche",
}
# Micro as a sign, as Greek, as ImageJ escapes it, and as other encodings garble it.
_MICRO = ("âµ", "î¼", "\\u00b5", "\\u03bc", "µ", "μ")


def microns_per(unit: str) -> float | None:
    """µm in one ``unit``; None if it is no length."""
    name = unit.strip().lower()
    for spelling in _MICRO:
        name = name.replace(spelling, "u")
    if len(name) > 3:
        name = name.removesuffix("s")
    return next((size for size, names in _MICRONS.items() if name in names.split()), None)
