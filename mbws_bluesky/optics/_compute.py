"""Threads, FFT plans and the fast scalar maths that the solvers share."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from itertools import pairwise

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

# Numba's own `parallel` is left alone: its default layer aborts when two threads call at once.
kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
inline = numba.njit(inline="always", fastmath=True, error_model="numpy")

f32 = np.float32
Real = float | np.float32
_IMPORTED_IN = os.getpid()


def thread_count() -> int:
    # A forked child inherits thread pools without their threads, and would wait for ever.
    return min(os.cpu_count() or 1, 8) if os.getpid() == _IMPORTED_IN else 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="mbws-rows")


def over_rows(function: Callable[..., None], rows: int, *args: object) -> None:
    """Call ``function(first, last, *args)`` on bands of rows, one band a core."""
    if rows < 128:
        function(0, rows, *args)
        return
    edges = np.linspace(0, rows, thread_count() + 1).astype(int).tolist()
    others = [_pool().submit(function, a, b, *args) for a, b in pairwise(edges[1:])]
    function(edges[0], edges[1], *args)
    for future in others:
        future.result()


@cache
def _native_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_blas() -> AbstractContextManager:
    """For many small matrix products: BLAS threads spin, and are 100 times slower on busy cores."""
    return _native_pools().limit(limits=1)


class FftBuffer:
    """A complex64 array with in-place, unnormalised transforms of its last two axes.

    Plans are estimated, never measured: a measured plan differs from run to run, and with it the
    rounding, so the same seed would not give the same data.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        import pyfftw  # it brings Dask along, which a page or a listing should not wait for

        self.array: NDArray = pyfftw.zeros_aligned(shape, "complex64")
        self.forward, self.backward = (
            pyfftw.FFTW(self.array, self.array, (-2, -1), direction, ("FFTW_ESTIMATE",)).execute
            for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
        )


class SquareField:
    """As an `FftBuffer` of one large square, for which SciPy beats an estimated plan."""

    def __init__(self, size: int) -> None:
        # Padding keeps the row stride off a power of two, which would thrash the cache.
        padded = np.zeros((size, size + 8), np.complex64)
        self.array, self.pairs = padded[:, :size], padded.view(f32)
        self._workers = thread_count() if size > 256 else 1

    def _transform(self, name: str, norm: str) -> None:
        from scipy import fft

        result = getattr(fft, name)(self.array, norm=norm, overwrite_x=True, workers=self._workers)
        if not np.may_share_memory(result, self.array):
            self.array[:] = result

    def forward(self) -> None:
        self._transform("fft2", "backward")

    def backward(self) -> None:
        self._transform("ifft2", "forward")


def fast_size(at_least: float) -> int:
    """The next size whose estimated plan is fast."""
    sizes = sorted(factor << shift for factor in (4, 5, 6, 7) for shift in range(4, 24))
    return next(size for size in sizes if size >= at_least)


@inline
def wrapped(turns: Real) -> float:
    return turns - np.rint(turns)


@inline
def unit_phasor(turns: Real) -> tuple[np.float32, np.float32]:
    """cos and sin of 2π·turns to 1e-6, by series of the half angle, so that loops vectorise."""
    x = f32(wrapped(turns)) * f32(np.pi)
    q = x * x
    s = f32(1 / 362880) - q * f32(1 / 39916800)
    s = x * (f32(1) - q * (f32(1 / 6) - q * (f32(1 / 120) - q * (f32(1 / 5040) - q * s))))
    c = f32(1 / 40320) - q * f32(1 / 3628800)
    c = f32(1) - q * (f32(1 / 2) - q * (f32(1 / 24) - q * (f32(1 / 720) - q * c)))
    return c * c - s * s, f32(2) * s * c


@inline
def turns_of(real: Real, imag: Real) -> np.float32:
    """The argument in turns, to 2e-6, by a series that vectorises (Abramowitz & Stegun 4.4.47)."""
    x, y = abs(f32(real)), abs(f32(imag))
    t = min(x, y) / max(x, y, f32(1e-30))
    q = t * t
    series = f32(0.1801410) + q * (f32(-0.0851330) + q * f32(0.0208351))
    turns = t * (f32(0.9998660) + q * (f32(-0.3302995) + q * series)) * f32(0.5 / np.pi)
    turns = f32(0.25) - turns if y > x else turns
    turns = f32(0.5) - turns if real < 0 else turns
    return -turns if imag < 0 else turns


@inline
def bilinear(image: NDArray, row: float, column: float) -> float:
    """``image`` at a fractional index; beyond its edge, the edge's value."""
    row = min(max(row, 0.0), image.shape[0] - 1.000001)
    column = min(max(column, 0.0), image.shape[1] - 1.000001)
    # Unsigned indices, which need no check for counting from the end.
    i, j, one = np.uint32(row), np.uint32(column), np.uint32(1)
    down, right = row - i, column - j
    upper = image[i, j] + right * (image[i, j + one] - image[i, j])
    lower = image[i + one, j] + right * (image[i + one, j + one] - image[i + one, j])
    return upper + down * (lower - upper)
