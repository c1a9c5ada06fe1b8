"""Pixels out of TIFF, PNG, BMP and .npy files, with the checks that all of them need."""

import logging
import math
import re
import struct
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._text import PathLike

if TYPE_CHECKING:
    from tifffile import TiffFile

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


def check_channel(path: Path, channel: int, count: int) -> None:
    """Refuse a channel that the file lacks."""
    if not isinstance(channel, int | np.integer) or not 0 <= channel < count:
        cure = "use channel 0" if count == 1 else f"choose a channel from 0 to {count - 1}"
        raise ValueError(f"{path} has no channel {channel!r}: {cure}.")


def damaged(path: Path, reason: object) -> ValueError:
    """The error for a file that is not whole."""
    return ValueError(
        f"{path} is truncated or damaged ({reason}). Copy or save it again, or wait until "
        "the acquisition has ended."
    )


@contextmanager
def open_tiff(path: Path) -> Iterator["TiffFile"]:
    """Open a TIFF file, turning damage into an error.

    tifffile only logs a broken chain of pages or a missing file, and carries on with fewer frames
    or with zeros.
    """
    import tifffile

    thread, complaints = threading.get_ident(), []

    def catch(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        message = record.getMessage()
        if re.search("page offset|offset to first|corrupted|failed to read|missing", message):
            complaints.append(re.sub(r"<.*?> ", "", message))
        return False

    tifffile.logger().addFilter(catch)
    try:
        # For older ScanImage files tifffile would extrapolate the pages' places, and lose the last.
        with tifffile.TiffFile(path, is_scanimage=False) as tiff:
            if not len(tiff.pages) or complaints:
                raise damaged(path, complaints[0] if complaints else "it has no pages")
            yield tiff
    except (tifffile.TiffFileError, struct.error, RuntimeError, IndexError, KeyError) as error:
        if "not a TIFF" in str(error):
            raise ValueError(f"{path} is not a TIFF file. Save it as one.") from None
        raise damaged(path, error) from error
    except ValueError as error:
        if str(path) in str(error):
            raise
        raise damaged(path, error) from error
    finally:
        tifffile.logger().removeFilter(catch)
    if complaints:
        raise damaged(path, complaints[0])


def native(data: NDArray) -> NDArray:
    """The same values in memory, contiguous and in this machine's byte order."""
    dtype = np.dtype(np.uint8) if data.dtype == bool else data.dtype.newbyteorder("=")
    return np.require(data, dtype, ["C", "W", "E", "O"])


def read_npy(path: Path) -> NDArray:
    """A .npy array of real numbers. Nothing is unpickled."""
    try:
        # Mapping checks the header against the file's length without reading the pixels.
        mapped = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        if "Python objects" in str(error):
            raise ValueError(f"{path} holds Python objects. Save an array of numbers.") from None
        raise damaged(path, error) from None
    check_size(path, mapped.shape, mapped.dtype)
    return native(np.array(mapped))


def _read_picture(path: Path) -> NDArray:
    from PIL import Image

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        try:
            with Image.open(file, formats=["PNG", "BMP"]) as image:
                if image.mode in ("P", "PA", "RGBA"):
                    return np.array(image.convert("RGBA"))[..., :3]
                return np.array(image.convert("L") if image.mode in ("1", "LA") else image)
        except (Image.DecompressionBombError, Image.DecompressionBombWarning):
            raise ValueError(
                f"{path} is past the limit of {Image.MAX_IMAGE_PIXELS:,} pixels for a picture."
            ) from None
        except (OSError, SyntaxError, ValueError) as error:
            raise damaged(path, error) from error


def read_channels(path: Path) -> NDArray:
    """All frames of a picture or an array, ``[n, channel, y, x]``."""
    if path.suffix.lower() == ".npy":
        data = read_npy(path)
        if data.ndim not in (2, 3):
            raise ValueError(f"{path} has shape {data.shape}. Save [y, x] or [z, y, x].")
        return data.reshape(-1, 1, *data.shape[-2:])
    return np.moveaxis(np.atleast_3d(_read_picture(path)), -1, 0)[None]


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
