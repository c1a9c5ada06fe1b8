"""The calibration file: a few lines of commented TOML."""

import difflib
from typing import TYPE_CHECKING

import numpy as np
import tomli_w

from ._text import PathLike, read_toml, replacing

if TYPE_CHECKING:
    from ..optics import Calibration

FORMAT = 1

# Each key's shape (None: any length; "text") and the comment that stands above it.
_KEYS: dict[str, tuple[tuple[int | None, ...] | str, str]] = {
    "M": ((2, 2), "Stage to frame: pixels per µm, for a 512-pixel frame at zoom 1."),
    "G": ((2, 2), "SLM gradient to frame: pixels of that frame per (rad per SLM pixel)."),
    "center": ((2,), "The beam's centre on the SLM: [column, row]."),
    "slm_shape": ((2,), "The SLM's size: [rows, columns]."),
    "wavelength": ((), "At which it was measured, µm."),
    "residual_m": ((), "What the fit of M left unexplained, µm rms."),
    "residual_g": ((), "What the fit of G left unexplained, µm rms."),
    "system_correction": ((None,), "Zernike terms added to every wavefront: rad rms, from Noll 1."),
    "uid": ("text", "The run that measured it; empty if none did."),
}
_REQUIRED = ("M", "G", "center")
_EXPECTED = {
    (2, 2): "two rows of two numbers, [[a, b], [c, d]]",
    (2,): "two numbers, [a, b]",
    (): "a number",
    (None,): "a list of numbers",
    "text": "text in quotes",
}


def _fits(value: object, shape: tuple[int | None, ...] | str) -> bool:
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
    ValueError
        If the format is newer than this release's, or a key is unknown, missing or wrong.
    """
    from ..optics import Calibration  # slow to import, with its FFT library

    content = read_toml(path)
    version = content.pop("format", FORMAT)
    if type(version) is not int or version < 1:
        raise ValueError(f"{path}: format must be {FORMAT}, not {version!r}.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this release reads format {FORMAT}. "
            "Upgrade mbws-bluesky."
        )
    for key, value in content.items():
        if key not in _KEYS:
            close = [key.upper()] if key.upper() in _KEYS else difflib.get_close_matches(key, _KEYS)
            cure = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(_KEYS)}."
            raise ValueError(f"{path}: a calibration has no key {key!r}. {cure}")
        shape = _KEYS[key][0]
        if not _fits(value, shape):
            raise ValueError(f"{path}: {key} must be {_EXPECTED[shape]}, not {value!r:.100}.")
    if missing := [key for key in _REQUIRED if key not in content]:
        raise ValueError(f"{path} lacks {' and '.join(missing)}, which a calibration needs.")
    if any(size % 1 for size in content.get("slm_shape", ())):
        raise ValueError(f"{path}: slm_shape must be whole numbers, not {content['slm_shape']}.")
    try:
        return Calibration(**content)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_calibration(path: PathLike, calibration: "Calibration") -> None:
    """Write a calibration as commented TOML, which `read_calibration` reads back exactly.

    An existing file is replaced only once the new one is whole.
    """
    blocks = [f"# A microscope's calibration for mbws-bluesky.\nformat = {FORMAT}\n"]
    for key, (shape, comment) in _KEYS.items():
        value = getattr(calibration, key)
        if value is None:
            continue
        if shape == "text":
            line = tomli_w.dumps({key: value})
        else:
            # Python's lists of floats are TOML too, and keep a matrix on one line.
            line = f"{key} = {np.asarray(value).tolist()!r}\n"
        blocks.append(f"# {comment}\n{line}")
    with replacing(path) as scratch:
        scratch.write_text("\n".join(blocks), encoding="utf-8")
