"""ScanImage TIFF files, from release 2015 on.

Pages come channel by channel, then frame by frame of a slice, slice by slice, then flyback
frames, volume after volume. A file may end anywhere in that order, and the next one carries on.
"""

import json
import math
import re
from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._axes import Choice, check_part, choose_position
from .._geometry import Pixel, Statement
from .._images import Recording, Unreadable, damaged
from .tiff import tiff_file

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_MAX_FRAMES_PER_VOLUME = 10**7


class Header:
    """ScanImage's settings, by their names without ``SI.``."""

    def __init__(self, page: "TiffPage") -> None:
        text = f"{page.software}\n{page.description}"
        lines = re.findall(r"^(?:scanimage\.)?SI\.([\w.]+) *= *(.*?)\r?$", text, re.MULTILINE)
        self.values: dict[str, str] = dict(lines)
        if page.software.startswith("{") and '"hStackManager"' in page.software:
            for group, settings in json.loads(page.software).get("SI", {}).items():
                if isinstance(settings, dict):
                    self.values |= {f"{group}.{k}": json.dumps(v) for k, v in settings.items()}

    def numbers(self, name: str) -> NDArray:
        """Every number in a value; true and false are 1 and 0."""
        text = self.values.get(name, "").lower().replace("true", "1").replace("false", "0")
        return np.array(re.findall(r"-?(?:inf|[\d.]+(?:e[-+]?\d+)?)", text), dtype=float)

    def matrix(self, name: str) -> NDArray:
        """A value's rows and columns; one row if it is a list."""
        numbers = self.numbers(name)
        rows = len(re.findall(r";|\][\s,]*\[", self.values.get(name, "").replace("];[", ";"))) + 1
        return numbers.reshape(1 if numbers.size % rows else rows, -1)

    def count(self, name: str, default: int) -> int:
        """A whole number; ``default`` if it is absent, empty or Inf."""
        found = self.numbers(name)
        return int(found[0]) if found.size and np.isfinite(found[0]) else default


class _Part(NamedTuple):
    path: Path
    pages: int
    first: int | None  # frame numbers
    last: int | None
    continues: bool


def is_scanimage(tiff: "TiffFile") -> bool:
    """Whether ScanImage wrote this file, and no other program has rearranged it since."""
    page = tiff.pages.first
    marked = page.is_scanimage or "hChannels.channelSave" in Header(page).values
    return marked and not (tiff.is_imagej or tiff.is_ome)


def _frame_number(page: "TiffPage", name: str) -> int | None:
    found = re.search(rf'\b{name}"? *[=:] *(\d+)', page.description)
    return int(found[1]) if found else None


def _part(path: Path, average: int) -> _Part:
    with tiff_file(path) as tiff:
        start, end = tiff.pages.first, tiff.pages[-1].aspage()
        first, last = (_frame_number(page, "frameNumbers") for page in (start, end))
        in_acquisition = _frame_number(start, "frameNumberAcquisition") or 0
        # name_00001_00002 is the second file of acquisition 1; name_00002 is another acquisition.
        counter = re.search(r"_\d{5}_(\d{5})$", path.stem)
        splits = Header(start).count("hScan2D.logFramesPerFile", 0) > 0
        later = bool(counter and int(counter[1]) > 1) and (splits or not first or first > average)
        return _Part(path, len(tiff.pages), first, last, later or in_acquisition > average)


def _parts(path: Path, average: int) -> list[_Part]:
    """The files of the acquisition that ``path`` belongs to, in order."""
    parts = [_part(path, average)]
    name = re.fullmatch(r"(.*_)(\d+)", path.stem)
    numbered: dict[int, Path] = {}
    if name:
        pattern = re.compile(rf"{re.escape(name[1])}(\d+){re.escape(path.suffix)}")
        numbered = {int(m[1]): f for f in path.parent.iterdir() if (m := pattern.fullmatch(f.name))}
    own = int(name[2]) if name else 0
    while parts[0].continues:
        if own - len(parts) not in numbered:
            raise Unreadable(
                f"{path}: the file before {parts[0].path.name} is missing, so its frames cannot be "
                "told apart. Put all files of the acquisition in one folder."
            )
        parts.insert(0, _part(numbered[own - len(parts)], average))
    for number in sorted(n for n in numbered if n > own):
        try:
            part = _part(numbered[number], average)
        except ValueError:
            if re.search(r"_\d{5}_\d{5}$", path.stem):
                raise
            break  # another acquisition, perhaps still being written
        if not part.continues:
            break
        parts.append(part)
    for before, after in pairwise(parts):
        step = int(after.path.stem.split("_")[-1]) - int(before.path.stem.split("_")[-1])
        if step != 1 or (after.first or 0) - (before.last or 0) > average:
            raise Unreadable(
                f"{path}: frames are missing between {before.path.name} and {after.path.name}. "
                "Put all files of the acquisition in one folder."
            )
    return parts


