"""From a survey stack to the sample's surface."""

import warnings
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...errors import InputError
from ...optics import Interface, centred
from .._stack import Stack
from .columns import Edges, Feature, find_edges
from .face import Face, find_face, is_patchy
from .step import fit_step

Dye = Literal["above", "below", "sheet"]

FEWEST_FRAMES = 5
COARSEST_STEP, COARSEST_PITCH = 3.5, 5.0
FEATURES: dict[Dye, Feature] = {"above": "fall", "below": "rise", "sheet": "peak"}
_SEEN = {"above": "the dye above it", "below": "the dye below it", "sheet": "a bright sheet on it"}


def frame_indices(stack: Stack, x: NDArray, y: NDArray) -> NDArray:
    """The (row, column) of the stack's frames that looks at each (x, y) µm."""
    rows, columns = stack.data.shape[1:]
    (a, b), (c, d) = stack.frame_matrix
    return np.array([c * x + d * y + (rows - 1) / 2, a * x + b * y + (columns - 1) / 2])


def _in_sample_axes(face: Face, stack: Stack) -> Interface:
    height, valid = face
    if np.allclose(stack.frame_matrix * stack.pitch, np.eye(2)):
        return Interface(height, stack.pitch, valid)
    extent = np.abs(np.linalg.inv(stack.frame_matrix)) @ height.shape[::-1]
    x, y = (centred(max(2, round(length / stack.pitch)), stack.pitch) for length in extent)
    indices = frame_indices(stack, x, y[:, None])
    return Interface(
        ndimage.map_coordinates(height, indices, order=1, mode="nearest"),
        stack.pitch,
        ndimage.map_coordinates(valid, indices, order=0, mode="grid-constant"),
    )


def _some_rows(stack: Stack) -> NDArray:
    """Enough rows to tell what kind of stack this is."""
    return np.unique(((np.arange(12) + 0.5) / 12 * stack.data.shape[1]).astype(int))


def _glance(stack: Stack, dye: Dye) -> Edges:
    """The edges in those rows, with as much blur as it takes to see most of them."""
    for blur in (1, 2):
        edges = find_edges(stack, FEATURES[dye], blur=blur, rows=_some_rows(stack))
        if np.isfinite(edges.z).mean() > 0.5:
            break
    return edges


