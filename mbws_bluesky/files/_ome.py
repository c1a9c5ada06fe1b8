"""Writing OME-TIFF."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._text import PathLike, replacing

# Classic TIFF ends at 4 GiB, and its tags need room too.
_BIGTIFF_BYTES = 2**32 - 2**27


def _in_ome_type(data: NDArray) -> NDArray:
    """OME has no 64-bit integers and no 16-bit floats, and Fiji reads no 1-bit stacks."""
    if data.dtype.kind == "b":
        return data.astype(np.uint8)
    if data.dtype.kind == "f":
        return data.astype(np.float32 if data.itemsize <= 4 else np.float64, copy=False)
    if data.itemsize == 8:
        return data.astype(np.int32 if data.min() >= -(2**31) and data.max() < 2**31 else float)
    return data


def _timing(seconds: NDArray, moments: int, planes: int) -> dict[str, object]:
    """Each plane's time, and the mean interval for readers that look no further."""
    if seconds.shape != (moments,) or not np.isfinite(seconds).all():
        raise ValueError(f"times must list {moments} finite numbers of seconds.")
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
    import tifffile

    from ..optics import require_positive

    volume = np.asarray(data)
    if volume.ndim not in (3, 4, 5) or volume.size == 0 or volume.dtype.kind not in "biuf":
        raise ValueError(
            "data must be real numbers, [z, y, x], [channel, z, y, x] or [time, channel, z, y, x], "
            f"not {volume.dtype} {volume.shape}."
        )
    volume = _in_ome_type(volume.reshape((1, 1, *volume.shape)[-5:]))
    moments, colours, depth = volume.shape[:3]
    if z_step is None and depth > 1:
        raise ValueError(f"{depth} slices need a z_step.")
    metadata: dict[str, object] = {"axes": "TCZYX"}
    for axis, size in zip("XYZ", (pitch, pitch, z_step), strict=True):
        if size is not None:
            require_positive("z_step" if axis == "Z" else "pitch", size)
            metadata |= {f"PhysicalSize{axis}": float(size), f"PhysicalSize{axis}Unit": "µm"}
    if channels is not None:
        if isinstance(channels, str) or len(channels) != colours:
            raise ValueError(f"channels must list {colours} names, not {channels!r}.")
        metadata["Channel"] = {"Name": [str(name) for name in channels]}
    if times is not None:
        metadata |= _timing(np.asarray(times, float), moments, colours * depth)
    with replacing(path) as scratch:
        tifffile.imwrite(
            scratch,
            volume,
            ome=True,
            bigtiff=volume.nbytes + 512 * moments * colours * depth > _BIGTIFF_BYTES,
            compression="zlib",  # a stitched volume can be mostly gaps
            compressionargs={"level": 1},
            photometric="minisblack",
            resolution=(1e4 / pitch, 1e4 / pitch),  # for readers that know no OME
            resolutionunit="CENTIMETER",
            metadata=metadata,
        )