def _pixel(header: Header) -> Pixel | None:
    corners = header.numbers("hRoiManager.imagingFovUm")
    columns = header.count("hRoiManager.pixelsPerLine", 0)
    rows = header.count("hRoiManager.linesPerFrame", 0)
    if corners.size != 8 or not columns or not rows:
        return None
    a, b, c, _ = corners.reshape(4, 2)
    return math.dist(a, b) / columns, math.dist(b, c) / rows


def _own_column(header: Header, name: str, slices: int, channel: int) -> NDArray | None:
    """This channel's z, where each beam has its own focus and detector, and so its own column."""
    table = header.matrix(name)
    if min(table.shape) < 2:
        return None
    if len(table) % slices and not table.shape[1] % slices:
        table = table.T
    saved = header.numbers("hChannels.channelSave").astype(int)
    column = channel if len(saved) in (0, table.shape[1]) else saved[channel] - 1
    return table[:, column] if 0 <= column < table.shape[1] else None


def _positions(header: Header, slices: int, channel: int) -> tuple[NDArray, tuple[str, ...]]:
    """z as the header lists it, for each slice or each frame of a volume; and any remark on it."""
    if (own := _own_column(header, "hStackManager.zs", slices, channel)) is not None:
        return own, ()
    z = header.numbers("hStackManager.zs")
    # From 2020 on, zs is the first actuator's alone.
    own = _own_column(header, "hStackManager.zsAllActuators", slices, channel)
    if own is not None and np.ptp(own) and not np.array_equal(own, z):
        return own, (f"lists z for several actuators; channel {channel} was given its own column.",)
    relative = header.numbers("hStackManager.zsRelative")
    if z.size and z.size == relative.size:
        # Headers round to six digits, which costs more far from the stage's zero.
        finer = z[0] + relative - relative[0]
        z = finer if np.allclose(finer, z, rtol=1e-5, atol=0) else z
    elif not z.size:
        z = np.arange(slices) * header.numbers("hStackManager.stackZStepSize")[0]
    return z, ()


def _step(header: Header) -> float | None:
    """The step beside the positions, unless it is only what was last typed and not used."""
    definition = header.values.get("hStackManager.stackDefinition")
    if "arbitrary" in (definition or "") or header.count("hFastZ.useArbitraryZs", 0):
        return None
    step = header.numbers("hStackManager.actualStackZStepSize")
    if not step.size and definition is None:
        step = header.numbers("hStackManager.stackZStepSize")
    return abs(step[0]) if step.size else None


class _NoStack(Exception):
    """Why the frames are no z-stack. They can still be read as frames."""


