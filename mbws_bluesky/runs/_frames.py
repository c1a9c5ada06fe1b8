"""Where each of a run's frames was taken, and with what."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..store import StoredRun, read_stream
from ._description import Description
from ._events import FrameLabels
from ._format_1 import frame_places
from ._reading import describe, descriptions, fields, length, title, wavefront_rows

FrameTable = dict[str, NDArray]
#: The correction of a frame whose event of ``wavefront`` a damaged run has lost.
LOST = "lost"
_AIM = ["target", "target_x", "target_y", "target_z", "nominal_z", "depth", "correction"]


def gain_setting(channels: tuple[str, ...], channel: str) -> str:
    """The name of a channel's gain among a run's settings."""
    return "gain" if channel in ("", *channels[:1]) else f"gain_{channel}"


def has_frames(run: StoredRun) -> bool:
    """Whether ``primary`` is ours, and not a stock plan's."""
    return describe(run).ours and "image" in fields(run, "primary", 2)


def _scale(about: Description, table: FrameTable, channel: str | None) -> NDArray:
    before = about.settings or {}
    power = float(before.get("power") or table["power"][0])
    gain = before.get(gain_setting(about.channels, channel or about.channel)) or table["gain"][0]
    with np.errstate(divide="ignore", invalid="ignore"):  # a channel may have been turned off
        scale = (power / table["power"]) ** 2 * float(gain) / table["gain"]
    return np.where(np.isfinite(scale), scale, 1.0)


def frame_table(run: StoredRun, channel: str | None = None) -> FrameTable:
    """Per frame: its readings, centre (x, y, z), target, depth, correction, labels and scale.

    Counts times the scale are what the power and gain from before the run would have given.
    """
    if not has_frames(run):
        raise InputError(f"{title(run)} holds no z-stack, nor frames of take_frame.")
    about = next(about for about in descriptions(run).values() if about.ours)
    stored = read_stream(run, "primary", fields(run, "primary", 0))
    size = len(stored["piezo"])
    table = {name: stored[name][:size] for name in ("piezo", "power")}
    table |= {name: stored[about.field_of(name, channel)] for name in ("gain", "saturated")}
    for name, default in {"substack": -1, "timepoint": 0, "description": 0}.items():
        table[name] = stored.get(name, np.full(size, default))
    table["scale"] = _scale(about, table, channel)

    rows = wavefront_rows(run, table["substack"])
    aims, aimed = {}, rows >= 0
    if length(run, "wavefront"):
        aims = {k: v[rows] for k, v in read_stream(run, "wavefront", _AIM).items()}
    lost = ~aimed & (table["substack"] >= 0)
    if "center_z" in stored:
        places = [stored[f"center_{axis}"] for axis in "xyz"]
    else:
        places = [np.where(lost, np.nan, at) for at in frame_places(about, table["piezo"], aims)]
    unaimed = np.where(lost, LOST, "other" if aims else "none")
    return table | {
        **dict(zip("xyz", places, strict=True)),
        "target": np.where(aimed, aims.get("target", -1), -1),
        "depth": np.where(aimed, aims.get("depth", np.nan), np.nan),
        "correction": np.where(aimed, aims.get("correction", ""), unaimed),
    }


def frame_matrix(run: StoredRun, numbers: NDArray) -> NDArray:
    """Pixels per µm, which the frames with these descriptions must share."""
    known = descriptions(run)
    if not known.keys() >= (used := set(numbers.tolist())):
        raise InputError(f"{title(run)} has lost the description of some frames, with their size.")
    first, *others = (known[number].frame_matrix for number in sorted(used))
    if first is None or None in others:
        raise InputError(
            f"{title(run)} is not a calibrated z-stack, so it has no voxel size. "
            "read_stream(run, 'primary')['image'] gives its raw frames."
        )
    if not all(np.allclose(np.array(first), np.array(other), rtol=1e-6) for other in others):
        raise InputError(
            f"{title(run)} has frames of several widths, which make no one volume. "
            "read_stream(run, 'primary')['image'] gives its raw frames."
        )
    return np.array(first)


def repeated_fields(run: StoredRun) -> list[str]:
    """The fields of ``primary`` that are labels, or a reading again under its stock name."""
    about = describe(run)
    names = ["mean", "saturated", "gain"]
    own = {
        "piezo",
        "power",
        *(about.field_of(n, c) for n in names for c in (None, *about.channels)),
    }
    descriptor = next(d for d in run.descriptors if d["name"] == "primary")
    devices = descriptor.get("object_keys", {}).values()
    twins = [key for keys in devices if own & set(keys) for key in keys if key not in own]
    return [*FrameLabels.__annotations__, *(twins if about.drivers else ())]


def has_substacks(run: StoredRun) -> bool:
    """Whether it has frames that were taken with a recorded pattern."""
    if not (has_frames(run) and length(run, "wavefront")):
        return False
    return bool((wavefront_rows(run, frame_table(run)["substack"]) >= 0).any())


def has_volume(run: StoredRun) -> bool:
    """Whether the frames have a known size, and a volume would not hide repeated ones."""
    about = describe(run)
    if about.frame_matrix is None or about.kind == "frames" or not has_frames(run):
        return False
    if about.kind != "steps":
        return True
    table = frame_table(run)
    keys = [np.round(table[axis], 1) for axis in "xyz"] + [table["correction"], table["timepoint"]]
    return len(set(zip(*(key.tolist() for key in keys), strict=True))) == len(table["z"])


def substacks(run: StoredRun, channel: str | None = None) -> dict[int, FrameTable]:
    """By its ``substack``, each sub-stack's part of `frame_table`, with each "row"."""
    table = frame_table(run, channel)
    table["row"] = np.arange(len(table["substack"]))
    order = np.argsort(table["substack"], kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(table["substack"][order])) + 1)
    return {
        index: {name: column[rows] for name, column in table.items()}
        for rows in parts
        if (index := int(table["substack"][rows[0]])) >= 0 and table["correction"][rows[0]] != LOST
    }