def _refuse_defocus_cone(stack: Stack, top: Edges) -> None:
    """There the dark lies between two mirrored funnels. A body in dye bulges instead."""
    first, middle, last = (stack.data[index].mean() for index in (0, len(stack.z) // 2, -1))
    if last - middle < 0.1 * (first - middle):
        return
    bottom = find_edges(stack, "fall", upwards=True, rows=_some_rows(stack)).z
    thickness, lag = bottom - top.z, max(1, bottom.shape[1] // 8)
    bend = thickness[:, : -2 * lag] - 2 * thickness[:, lag:-lag] + thickness[:, 2 * lag :]
    both = np.isfinite(thickness)
    if np.isfinite(bend).sum() <= 0.2 * np.isfinite(top.z).sum():
        return
    mirrored = (top.z + bottom)[both].std() < 0.3 * thickness[both].std()
    if mirrored and np.nanmedian(bend) > 0.25:
        raise InputError(
            "No interface was found: the columns turn bright again below the dark, as a mirror "
            "image of what lies above. That is light spreading from a focus, not a dye. Survey "
            "with two-photon excitation or a pinhole, and check the channel."
        )


def _is_first(step: Face, stack: Stack) -> bool:
    """Whether the stack starts on the near side of this step, and not beyond another."""
    rows = _some_rows(stack)
    at, lines = np.nonzero(step.valid[rows]), stack.data[:, rows]
    frame, reach = np.searchsorted(stack.z, step.height[rows][at]), max(2, len(stack.z) // 16)
    start, before, after = (
        lines[np.clip(index, 0, len(lines) - 1), *at].sum(dtype=float)
        for index in (np.minimum(frame - reach, 1), frame - reach, frame + reach)
    )
    return bool(abs(start - after) > 0.4 * abs(before - after))


def _confirms(edges: Edges, step: Face, stack: Stack, dye: Dye) -> bool:
    """Whether a few rows, looked at without assuming an even dye, show the same face."""
    rows = _some_rows(stack)
    miss = np.where(step.valid[rows], edges.z - step.height[rows], np.nan)
    near = np.abs(miss) < 3  # other edges are those of beads and dust
    if not _is_first(step, stack) or edges.at_ceiling[near].sum() > 0.2 * near.sum():
        return False
    # Dye in the immersion medium is even, unless these rows show clearly that it is not.
    if near.sum() < (0.5 if dye == "above" else 0.15) * step.valid[rows].sum():
        return dye == "above" or len(stack.z) < 12
    sags = np.mean(miss[near] < -1) > 0.04 + np.mean(miss[near] > 1) / 2
    if dye == "above":
        return not sags
    patchy = is_patchy(edges._replace(z=np.where(near, edges.z, np.nan)))
    return not (sags or patchy) and abs(np.median(miss[near])) < 0.15


def _top_face(stack: Stack, dye: Dye) -> Face:
    if dye == "sheet":
        return find_face(stack, "peak")
    edges = _glance(stack, dye)
    if dye == "above":
        _refuse_defocus_cone(stack, edges)
    step = fit_step(stack, -1.0 if dye == "above" else 1.0)
    if not (step and _confirms(edges, step, stack, dye)):
        return find_face(stack, FEATURES[dye])
    if step.valid.mean() > 0.9:
        return step
    # The rest of the field may be empty, or only too steep for the sigmoids.
    face = find_face(stack, FEATURES[dye])
    agrees = face.valid & (np.abs(step.height - face.height) < 0.5)
    if agrees.sum() < 0.95 * face.valid.sum() and face.valid.sum() > step.valid.sum():
        return face
    return Face(step.height, step.valid | agrees)


def _refusal(stack: Stack, dye: Dye) -> InputError:
    edges = _glance(stack, dye)
    found = np.isfinite(edges.z)
    missing = f"No interface was found between z = {stack.z[0]:g} and {stack.z[-1]:g} µm"
    if found.any() and edges.at_ceiling[found].mean() > 0.3:
        return InputError(
            f"{missing}: the stain saturates the detector, which moves its edge. Lower the power "
            "or the gain."
        )
    for other in FEATURES:
        if other != dye and find_face(stack, FEATURES[other]).valid.any():
            reverse = (
                "If the frames run towards the objective, use --reverse-z (reverse_z); else set"
            )
            return InputError(
                f"{missing} with {_SEEN[dye]}, but there is one with {_SEEN[other]}. "
                f"{'Set' if 'sheet' in (dye, other) else reverse} dye to '{other}'."
            )
    if found.mean() > 0.25:
        return InputError(
            f"{missing}: the stain's edges do not line up on one. It may be too sparse, too dim "
            "or too coarsely sampled. Use more light and voxels of about 1 µm, and start the "
            "stack above the sample."
        )
    return InputError(
        f"{missing}: only {found.mean():.0%} of the columns have an edge. Centre the stack on the "
        "sample's surface, and check the dye, the channel and the shutter."
    )


def check_dye(dye: str) -> None:
    if dye not in tuple(FEATURES):
        raise InputError(f"dye must be 'above', 'below' or 'sheet', not {dye!r}.")


def _check(stack: Stack, dye: Dye) -> None:
    check_dye(dye)
    if len(stack.z) < FEWEST_FRAMES or min(stack.data.shape[1:]) < 2:
        raise InputError(
            f"A survey needs at least {FEWEST_FRAMES} frames of 2 × 2 pixels; "
            f"this stack has shape {stack.data.shape}."
        )
    if stack.data.dtype.kind == "f" and not all(np.isfinite(frame).all() for frame in stack.data):
        raise InputError("The stack holds NaN or infinity. Replace those with the background.")


def _without_blanks(stack: Stack) -> Stack:
    """A frame that was lost and filled with one value would be an edge in every column."""
    lines = stack.data[:, _some_rows(stack)]
    means, even = lines.mean(axis=(1, 2)), lines.min(axis=(1, 2)) == lines.max(axis=(1, 2))
    darker = np.minimum(means[:-2], means[2:]) - means[1:-1] > 0.05 * np.ptp(means)
    blank = even & np.pad(darker, 1)
    if not blank.any():
        return stack
    places = ", ".join(f"{z:g}" for z in stack.z[blank])
    warnings.warn(f"The frames at z = {places} µm are blank, and are left out.", stacklevel=3)
    return replace(stack, data=stack.data[~blank], z=stack.z[~blank])


def _warn_of_a_fainter_face(face: Face, stack: Stack) -> None:
    """Dim tissue may lie over a bright layer. So may glass that glows: only the user can tell."""
    rows = _some_rows(stack)
    faint = find_edges(stack, "rise", rows=rows, faintest=0.01).z
    gap = np.where(face.valid[rows], face.height[rows] - faint, np.nan)
    lined_up = (gap[:, 3:] > 4) & (np.abs(faint[:, 3:] - faint[:, :-3]) < stack.pitch)
    if lined_up.sum() > max(0.4 * face.valid[rows].sum(), 20):
        warnings.warn(
            f"A much fainter face lies {np.median(gap[:, 3:][lined_up]):.0f} µm above the one that "
            "was found. If that is the sample's surface, end the stack before the bright layer.",
            stacklevel=4,
        )


def _accepted(face: Face, stack: Stack, dye: Dye) -> Interface:
    if not face.valid.any():
        raise _refusal(stack, dye)
    if dye == "below":
        _warn_of_a_fainter_face(face, stack)
    z_step = float(np.median(np.diff(stack.z)))
    if z_step > COARSEST_STEP or stack.pitch > COARSEST_PITCH:
        warnings.warn(
            f"Voxels of {stack.pitch:.1f} µm across and {z_step:.1f} µm deep are too coarse for an "
            "accurate interface, and 0.3 µm of error costs about 8% of the signal. Use about 1 µm.",
            stacklevel=3,
        )
    return _in_sample_axes(face, stack)


def reconstruct_interface(stack: Stack, *, dye: Dye = "above") -> Interface:
    """Find the sample's surface in a survey stack.

    The map is put on the sample's axes with the stack's ``frame_matrix``. Its ``valid`` is True
    where the height can be trusted to about 0.3 µm.

    Parameters
    ----------
    stack
        Frames that span the surface, with a few to spare on both sides.
    dye
        What is bright: ``"above"`` (the immersion medium), ``"below"`` (the sample, evenly or in
        patches) or ``"sheet"`` (a thin layer on the surface).

    Raises
    ------
    InputError
        If the stack holds no interface that can be trusted.
    """
    _check(stack, dye)
    stack = _without_blanks(stack)
    return _accepted(_top_face(stack, dye), stack, dye)


def reconstruct_layer(stack: Stack, dye: Dye) -> tuple[Interface, Interface]:
    """Both faces of a layer that is bright, dark or between two sheets, as they appear."""
    _check(stack, dye)
    stack = _without_blanks(stack)
    if dye == "above":
        _refuse_defocus_cone(stack, _glance(stack, dye))
    top, bottom = (find_face(stack, FEATURES[dye], upwards=upwards) for upwards in (False, True))
    upper = _accepted(top, stack, dye)
    bottom = bottom._replace(valid=bottom.valid & top.valid & (bottom.height > top.height + 1))
    if bottom.valid.sum() < 0.25 * top.valid.sum():
        raise InputError(
            f"The layer's top lies at z = {upper.mean_z:.1f} µm, but no lower face was found down "
            f"to z = {stack.z[-1]:g} µm. Survey a few frames past it, or use shape='surface'."
        )
    return upper, _in_sample_axes(bottom, stack)
