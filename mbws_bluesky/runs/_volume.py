"""From a run's frames to one calibrated volume."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..analysis import pitch_of
from ..optics import Optics, centred, focal_shift_ratio
from ..store import read_stream
from ._results import check_format

if TYPE_CHECKING:
    import xarray
    from databroker.v1 import Header

LARGEST_VOLUME = 2**31


def frame_table(run: "Header") -> dict[str, NDArray]:
    """Per frame: the scalars of its event, its centre (x, y, z), its correction and its scale.

    Counts times the scale are what the power and gain from before the run would have given.
    """
    check_format(run)
    start = run.start
    if "mbws_format" not in start or "primary" not in run.stream_names:
        raise ValueError(f"Run {start['uid'][:8]} ({start.get('plan_name')}) holds no z-stack.")
    in_substacks = "wavefront" in run.stream_names
    fields = ["piezo", "power", "gain", "saturated"] + ["substack"] * in_substacks
    table = read_stream(run, "primary", fields)
    before = start.get("settings", {})
    power, gain = (before.get(name) or table[name][0] for name in ("power", "gain"))
    table["scale"] = (power / table["power"]) ** 2 * gain / table["gain"]
    size = len(table["piezo"])
    if not in_substacks:
        x, y = start.get("center", (0.0, 0.0))
        place = {"x": np.full(size, x), "y": np.full(size, y), "z": table["piezo"]}
        return table | place | {"correction": np.full(size, "none"), "depth": np.full(size, np.nan)}
    names = ["target_x", "target_y", "target_z", "nominal_z", "depth", "correction"]
    of = {k: v[table["substack"]] for k, v in read_stream(run, "wavefront", names).items()}
    # The step that was asked for, not the piezo's noisy reading, keeps tiles in the same planes.
    step = start["z_step"]
    travel = np.round(2 * (table["piezo"] - of["nominal_z"]) / step) * step / 2
    z = of["target_z"] + travel * _depth_per_travel(start)
    place = {"x": of["target_x"], "y": of["target_y"], "z": z}
    return table | place | {"correction": of["correction"], "depth": of["depth"]}


def _depth_per_travel(start: dict[str, Any]) -> float:
    optics = Optics(**start["optics"])
    return 1 / float(focal_shift_ratio(optics, optics.n_sample)) if start.get("model") else 1.0


def _planes(z: NDArray, start: dict[str, Any]) -> tuple[NDArray, NDArray]:
    """An even grid of z, and each frame's plane on it."""
    if "z_step" in start:
        step = start["z_step"] * _depth_per_travel(start)
    else:
        step = float(np.median(np.abs(np.diff(z)))) if len(z) > 1 else 0.0
        if step == 0:
            return z[:1], np.zeros(len(z), int)
        step = np.ptp(z) / round(np.ptp(z) / step)
    index = np.floor((z - z.min()) / step + 0.4999).astype(int)
    return z.min() + step * np.arange(index.max() + 1), index


def _chosen_rows(table: dict[str, NDArray], correction: str | None) -> tuple[str, NDArray]:
    held = list(dict.fromkeys(table["correction"].tolist()))
    correction = correction or held[-1]
    if correction not in held:
        raise ValueError(f"The run has no frames with correction {correction!r}; it has {held}.")
    return correction, np.flatnonzero(table["correction"] == correction)


def read_volume(run: "Header", correction: str | None = None) -> "xarray.DataArray":
    """Stitch a run's sub-stacks and tiles into one volume on the sample's axes.

    Parameters
    ----------
    run
        A calibrated z-stack, survey, model-based stack, wide field or comparison.
    correction
        Which of a comparison's volumes: "none", "feedback" or "model" (the default).

    Returns
    -------
    xarray.DataArray
        ``[z, y, x]`` with coordinates in µm, in counts at the power and gain from before the run.
        z is the true z inside the sample where a model is known, and else the piezo's. Voxels
        that no frame covers are NaN; where frames overlap, the later one stands.
    """
    import xarray

    table = frame_table(run)
    if run.start.get("frame_matrix") is None:
        raise ValueError(
            f"Run {run.start['uid'][:8]} is not a calibrated z-stack, so it has no voxel size. "
            "read_stream(run, 'primary')['image'] gives its raw frames."
        )
    correction, rows = _chosen_rows(table, correction)
    table = {key: column[rows] for key, column in table.items()}
    z, plane_of = _planes(table["z"], run.start)

    matrix = np.array(run.start["frame_matrix"])
    pitch = pitch_of(matrix)
    size = np.array(read_stream(run, "primary", ["image"], [0])["image"].shape[:0:-1])
    centres = np.column_stack([table["x"], table["y"]]) @ matrix.T
    corners = np.rint(centres - centres.min(axis=0)).astype(int)
    extent = corners.max(axis=0) + size
    middle = np.linalg.solve(matrix, (centres.min(axis=0) + centres.max(axis=0)) / 2)
    x, y = (centred(round(w / pitch), pitch) for w in np.abs(np.linalg.inv(matrix)) @ extent)
    if max(len(z) * len(y) * len(x), extent.prod()) > LARGEST_VOLUME:
        raise ValueError(
            f"The volume would have {len(z)} × {len(y)} × {len(x)} voxels, past the limit of 2³¹. "
            "Read its frames with read_stream."
        )
    lookup = np.tensordot(matrix, np.meshgrid(x, y), 1) + (extent[:, None, None] - 1) / 2
    outside = (np.abs(lookup - (extent[:, None, None] - 1) / 2) > extent[:, None, None] / 2).any(0)

    volume = np.full((len(z), len(y), len(x)), np.nan, np.float32)
    for plane in np.unique(plane_of):
        mosaic, here = np.full(extent[::-1], np.nan, np.float32), np.flatnonzero(plane_of == plane)
        images = read_stream(run, "primary", ["image"], rows[here])["image"]
        for image, scale, (left, top) in zip(
            images, table["scale"][here], corners[here], strict=True
        ):
            mosaic[top : top + size[1], left : left + size[0]] = image * scale
        ndimage.map_coordinates(mosaic, lookup[::-1], volume[plane], order=1, mode="nearest")
        volume[plane][outside] = np.nan
    coordinates: dict[str, Any] = {"z": z, "y": y + middle[1], "x": x + middle[0]}
    return xarray.DataArray(
        volume,
        {name: (name, values, {"units": "µm"}) for name, values in coordinates.items()},
        dims=("z", "y", "x"),
        name=correction,
        attrs={"units": "counts", "uid": run.start["uid"], "pitch": pitch},
    )
