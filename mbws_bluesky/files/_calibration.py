"""The calibration file: a few lines of commented TOML."""

import difflib
from typing import TYPE_CHECKING

import tomli_w

from ..errors import InputError
from ._text import PathLike, read_toml, replacing

if TYPE_CHECKING:
    from ..optics import Calibration

FORMAT = 3

# Each key's shape (None: any length; "text"; "table"; "setup") and the comment above it.
_KEYS: dict[str, tuple[tuple[int | None, ...] | str, str]] = {
    "M": ((2, 2), "Stage to frame: pixels per µm, for a 512-pixel frame at zoom 1."),
    "G": ((2, 2), "SLM gradient to frame: pixels of that frame per (rad per SLM pixel)."),
    "center": ((2,), "The pupil's centre on the SLM: [column, row]."),
    "slm_shape": ((2,), "The SLM's size: [rows, columns]."),
    "wavelength": ((), "At which it was measured, µm."),
    "residual_m": ((), "What the fit of M left unexplained, µm rms; 0 if nothing checked it."),
    "residual_g": ((), "What the fit of G left unexplained, µm rms; 0 if nothing checked it."),
    "system_correction": ((None,), "Zernike terms added to every wavefront: rad rms, from Noll 1."),
    "uid": ("text", "The run that measured it; empty if none did."),
}
# A calibration that has none of these is written as format 1, which older releases read.
_KEYS_OF_FORMAT_2: dict[str, tuple[tuple[int | None, ...] | str, str]] = {
    "sign": ((), "1 if the SLM's phase rises with the level, -1 if it falls. G is for this sign."),
    "response": ((None,), "How far the phase has moved, rad, at even steps from level 0 to 255."),
    "unmodulated": ((), "The share of the field that the SLM leaves as it was."),
    "unmodulated_phase": ((), "The value of the response with which that light is in step, rad."),
    "beam_center": ((2,), "Where the camera saw the beam's peak on the SLM: [column, row]."),
    "distortion": ((2, 7), "µm in x and in y per x², xy, y², x³, x²y, xy², y³ (units of 250 µm)."),
    "curvature": ((3,), "µm that the focus lies deeper, per x², xy, y² (units of 250 µm)."),
    "uncertainty": ("table", "The standard error of what was measured, in its own units."),
}
_KEYS |= _KEYS_OF_FORMAT_2
# The one key of format 3.
_KEYS["setup"] = ("setup", "What it was measured with. Use with any other setup is refused.")
_REQUIRED = ("M", "G", "center")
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
    if shape == "table":
        return isinstance(value, dict) and all(_fits(item, ()) for item in value.values())
    if shape == "setup":
        return isinstance(value, dict) and all(
            isinstance(item, str) or _fits(item, ()) for item in value.values()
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
    from ..optics import Calibration  # slow to import, with its FFT library

    content = read_toml(path)
    version = content.pop("format", FORMAT)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format must be 1 to {FORMAT}, not {version!r}.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade mbws-bluesky."
        )
    for key, value in content.items():
        if key not in _KEYS:
            close = [key.upper()] if key.upper() in _KEYS else difflib.get_close_matches(key, _KEYS)
            listed = (
                f"Those of format {FORMAT} are {', '.join(_KEYS)}. Upgrade mbws-bluesky if a later "
                "release wrote the file."
            )
            cure = f"Did you mean {close[0]}?" if close else listed
            raise InputError(f"{path}: a calibration has no key {key!r}. {cure}")
        shape = _KEYS[key][0]
        if not _fits(value, shape):
            raise InputError(f"{path}: {key} must be {_EXPECTED[shape]}, not {value!r:.100}.")
    if missing := [key for key in _REQUIRED if key not in content]:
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
    values = calibration.to_dict()
    version = 2 if values.keys() & _KEYS_OF_FORMAT_2 else 1
    if calibration.setup:
        version, values["setup"] = 3, calibration.setup
    blocks = [f"# A microscope's calibration for mbws-bluesky.\nformat = {version}\n"]
    for key, (shape, comment) in _KEYS.items():
        if (value := values.get(key)) is None:
            continue
        # Python's lists of floats are TOML too, and keep a matrix on one line.
        line = tomli_w.dumps({key: value}) if isinstance(shape, str) else f"{key} = {value!r}\n"
        blocks.append(f"# {comment}\n{line}")
    with replacing(path) as scratch:
        scratch.write_text("\n".join(blocks), encoding="utf-8")
