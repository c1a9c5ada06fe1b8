"""Upright planes through a model, for pictures of it."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._values import Optics
from .layers import Layers
from .model import Model
from .shells import Shells
from .volume import IndexVolume


def _box(model: Model) -> tuple[NDArray, NDArray, float]:
    """The (x, y) of the model's middle, its half widths, and the z at which it ends."""
    if isinstance(model, Shells):
        radius = model.radii[0]
        bottom = 2 * model.center[2] - model.surface_z
        return np.array(model.center[:2]), np.full(2, 1.25 * radius), bottom
    if isinstance(model, Layers):
        top, bottom = model.interfaces[0], float(model.interfaces[-1].z.max())
        return np.array(top.origin), np.array(top.z.shape[::-1]) * top.pitch / 2, bottom + 5
    if isinstance(model, IndexVolume):
        bottom = model.top + len(model.n) * model.z_step
        return np.array(model.origin), np.array(model.n.shape[:0:-1]) * model.pitch / 2, bottom
    return np.zeros(2), np.full(2, 100.0), model.surface_z + 100


def index_section(model: Model, optics: Optics, along: Literal["x", "y"]) -> dict[str, NDArray]:
    """Through the middle: ``n[z, line]``, those two axes, and the other coordinate, ``at``."""
    (middle, half, bottom), axis = _box(model), "xy".index(along)
    top, at = model.top_z, middle[1 - axis]
    z = top + np.linspace(-0.12, 1.12, 300) * (bottom - top)
    line = middle[axis] + half[axis] * np.linspace(-1, 1, 500)
    x, y = (line, at) if along == "x" else (at, line)
    n = np.broadcast_to(model.index_at(x, y, z[:, None], optics), (z.size, line.size))
    return {"n": n.astype(np.float32), "z": z, "line": line, "at": np.array([at])}
