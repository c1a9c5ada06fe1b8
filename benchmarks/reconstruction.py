"""Speed, memory and error of the interface fit, beside `curve_fit` on each column.

python benchmarks/reconstruction.py
"""

import time
import tracemalloc
import warnings

import numpy as np
from _timing import median_seconds
from scipy import optimize, special

from mbws_bluesky.analysis import Stack, reconstruct_interface
from mbws_bluesky.simulation import rough_surface

Z = np.arange(5.0, 65.0)
warnings.simplefilter("ignore", optimize.OptimizeWarning)


def survey(size):
    """20 photons a pixel, with vignetting, an offset and beads 20 times as bright as the dye."""
    rng, height = np.random.default_rng(0), rough_surface(2.5, 30, width=size).z
    axis = np.linspace(-1, 1, size)
    vignetting, frames = np.exp(-0.3 * (axis**2 + axis[:, None] ** 2)), []
    for z in Z:
        beads = 400 * (rng.random(height.shape) < 1.8e-3) * (z > height)
        light = (20 * special.ndtr((height - z) / 0.81) + beads) * vignetting
        frames.append((100 + rng.poisson(light)).astype(np.uint16))
    return Stack(np.array(frames), Z, 1.0), height


def curve_fit_seconds(stack, sample=400):
    columns = stack.data.reshape(len(Z), -1).T
    chosen = np.random.default_rng(0).choice(columns, sample).astype(float)

    def sigmoid(z, base, rise, edge, width):
        return base + rise * special.expit((edge - z) / width)

    began = time.perf_counter()
    for column in chosen:
        try:
            optimize.curve_fit(sigmoid, Z, column, (100, 20, 35, 1))
        except RuntimeError:  # no convergence: its time still counts
            continue
    return (time.perf_counter() - began) / sample * len(columns)


print(f"{'stack':>12}{'seconds':>9}{'extra MB':>10}{'error µm':>10}{'curve_fit s':>13}{'speed':>8}")
for size in (512, 1619):
    stack, height = survey(size)
    seconds = median_seconds(lambda stack=stack: reconstruct_interface(stack))
    tracemalloc.start()
    error = np.sqrt(np.mean((reconstruct_interface(stack).z - height) ** 2))
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    slow = curve_fit_seconds(stack)
    print(
        f"{f'60 × {size}²':>12}{seconds:9.2f}{memory:10.0f}{error:10.3f}"
        f"{slow:13.0f}{slow / seconds:7.0f}×"
    )
