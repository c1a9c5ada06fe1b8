"""What all image files share: limits, names and a description; and PNG, BMP and .npy."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._text import PathLike

MAX_IMAGE_BYTES = 8 * 2**30
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp", ".npy")


def check_size(path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse pixels that are too many or not real numbers, before any is read."""
    kind = np.dtype(dtype)
    if kind.kind not in "biuf":
        raise ValueError(f"{path} holds {kind} values, not real numbers.")
    size = math.prod(shape) * kind.itemsize
    if size == 0:
        raise ValueError(f"{path} holds no pixels.")
    if size > MAX_IMAGE_BYTES:
        raise ValueError(
            f"{path} holds {size / 2**30:.1f} GiB of pixels, past the limit of "
            f"{MAX_IMAGE_BYTES / 2**30:g} GiB. Crop or bin it first."
        )


class NoSuchChannel(ValueError):
    """The file is sound, but has fewer channels."""


def check_channel(path: Path, channel: int, count: int) -> None:
    """Refuse a channel that the file lacks."""
    if not isinstance(channel, int | np.integer) or not 0 <= channel < count:
        cure = "use channel 0" if count == 1 else f"choose a channel from 0 to {count - 1}"
        raise NoSuchChannel(f"{path} has no channel {channel!r}: {cure}.")


def damaged(path: Path, reason: object) -> ValueError:
    """The error for a file that is not whole."""
    return ValueError(
        f"{path} is truncated or damaged ({reason}). Copy or save it again, or wait until "
        "the acquisition has ended."
    )


@dataclass(frozen=True)
class Recording:
    """One channel's frames as their files describe them; no pixel is read before ``load``."""

    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype
    load: Callable[[], NDArray]
    pixel: tuple[float, float] | None = None  # µm along x and y
    z_step: float | None = None
    z: NDArray | None = None  # µm, one for each slice
    slices: NDArray | None = None  # each frame's slice, -1 for none; by default 0, 1, 2, ...
    offset: float = 0.0  # counts that the acquisition subtracted
    refusal: str = ""  # why this is no z-stack
    remark: str = ""  # what the reader of a z-stack should be warned of


def native(data: NDArray) -> NDArray:
    """The same values in memory, contiguous and in this machine's byte order."""
    dtype = np.dtype(np.uint8) if data.dtype == bool else data.dtype.newbyteorder("=")
    return np.require(data, dtype, ["C", "W", "E", "O"])


def _map_npy(path: Path) -> NDArray:
    try:
        # Mapping checks the header against the file's length, and never unpickles.
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError) as error:
        if "Python objects" in str(error):
            raise ValueError(f"{path} holds Python objects. Save an array of numbers.") from None
        raise damaged(path, error) from None


def open_npy(path: Path, channel: int) -> Recording:
    """An array, ``[y, x]`` or ``[n, y, x]``."""
    mapped = _map_npy(path)
    if mapped.ndim not in (2, 3):
        raise ValueError(f"{path} has shape {mapped.shape}. Save [y, x] or [z, y, x].")
    check_channel(path, channel, 1)
    count, rows, columns = shape = (1, *mapped.shape)[-3:]
    return Recording(
        (path,),
        (count, rows, columns),
        mapped.dtype,
        lambda: np.array(_map_npy(path)).reshape(shape),
    )


def _read_picture(path: Path) -> NDArray:
    from PIL import Image

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        try:
            with Image.open(file, formats=["PNG", "BMP"]) as image:
                palette = np.reshape(image.getpalette() or (), (-1, 3))
                if len(palette) == 256 and np.ptp(palette, axis=1).any():
                    return np.array(image.getchannel(0))  # false colour over the measured values
                if image.mode in ("P", "PA", "RGBA"):
                    return np.array(image.convert("RGBA"))[..., :3]
                return np.array(image.convert("L") if image.mode in ("1", "LA") else image)
        except (Image.DecompressionBombError, Image.DecompressionBombWarning):
            raise ValueError(
                f"{path} is past the limit of {Image.MAX_IMAGE_PIXELS:,} pixels for a picture."
            ) from None
        except (OSError, SyntaxError, ValueError) as error:
            raise damaged(path, error) from error


def open_picture(path: Path, channel: int) -> Recording:
    """A PNG or BMP picture, whose colours are channels."""
    colours = np.atleast_3d(_read_picture(path))
    check_channel(path, channel, colours.shape[2])
    # A folder's pictures are decoded twice rather than all held in memory before the size check.
    return Recording(
        (path,),
        (1, colours.shape[0], colours.shape[1]),
        colours.dtype,
        lambda: np.atleast_3d(_read_picture(path))[None, ..., channel],
    )


def existing(path: PathLike) -> Path:
    """The path of a folder, or of a file of a kind that can be read."""
    found = Path(path)
    if not found.exists():
        raise FileNotFoundError(f"{found} does not exist.")
    if not found.is_dir() and found.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{found} is not TIFF, PNG, BMP or .npy. Save it as one of these.")
    return found


def images_in(folder: Path) -> list[Path]:
    """A folder's image files, without the hidden ones that macOS leaves on shared drives."""
    files = [f for f in folder.iterdir() if f.suffix.lower() in SUFFIXES and f.name[0] != "."]
    if not files:
        raise ValueError(f"{folder} holds no TIFF, PNG, BMP or .npy files.")
    return sorted(files)


def in_number_order(files: Sequence[Path]) -> list[Path]:
    """Files whose names differ in one number, in the order of that number, with none missing."""
    if len(files) == 1:
        return list(files)
    folder = files[0].parent
    parts = {file: re.split(r"(\d+)", file.stem.lower()) for file in files}
    usual = Counter(tuple(p[::2]) for p in parts.values()).most_common(1)[0][0]
    files = sorted(files, key=lambda file: tuple(parts[file][::2]) != usual)
    if tuple(parts[files[-1]][::2]) != usual:
        raise ValueError(
            f"{folder}: {files[-1].name} is not named like {files[0].name}. "
            "Keep only one series of numbered frames in the folder."
        )
    numbers = np.array([[int(n) for n in parts[file][1::2]] for file in files], dtype=object)
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    if varying.shape[1] != 1 or len(set(varying[:, 0])) < len(files):
        raise ValueError(
            f"{folder}: the names from {files[0].name} to {files[-1].name} do not differ in just "
            "one number. Keep one channel of one series in the folder, numbered 1, 2, 3, ..."
        )
    order = np.argsort(varying[:, 0])
    ordered = [files[i] for i in order]
    for i in np.flatnonzero(np.diff(varying[order, 0]) != 1):
        raise ValueError(
            f"{folder}: a file is missing between {ordered[i].name} and {ordered[i + 1].name}. "
            "Restore it, or number the files without gaps."
        )
    return ordered
