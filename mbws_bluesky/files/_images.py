"""What all readers of images share: limits, errors and the description of a recording."""

import errno
import importlib
import logging
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..errors import InputError
from ._geometry import Statement
from ._text import PathLike

MAX_IMAGE_BYTES = 8 * 2**30
MAX_FRAMES = 10**6
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")

# Windows' codes for too little memory, too few resources and too small a paging file. Not 8, "not
# enough memory", which it also gives for mapping more than a truncated file holds.
_WINDOWS_SHORTAGES = (14, 1450, 1455)
# More than a codec needs for one page or chunk of a usual file.
_WORKING_BYTES = 2**28


class Unreadable(InputError):
    """An error of ours, which names the file, the cause and the cure already."""


class ShortOfMemory(Unreadable, MemoryError):
    """A file whose pixels do not fit in the memory that is free."""


@contextmanager
def needing_memory(path: PathLike) -> Iterator[None]:
    """Explain a lack of memory while ``path`` is read."""
    try:
        yield
    except MemoryError as error:
        raise ShortOfMemory(
            f"Memory is too short to read {path}. Crop or bin it, or close other programs."
        ) from error


def _is_shortage(error: Exception) -> bool:
    """Whether a library failed for lack of memory, though it raised no MemoryError."""
    if getattr(error, "errno", None) == errno.ENOMEM:
        return True
    if getattr(error, "winerror", None) in _WINDOWS_SHORTAGES:
        return True
    try:  # HDF5's filters give the same error for bad data as for a lack of memory
        np.empty(_WORKING_BYTES, np.uint8)
    except MemoryError:
        return True
    return False


def check_size(path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse pixels that are too many or not real numbers, before any is read."""
    kind = np.dtype(dtype)
    if kind.kind not in "biuf":
        raise Unreadable(f"{path} holds {kind} values, not real numbers.")
    size = math.prod(shape) * kind.itemsize
    if size == 0:
        raise Unreadable(f"{path} holds no pixels.")
    if size > MAX_IMAGE_BYTES:
        raise Unreadable(
            f"{path} holds {size / 2**30:.1f} GiB of pixels, past the limit of "
            f"{MAX_IMAGE_BYTES / 2**30:g} GiB. Crop or bin it first."
        )


def damaged(path: Path, reason: object) -> Unreadable:
    """The error for a file that is not whole."""
    return Unreadable(
        f"{path} is truncated or damaged ({reason}). Copy or save it again, or wait until "
        "the acquisition has ended."
    )


@contextmanager
def reading(path: Path, library: str) -> Iterator[list[str]]:
    """Make a library's failures errors that name the file, and collect its log unprinted."""
    logged: list[str] = []
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        if record.thread != thread or record.levelno < logging.WARNING:
            return True
        logged.append(record.getMessage())
        return False

    logger = logging.getLogger(library)
    logger.addFilter(passes)
    try:
        yield logged
    except (Unreadable, ImportError, MemoryError, NameError, PermissionError, Warning):
        raise
    except (AttributeError, LookupError, TypeError) as error:
        # A garbled header gives these, but so does a mistake in one of our readers.
        raise Unreadable(
            f"{path} was not understood ({type(error).__name__}: {error}). Either it is truncated "
            "or damaged, or, if other programs open it, this reader is at fault. Copy it again, "
            "or save it in another format."
        ) from error
    except Exception as error:  # codecs and parsers raise many kinds
        if _is_shortage(error):
            raise MemoryError(str(error)) from error
        raise damaged(path, error) from error
    finally:
        logger.removeFilter(passes)


def import_reader(module: str, path: Path, condition: str = "") -> ModuleType:
    """Import the library that reads ``path``, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{path} needs the extra `formats`{condition} ({error}). Run "
            '`pip install ".[formats]"` in the mbws_bluesky checkout, or save it as OME-TIFF.'
        ) from error


@dataclass(frozen=True)
class Recording:
    """One channel's frames as their files describe them; no pixel is read before ``load``."""

    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype
    load: Callable[[], NDArray]
    statements: tuple[Statement, ...] = ()  # of the voxel size, most trusted first
    slices: NDArray | None = None  # each frame's slice, -1 for none; by default 0, 1, 2, ...
    offset: float = 0.0  # counts that the acquisition subtracted
    refusal: str = ""  # why this is no z-stack
    remarks: tuple[str, ...] = ()  # what the reader of a z-stack should be warned of


def native(data: NDArray) -> NDArray:
    """The same values in memory, contiguous and in this machine's byte order."""
    dtype = np.dtype(np.uint8) if data.dtype == bool else data.dtype.newbyteorder("=")
    return np.require(data, dtype, ["C", "W", "E", "O"])
