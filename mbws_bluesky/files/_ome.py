"""Writing OME-TIFF."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..errors import InputError
from ._text import PathLike, replacing

# Classic TIFF ends at 4 GiB, and its tags need room too.
_BIGTIFF_BYTES = 2**32 - 2**27


def _ome_type(dtype: np.dtype) -> DTypeLike:
    """OME has no 64-bit integers and no 16-bit floats, and Fiji reads no 1-bit stacks."""
    if dtype.kind == "b":
        return np.uint8
    if dtype.itemsize >= 8:
        return np.float64
    return np.float32 if dtype.kind == "f" else dtype.newbyteorder("=")


def _timing(seconds: NDArray, moments: int, planes: int) -> dict[str, object]:
    """Each plane's time, and the mean interval for readers that look no further."""
    if seconds.shape != (moments,) or not np.isfinite(seconds).all():
        raise InputError(f"times must list {moments} finite numbers of seconds.")
    each = seconds.repeat(planes).tolist()
    timing: dict[str, object] = {"Plane": {"DeltaT": each, "DeltaTUnit": ["s"] * len(each)}}
    if moments > 1:
        timing |= {"TimeIncrement": float(np.diff(seconds).mean()), "TimeIncrementUnit": "s"}
    return timing


def write_ome_tiff(
    path: PathLike,
    data: ArrayLike,
    pitch: float,
    z_step: float | None,
    channels: Sequence[str] | None = None,
    *,
    times: ArrayLike | None = None,
) -> None:
    """Write a volume with its voxel size, for Fiji and napari.

    Parameters
    ----------
    path
        End it in ``.ome.tif``, by which Fiji knows to read the z step.
    data
        ``[z, y, x]``, ``[channel, z, y, x]`` or ``[time, channel, z, y, x]``, with z ascending.
    pitch, z_step
        µm per pixel and per slice. A single plane needs no step: give None.
    channels
        A name for each channel.
    times
        The seconds at which each time point was taken.
    """
    volume = np.asarray(data)
    if volume.ndim not in (3, 4, 5) or volume.size == 0 or volume.dtype.kind not in "biuf":
        raise InputError(
            "data must be real numbers, [z, y, x], [channel, z, y, x] or [time, channel, z, y, x], "
            f"not {volume.dtype} {volume.shape}."
        )
    dtype, shape = volume.dtype, (1, 1, *volume.shape)[-5:]
    if (
        dtype.kind in "iu"
        and dtype.itemsize == 8
        and -(2**31) <= volume.min() <= volume.max() < 2**31
    ):
        dtype = np.dtype(np.int32)
    planes = (plane for time in volume.reshape(shape) for channel in time for plane in channel)
    write_ome_planes(path, planes, shape, dtype, pitch, z_step, channels, times=times)


def write_ome_planes(
    path: PathLike,
    planes: Iterable[NDArray],
    shape: Sequence[int],
    dtype: DTypeLike,
    pitch: float,
    z_step: float | None,
    channels: Sequence[str] | None = None,
    *,
    times: ArrayLike | None = None,
) -> None:
    """`write_ome_tiff` for a ``[time, channel, z, y, x]`` volume that comes plane by plane."""
    import tifffile

    from ..optics import require_positive

    moments, colours, depth = shape[:3]
    stored = np.dtype(_ome_type(np.dtype(dtype)))
    length = math.prod(shape) * stored.itemsize + 512 * moments * colours * depth
    if z_step is None and depth > 1:
        raise InputError(f"{depth} slices need a z_step.")
    metadata: dict[str, object] = {"axes": "TCZYX"}
    for axis, size in zip("XYZ", (pitch, pitch, z_step), strict=True):
        if size is not None:
            require_positive("z_step" if axis == "Z" else "pitch", size)
            metadata |= {f"PhysicalSize{axis}": float(size), f"PhysicalSize{axis}Unit": "µm"}
    if channels is not None:
        if isinstance(channels, str) or len(channels) != colours:
            raise InputError(f"channels must list {colours} names, not {channels!r}.")
        metadata["Channel"] = {"Name": [str(name) for name in channels]}
    if times is not None:
        metadata |= _timing(np.asarray(times, float), moments, colours * depth)
    with replacing(path) as scratch:
        tifffile.imwrite(
            scratch,
            (np.ascontiguousarray(plane, stored) for plane in planes),
            shape=tuple(shape),
            dtype=stored,
            ome=True,
            bigtiff=length > _BIGTIFF_BYTES,
            compression="zlib",  # a stitched volume can be mostly gaps
            compressionargs={"level": 1},
            photometric="minisblack",
            resolution=(1e4 / pitch, 1e4 / pitch),  # for readers that know no OME
            resolutionunit="CENTIMETER",
            metadata=metadata,
        )