def _volume(header: Header, average: int, channel: int) -> tuple[NDArray, NDArray, tuple[str, ...]]:
    """The slice that each frame of a volume shows (-1 in flyback), the slices' z, and remarks."""

    def setting(name: str, default: int) -> int:
        return header.count(f"hStackManager.{name}", default)

    if header.count("hRoiManager.mroiEnable", 0):
        raise _NoStack("holds multiple ROIs. Record the survey as one frame.")
    # numSlices keeps whatever was last typed, even with stacks switched off.
    slices = min(setting("actualNumSlices", setting("numSlices", 1)), _MAX_FRAMES_PER_VOLUME)
    stacked = setting("enable", 1) and slices > 1
    z, remarks = _positions(header, slices, channel) if stacked else (np.zeros(1), ())
    if len(set(z)) < 2:
        raise _NoStack(
            "is a ScanImage time series at one depth, not a z-stack. Record it with the stack "
            "controls enabled; read_frames gives the frames as they are."
        )
    mode = header.values.get("hStackManager.stackMode")
    fast = "fast" in mode if mode else header.count("hFastZ.enable", 0)
    per_volume, flyback = slices * setting("framesPerSlice", 1), 0
    if fast:
        per_volume = setting("numFramesPerVolume", per_volume)
        if header.count("hFastZ.discardFlybackFrames", 0):
            flyback = header.count("hFastZ.numDiscardFlybackFrames", 0)
        flyback = setting("numFramesPerVolumeWithFlyback", per_volume + flyback) - per_volume
    if per_volume % len(z) or not 0 < per_volume <= per_volume + flyback < _MAX_FRAMES_PER_VOLUME:
        raise _NoStack(
            f"lists {len(z)} z positions for {per_volume} frames a volume. Use one z actuator, or "
            "see read_frames."
        )
    distinct = {position: i for i, position in enumerate(dict.fromkeys(z))}
    index = np.repeat([distinct[position] for position in z], per_volume // len(z))
    if per_volume % average or np.ptp(index.reshape(-1, average), axis=1).any():
        raise _NoStack(
            f"was averaged over {average} frames on saving, which mixes slices. Record it with a "
            "number of frames per slice that the averaging divides."
        )
    # Averaging on saving divides the frames of a slice, but a flyback still takes a whole page.
    volume = np.concatenate([index[::average], np.full(math.ceil(flyback / average), -1)])
    return volume, np.array(list(distinct)), remarks


def _as_stack(recording: Recording, header: Header, volume: NDArray, z: NDArray) -> Recording:
    """Add which slice each frame shows, and where."""
    frames, needed, remarks = recording.shape[0], np.count_nonzero(volume >= 0), recording.remarks
    if frames < needed:
        return replace(
            recording,
            refusal=f"is truncated: it holds {frames} of the {needed} frames of one volume. "
            "If the acquisition was split over files, put them all in one folder.",
        )
    shown, spare = np.resize(volume, frames), frames % len(volume)
    if 0 < spare < needed:
        shown[-spare:] = -1
        remarks += (f"ends in mid-volume; its last {spare} frames were left out.",)
    stated = tuple(header.count(f"hRoiManager.{n}", 0) for n in ("linesPerFrame", "pixelsPerLine"))
    if _pixel(header) and stated != recording.shape[1:]:
        remarks += (
            f"has frames of {recording.shape[1:]} (rows, columns), but {stated} in its header. If "
            "they were binned rather than cropped, the header's pixel size is wrong: give pitch.",
        )
    statement = replace(recording.statements[0], z_step=_step(header), z=z)
    return replace(recording, slices=shown, statements=(statement,), remarks=remarks)


def _load(parts: list[_Part], pages: range, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """Some pages, numbered through all files."""
    frames, passed = np.empty(shape, dtype), 0
    for part in parts:
        own = range(bisect_left(pages, passed), bisect_left(pages, passed + part.pages))
        if own:
            with tiff_file(part.path) as file:
                for frame in own:
                    frames[frame] = file.pages[pages[frame] - passed].asarray()
        passed += part.pages
    return frames


def describe_scanimage(path: Path, tiff: "TiffFile", choice: Choice) -> Recording:
    """Describe the whole acquisition that an open ScanImage file belongs to."""
    page = tiff.pages.first
    header = Header(page)
    if not header.values:
        raise Unreadable(f"{path} is from ScanImage 5.0 or older. Save it again from Fiji.")
    if choice.axes:
        raise Unreadable(f"{path} is from ScanImage, whose header orders it. Leave axes out.")
    saved = header.numbers("hChannels.channelSave").astype(int)
    channels = max(len(saved), 1)
    channel = check_part(path, "channel", choice.channel, channels)
    choose_position(path, choice.position, 1)
    average = max(header.count("hScan2D.logAverageFactor", 1), 1)
    parts = _parts(path, average)
    pages = range(channel, sum(part.pages for part in parts) // channels * channels, channels)
    if not pages:
        raise damaged(path, "it lacks a channel of its first frame")
    try:
        (volume, z, remarks), refusal = _volume(header, average, channel), ""
    except _NoStack as reason:
        volume, z, remarks, refusal = np.zeros(1, int), np.zeros(1), (), str(reason)
    if choice.time is not None:
        volumes = max((len(pages) + int((volume < 0).sum())) // len(volume), 1)
        pages = pages[check_part(path, "time", choice.time, volumes) * len(volume) :][: len(volume)]

    shape, dtype = (len(pages), page.imagelength, page.imagewidth), np.dtype(page.dtype)
    offsets = header.numbers("hChannels.channelOffset")
    number = saved[channel] if len(saved) else 1
    recording = Recording(
        tuple(part.path for part in parts),
        shape,
        dtype,
        lambda: _load(parts, pages, shape, dtype),
        (Statement("its ScanImage header", _pixel(header)),),
        offset=offsets[number - 1] if 0 < number <= len(offsets) else 0,
        refusal=refusal,
        remarks=remarks,
    )
    return recording if refusal else _as_stack(recording, header, volume, z)
