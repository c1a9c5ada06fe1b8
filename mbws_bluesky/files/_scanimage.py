"""ScanImage TIFF files, from release 2015 on.

Pages come channel by channel, then frame by frame of a slice, slice by slice, then flyback
frames, volume after volume. A file may end anywhere in that order, and the next one carries on.
"""

import json
import math
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._images import Recording, check_channel, damaged
from ._tiff import tiff_file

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
            raise ValueError(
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
            raise ValueError(
                f"{path}: frames are missing between {before.path.name} and {after.path.name}. "
                "Put all files of the acquisition in one folder."
            )
    return parts


def _pixel(header: Header) -> tuple[float, float] | None:
    corners = header.numbers("hRoiManager.imagingFovUm")
    columns = header.count("hRoiManager.pixelsPerLine", 0)
    rows = header.count("hRoiManager.linesPerFrame", 0)
    if corners.size != 8 or not columns or not rows:
        return None
    a, b, c, _ = corners.reshape(4, 2)
    return math.dist(a, b) / columns, math.dist(b, c) / rows


def _positions(header: Header, slices: int) -> NDArray:
    """z as the header lists it: for each slice, or for each frame of a volume."""
    z = header.numbers("hStackManager.zs")
    relative = header.numbers("hStackManager.zsRelative")
    if z.size and z.size == relative.size:
        # Headers round to six digits, which costs more far from the stage's zero.
        finer = z[0] + relative - relative[0]
        return finer if np.allclose(finer, z, rtol=1e-5, atol=0) else z
    return z if z.size else np.arange(slices) * header.numbers("hStackManager.stackZStepSize")[0]


def _with_layout(recording: Recording, header: Header, average: int) -> Recording:
    """Add which slice each frame shows, or why the frames are no z-stack."""

    def setting(name: str, default: int) -> int:
        return header.count(f"hStackManager.{name}", default)

    frames = recording.shape[0]
    # numSlices keeps whatever was last typed, even with stacks switched off.
    slices = min(setting("actualNumSlices", setting("numSlices", 1)), _MAX_FRAMES_PER_VOLUME)
    z = _positions(header, slices) if setting("enable", 1) and slices > 1 else np.zeros(1)
    if len(set(z)) < 2:
        return replace(
            recording,
            refusal="is a ScanImage time series at one depth, not a z-stack. Record it with the "
            "stack controls enabled; read_frames gives the frames as they are.",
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
        reason = f"lists {len(z)} z positions for {per_volume} frames a volume"
        return replace(recording, refusal=f"{reason}. Use one z actuator, or see read_frames.")

    distinct = list(dict.fromkeys(z))
    index = np.repeat([distinct.index(position) for position in z], per_volume // len(z))
    if per_volume % average or np.ptp(index.reshape(-1, average), axis=1).any():
        return replace(
            recording,
            refusal=f"was averaged over {average} frames on saving, which mixes slices. Record it "
            "with a number of frames per slice that the averaging divides.",
        )
    # Averaging on saving divides the frames of a slice, but a flyback still takes a whole page.
    index = index[::average]
    volume = np.concatenate([index, np.full(math.ceil(flyback / average), -1)])
    if frames < len(index):
        return replace(
            recording,
            refusal=f"is truncated: it holds {frames} of the {len(index)} frames of one volume. "
            "If the acquisition was split over files, put them all in one folder.",
        )
    shown, spare, remark = np.resize(volume, frames), frames % len(volume), ""
    if 0 < spare < len(index):
        shown[-spare:] = -1
        remark = f"ends in mid-volume; its last {spare} frames were left out."
    return replace(recording, slices=shown, z=np.array(distinct), remark=remark)


def describe_scanimage(path: Path, tiff: "TiffFile", channel: int) -> Recording:
    """Describe the whole acquisition that an open ScanImage file belongs to."""
    page = tiff.pages.first
    header = Header(page)
    if not header.values:
        raise ValueError(f"{path} is from ScanImage 5.0 or older. Save it again from Fiji.")
    saved = header.numbers("hChannels.channelSave").astype(int)
    channels = max(len(saved), 1)
    check_channel(path, channel, channels)
    average = max(header.count("hScan2D.logAverageFactor", 1), 1)
    parts = _parts(path, average)
    count = sum(part.pages for part in parts) // channels
    shape, dtype = (count, page.imagelength, page.imagewidth), np.dtype(page.dtype)
    if not count:
        raise damaged(path, "it lacks a channel of its first frame")

    def load() -> NDArray:
        frames, done, passed = np.empty(shape, dtype), 0, 0
        for part in parts:
            with tiff_file(part.path) as file:
                for i in range((channel - passed) % channels, part.pages, channels)[: count - done]:
                    frames[done] = file.pages[i].asarray()
                    done += 1
            passed += part.pages
        return frames

    offsets = header.numbers("hChannels.channelOffset")
    number = saved[channel] if len(saved) else 1
    offset = offsets[number - 1] if 0 < number <= len(offsets) else 0
    files = tuple(part.path for part in parts)
    recording = Recording(files, shape, dtype, load, pixel=_pixel(header), offset=offset)
    if header.count("hRoiManager.mroiEnable", 0):
        return replace(recording, refusal="holds multiple ROIs. Record the survey as one frame.")
    return _with_layout(recording, header, average)
