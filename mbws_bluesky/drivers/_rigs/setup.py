"""The keys of a rig file on which a calibration depends."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .instruments import ROLES, kind_of
from .options import parameters_of


def _as_text(value: object) -> str:
    """A file is known by its contents, since it may move, or be overwritten where it lies."""
    if isinstance(value, Path) and value.is_file():
        return f"a file with checksum {hashlib.sha256(value.read_bytes()).hexdigest()[:12]}"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_as_text, value))}]"
    return "not set" if value is None else str(value)


def setup_of(instrument: str, driver: type, options: Mapping[str, object]) -> dict[str, str]:
    """Those of an instrument's keys that its driver takes, each as it was given or by default."""
    if not (keys := ROLES[kind_of(instrument)].setup_keys):
        return {}
    parameters = parameters_of(driver).values()
    values = {p.name: p.default for p in parameters if p.default is not p.empty} | dict(options)
    # A key of a Bluesky document cannot hold a dot.
    return {f"{instrument}_{key}": _as_text(values[key]) for key in keys if key in values}
