"""The units of length that microscopes and their programs use, as files spell them."""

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
    """µm in one ``unit``, in any case; None if it is no length, or none of ours."""
    name = unit.strip().lower()
    for spelling in _MICRO:
        name = name.replace(spelling, "u")
    if len(name) > 3:
        name = name.removesuffix("s")
    return next((size for size, names in _MICRONS.items() if name in names.split()), None)


def in_microns(value: float | str | None, unit: str | None) -> float | None:
    """A length from a program's own metadata; None without a value, or without a known unit."""
    if value is None or value == "" or not unit or unit == "Mm":  # OME's megametre
        return None
    # Picometres count only here: a table's column x_pm may well mean "plus or minus".
    scale = 1e-6 if unit in ("pm", "picometer") else microns_per(unit)
    return float(value) * scale if scale else None
