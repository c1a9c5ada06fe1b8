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


_PREFIXES = {
    -24: "y yocto", -21: "z zepto", -18: "a atto", -15: "f femto", -12: "p pico", -1: "d deci",
    1: "da deca", 2: "h hecto", 3: "k kilo", 6: "M mega", 9: "G giga", 12: "T tera",
    15: "P peta", 18: "E exa", 21: "Z zetta", 24: "Y yotta",
}  # fmt: skip
_OTHERS = {
    25.4: "thou",
    25400 / 72: "pt",
    25400 / 12: "li",
    304800.0: "ft foot",
    914400.0: "yd yard",
    1.609344e9: "mi mile",
    1.495978707e17: "ua",
    9.4607304725808e21: "ly",
    3.0856775814914e22: "pc parsec",
}


def in_microns(value: float | str | None, unit: str | None) -> float | None:
    """A length in any unit of OME or OME-Zarr, where case counts; None if it is no length."""
    if value is None or value == "" or not unit:
        return None
    for power, names in _PREFIXES.items():
        symbol, word = names.split()
        if unit in (f"{symbol}m", f"{word}meter"):
            return float(value) * 10.0 ** (power + 6)
    scale = next((size for size, names in _OTHERS.items() if unit in names.split()), None)
    scale = scale or microns_per(unit)
    return float(value) * scale if scale else None
