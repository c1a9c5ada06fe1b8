"""The calibration file: a few lines of commented TOML."""

import difflib
from typing import TYPE_CHECKING

import tomli_w

from ..errors import InputError
from ._text import PathLike, read_toml, replacing

if TYPE_CHECKING:
    from ..optics import Calibration

_EXPECTED = {
    (2, 2): "two rows of two numbers, [[a, b], [c, d]]",
    (2,): "two numbers, [a, b]",
    (2, 7): "two rows of seven numbers",
    (3,): "three numbers, [a, b, c]",
    (): "a number",
    (None,): "a list of numbers",
    "text": "text in quotes",
    "table": "a table of numbers, [uncertainty]",
    "setup": "a table of numbers and text, [setup]",
}


def _fits(value: object, shape: tuple[int | None, ...] | str) -> bool:
    if shape in ("table", "setup"):
        return isinstance(value, dict) and all(
            _fits(item, ()) or (shape == "setup" and isinstance(item, str))
            for item in value.values()
        )
    if isinstance(shape, str):
        return isinstance(value, str)
    if not shape:
        return type(value) in (int, float) and abs(value) < 1e300  # type: ignore[arg-type]
    return (
        isinstance(value, list)
        and shape[0] in (None, len(value))
        and all(_fits(item, shape[1:]) for item in value)
    )


def read_calibration(path: PathLike) -> "Calibration":
    """Read a calibration file.

    Parameters
    ----------
    path
        TOML, as `write_calibration` writes it. Only ``M``, ``G`` and ``center`` are required.

    Raises
    ------
    InputError
        If the format is newer than this release's, or a key is unknown, missing or wrong.
    """
    from ..optics import QUANTITIES, Calibration  # slow to import, with its FFT library

    newest = max(quantity.since for quantity in QUANTITIES.values())
    content = read_toml(path)
    version = content.pop("format", newest)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format must be 1 to {newest}, not {version!r}.")
    if version > newest:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {newest}. "
            "Upgrade mbws-bluesky."
        )
    for key, value in content.items():
        if key not in QUANTITIES:
            keys = list(QUANTITIES)
            close = [key.upper()] if key.upper() in keys else difflib.get_close_matches(key, keys)
            listed = (
                f"Those of format {newest} are {', '.join(keys)}. Upgrade mbws-bluesky if a later "
                "release wrote the file."
            )
            cure = f"Did you mean {close[0]}?" if close else listed
            raise InputError(f"{path}: a calibration has no key {key!r}. {cure}")
        if not _fits(value, shape := QUANTITIES[key].shape):
            expected = _EXPECTED.get(shape, f"lists of numbers of the shape {shape}")
            raise InputError(f"{path}: {key} must be {expected}, not {value!r:.100}.")
    if missing := [key for key in QUANTITIES if QUANTITIES[key].required and key not in content]:
        raise InputError(f"{path} lacks {' and '.join(missing)}, which a calibration needs.")
    if any(size % 1 for size in content.get("slm_shape", ())):
        raise InputError(f"{path}: slm_shape must be whole numbers, not {content['slm_shape']}.")
    try:
        return Calibration(**content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_calibration(path: PathLike, calibration: "Calibration") -> None:
    """Write a calibration as commented TOML, which `read_calibration` reads back exactly.

    An existing file is replaced only once the new one is whole.
    """
    from ..optics import QUANTITIES

    values = calibration.to_dict() | {"setup": calibration.setup or None}
    stated = {key: quantity for key, quantity in QUANTITIES.items() if values.get(key) is not None}
    version = max(quantity.since for quantity in stated.values())
    blocks = [f"# A microscope's calibration for mbws-bluesky.\nformat = {version}\n"]
    for key, quantity in stated.items():
        # Python's lists of floats are TOML too, and keep a matrix on one line.
        numeric = isinstance(quantity.shape, tuple)
        line = f"{key} = {values[key]!r}\n" if numeric else tomli_w.dumps({key: values[key]})
        blocks.append(f"# {quantity.sentence}\n{line}")
    with replacing(path) as scratch:
        scratch.write_text("\n".join(blocks), encoding="utf-8")
