"""Files of bare pixels: .npy, PNG and BMP."""

import math
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .._axes import Choice, View, unnamed
from .._images import Recording, Unreadable, damaged, reading


def open_npy(path: Path, choice: Choice) -> Recording:
    """An array, by default ``[y, x]`` or ``[n, y, x]``."""
    npy = np.lib.format
    with path.open("rb") as file, reading(path, "numpy"):
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        length = file.tell() + math.prod(shape) * dtype.itemsize
    if dtype.hasobject:
        raise Unreadable(f"{path} holds Python objects. Save an array of numbers.")
    view = View(path, unnamed(len(shape)), shape, dtype, choice)

    def load() -> NDArray:
        if path.stat().st_size < length:  # mapping it, Windows would blame the memory
            raise damaged(path, "it is shorter than its header says")
        with reading(path, "numpy"):
            # Mapping never unpickles.
            return view.take(npy.open_memmap(path, mode="r"))

    return view.recording(load)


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
            raise InputError(
                f"{path} is past the limit of {Image.MAX_IMAGE_PIXELS:,} pixels for a picture."
            ) from None
        except (OSError, SyntaxError, ValueError) as error:
            raise damaged(path, error) from error


def open_picture(path: Path, choice: Choice) -> Recording:
    """A PNG or BMP picture, whose colours are channels."""
    colours = np.atleast_3d(_read_picture(path))
    view = View(path, "YXC", colours.shape, colours.dtype, choice)
    # A folder's pictures are decoded twice rather than all held in memory before the size check.
    return view.recording(lambda: view.take(np.atleast_3d(_read_picture(path))))
