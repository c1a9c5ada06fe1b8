"""From a run's frames to one calibrated volume."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..analysis import pitch_of
from ..errors import InputError
from ..optics import centred
from ..store import StoredRun, read_stream
from ._description import Description
from ._frames import LOST, FrameTable, frame_matrix, frame_table
from ._reading import describe, numbers

if TYPE_CHECKING:
    import xarray

LARGEST_VOLUME = 2**31
#: A lab's own plan may take frames anywhere. They are placed this well, µm.
_PLACING = 0.25


def _planes(z: NDArray, events: NDArray, about: Description) -> tuple[NDArray, NDArray]:
    """An even grid of z, and the plane on it of each frame, given their event numbers."""
    step = about.plane_step
    if not step:
        gaps = np.diff(np.unique(z))
        if not gaps.size:
            return z[:1], np.zeros(len(z), int)
        if about.kind in ("stack", "survey") and np.ptp(events) >= len(events):
            gaps = np.abs(np.diff(z)) / np.diff(events)  # a lost frame doubles a gap
        step = np.ptp(z) / round(np.ptp(z) / np.median(gaps[gaps >= min(0.05, gaps.max())]))
        off_grid = np.abs(((z - z.min()) / step + 0.5) % 1 - 0.5).max() * step
        if about.kind == "steps" and off_grid > _PLACING:
            step = 2 * _PLACING
    index = np.floor((z - z.min()) / step + 0.4999).astype(int)
    return z.min() + step * np.arange(index.max() + 1), index


def _chosen(table: FrameTable, correction: str | None, target: int | None) -> tuple[str, NDArray]:
    held = [name for name in dict.fromkeys(table["correction"].tolist()) if name != LOST]
    if not held:
        raise InputError("The run has lost the wavefronts of all its frames.")
    correction = correction or held[-1]
    if correction not in held:
        raise InputError(f"The run has no frames with correction {correction!r}; it has {held}.")
    chosen = table["correction"] == correction
    if target is not None:
        if target not in (targets := np.unique(table["target"][chosen]).tolist()):
            raise InputError(f"The run has no frames of target {target!r}; it has {targets}.")
        chosen &= table["target"] == target
    return correction, np.flatnonzero(chosen)


class _Mosaic:
    """Frames side by side along the scanner's axes, and the way from there to the sample's."""

    def __init__(self, x: NDArray, y: NDArray, matrix: NDArray, size: NDArray) -> None:
        self.pitch, self._size, self._matrix = pitch_of(matrix), size, matrix
        centres = np.column_stack([x, y]) @ matrix.T
        self._corners = np.rint(centres - centres.min(axis=0)).astype(int)
        self.extent = self._corners.max(axis=0) + size
        self._middle = np.linalg.solve(matrix, (centres.min(axis=0) + centres.max(axis=0)) / 2)
        spans = np.abs(np.linalg.inv(matrix)) @ self.extent
        self.x, self.y = (
            middle + centred(round(span / self.pitch), self.pitch)
            for middle, span in zip(self._middle, spans, strict=True)
        )
        self._lookup: NDArray | None = None

    def draw(self, frames: NDArray, images: Iterable[NDArray]) -> NDArray:
        half = self.extent[:, None, None] / 2
        if self._lookup is None:
            grid = np.meshgrid(self.x - self._middle[0], self.y - self._middle[1])
            self._lookup = np.tensordot(self._matrix, grid, 1) + half - 0.5
            self._outside = (np.abs(self._lookup + 0.5 - half) > half).any(axis=0)
        mosaic = np.full(self.extent[::-1], np.nan, np.float32)
        for image, (left, top) in zip(images, self._corners[frames], strict=True):
            mosaic[top : top + self._size[1], left : left + self._size[0]] = image
        plane = ndimage.map_coordinates(mosaic, self._lookup[::-1], order=1, mode="nearest")
        plane[self._outside] = np.nan
        return plane


class Stitcher:
    """The volume of `read_volume`, one plane at a time."""

    def __init__(
        self, run: StoredRun, correction: str | None, channel: str | None, target: int | None
    ) -> None:
        table, about = frame_table(run, channel), describe(run)
        self.timed = bool(about.kind == "time_lapse" or table["timepoint"].any())
        self.correction, self._rows = _chosen(table, correction, target)
        table = {key: column[self._rows] for key, column in table.items()}
        self._run, self._field, self._scale = run, about.field_of("image", channel), table["scale"]
        size = np.array(read_stream(run, "primary", [self._field], [])[self._field].shape[:0:-1])
        matrix = frame_matrix(run, table["description"])
        self._mosaic = _Mosaic(table["x"], table["y"], matrix, size)
        self.x, self.y, self.pitch = self._mosaic.x, self._mosaic.y, self._mosaic.pitch
        self.z, self._plane_of = _planes(table["z"], numbers(run, "primary")[self._rows], about)
        _, firsts, self._visit_of = np.unique(
            table["timepoint"], return_index=True, return_inverse=True
        )
        began = read_stream(run, "primary", ["time"], self._rows[firsts])["time"]
        self.seconds = began - run.start["time"]
        self.shape = len(firsts), len(self.z), len(self.y), len(self.x)
        if max(np.prod(self.shape, dtype=float), self._mosaic.extent.prod()) > LARGEST_VOLUME:
            raise InputError(
                f"The volume would have {' × '.join(map(str, self.shape[not self.timed :]))} "
                "voxels, past the limit of 2³¹. Read one target at a time, or its frames with "
                "read_stream."
            )

    def planes(self, visit: int) -> Iterator[NDArray]:
        """Those of one visit, by ascending z."""
        of_visit = np.flatnonzero(self._visit_of == visit)
        for plane in range(len(self.z)):
            frames = of_visit[self._plane_of[of_visit] == plane]
            if frames.size:
                yield self._mosaic.draw(frames, map(self._image, frames))
            else:
                yield np.full(self.shape[2:], np.nan, np.float32)

    def _image(self, frame: int) -> NDArray:
        [image] = read_stream(self._run, "primary", [self._field], [self._rows[frame]])[self._field]
        return image * self._scale[frame]


def read_volume(
    run: StoredRun,
    correction: str | None = None,
    *,
    channel: str | None = None,
    target: int | None = None,
) -> "xarray.DataArray":
    """Stitch a run's sub-stacks and tiles into one volume on the sample's axes.

    Parameters
    ----------
    run
        A calibrated z-stack, survey, model-based stack, wide field, comparison or time lapse.
    correction
        Which of a comparison's volumes: "none", "system", "feedback" or "model". Default: the last.
    channel
        A detector channel's name. Default: the one that the plan worked in.
    target
        Only the frames of this target, counted from 0.

    Returns
    -------
    xarray.DataArray
        ``[z, y, x]`` with coordinates in µm, in counts at the power and gain from before the run.
        z is the true z inside the sample where a model is known, and else the piezo's. Voxels
        that no frame covers are NaN; where frames overlap, the later one stands. A time lapse
        is ``[time, z, y, x]``, with the seconds from the run's start to each visit's first frame.
    """
    import xarray

    source = Stitcher(run, correction, channel, target)
    volume = np.empty(source.shape, np.float32)
    for visit, planes in enumerate(volume):
        for index, plane in enumerate(source.planes(visit)):
            planes[index] = plane
    axes = {"time": (source.seconds, "s")} | {name: (getattr(source, name), "µm") for name in "zyx"}
    stitched = xarray.DataArray(
        volume,
        {name: (name, values, {"units": units}) for name, (values, units) in axes.items()},
        dims=tuple(axes),
        name=source.correction,
        attrs={"units": "counts", "uid": run.start["uid"], "pitch": source.pitch},
    )
    return stitched if source.timed else stitched.isel(time=0, drop=True)
