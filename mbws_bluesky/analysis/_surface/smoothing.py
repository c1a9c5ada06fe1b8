"""A smooth map through scattered, weighted heights."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

_TERMS = [(0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (2, 0)]
_PRODUCTS = [[(p + r, q + s) for r, s in _TERMS] for p, q in _TERMS]


def _windows(size: int, sigma: float) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
    """Along one axis, by power of the offset: pixels to nodes, and nodes back to pixels."""
    stride = max(2, int(sigma))
    nodes = np.arange(0, size + stride - 1, stride)[:, None]
    node, pixel = np.nonzero(np.abs(np.arange(size) - nodes) <= max(3.5 * sigma, stride))
    offset = pixel - nodes[node, 0]
    gaussian = np.exp(-0.5 * (offset / sigma) ** 2) / (sigma * (2 * np.pi) ** 0.5)
    hat = np.maximum(1 - np.abs(offset) / stride, 0)
    gather, spread = (
        [
            sparse.csr_array((window * (offset / sigma) ** power, (node, pixel)))
            for power in range(powers)
        ]
        for window, powers in ((gaussian, 5), (hat, 3))
    )
    for matrix in spread:
        matrix.eliminate_zeros()
    return gather, spread


def local_quadratic(
    values: NDArray, weights: NDArray, sigma: float, prior: float = 1e-3
) -> tuple[NDArray, NDArray]:
    """Fit a quadratic in a Gaussian window of ``sigma`` pixels round every place.

    Unlike a filter, this follows slopes and curves up to the rim of the data. Far from any, it
    gives zero. The second result is the fit's variance over that of one value of weight one.
    """
    (down, up), (across, back) = (_windows(size, sigma) for size in values.shape)
    by_row = [window @ weights for window in down]
    moments = {(p, q): across[q] @ by_row[p].T for p in range(5) for q in range(5 - p)}
    normal = np.array([[moments[powers].T for powers in row] for row in _PRODUCTS])
    normal = np.moveaxis(normal, (0, 1), (2, 3)) + prior * np.eye(6)
    weighted = weights * values
    by_row = [window @ weighted for window in down[:3]]
    sides = np.zeros((*normal.shape[:3], 2))
    sides[..., 0] = np.stack([(across[q] @ by_row[p].T).T for p, q in _TERMS], axis=-1)
    sides[..., 0, 1] = 1
    solved = np.linalg.solve(normal, sides)
    fit = np.zeros(values.shape)
    for term, (p, q) in enumerate(_TERMS):
        fit += up[p].T @ (solved[..., term, 0] @ back[q])
    return fit, up[0].T @ (solved[..., 0, 1] @ back[0]) / (4 * np.pi * sigma**2)


def from_nearest(values: NDArray, known: NDArray) -> NDArray:
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def enclosed(known: NDArray, radius: int) -> NDArray:
    """``known`` with its narrow gaps closed, and its outline as it is."""
    return ndimage.minimum_filter(ndimage.maximum_filter(known, 2 * radius + 1), 2 * radius + 1)


def slope_of(height: NDArray, pitch: float) -> NDArray:
    return np.hypot(*np.gradient(height, pitch))
