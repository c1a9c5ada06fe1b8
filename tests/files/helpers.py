"""Small arrays, and TIFF files that hold them."""

import numpy as np
import tifffile

RAMP = np.arange(256) // 2 + 30
PATTERN = np.random.default_rng(0).integers(0, 256, (5, 7), np.uint8)


def noise(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, 200, shape).astype(dtype)


def same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def imagej(path, data, axes="ZYX", resolution=(2, 2), **notes):
    notes = {"axes": axes, "unit": "um", "spacing": 3} | notes
    tifffile.imwrite(path, data, imagej=True, resolution=resolution, metadata=notes)
    return path


def ome(path, data, **notes):
    notes = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5} | notes
    tifffile.imwrite(path, data, ome=True, photometric="minisblack", metadata=notes)
    return path
