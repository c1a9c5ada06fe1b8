"""A file that is too large for the memory is not called damaged, nor the other way round."""

import errno
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile

from mbws_bluesky.errors import InputError
from mbws_bluesky.files import read_frames, read_stack

SHAPE = 4, 2048, 2048  # 32 MiB
READ_WITH_LITTLE_MEMORY = """
import resource, sys
import h5py, psutil, tifffile
from mbws_bluesky.errors import InputError
from mbws_bluesky.files import read_frames

for spare in (16, 44):  # MiB: room for no copy of the pixels, and for one
    limit = psutil.Process().memory_info().vms + spare * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
    for path in sys.argv[1:]:
        try:
            read_frames(path)
        except InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
def test_an_intact_file_that_does_not_fit(tmp_path):
    data = np.zeros(SHAPE, np.uint16)
    np.save(tmp_path / "a.npy", data)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="minisblack", compression="zlib")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("stack", data=data, chunks=SHAPE, compression="gzip")
    paths = sorted(tmp_path.iterdir())
    command = [sys.executable, "-c", READ_WITH_LITTLE_MEMORY, *paths]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    cure = "Crop or bin it, or close other programs."
    expected = [f"Memory is too short to read {path}. {cure}" for path in paths]
    assert printed.splitlines() == expected * 2
    assert all(read_frames(path).shape == SHAPE for path in paths)


def paging_file_too_small():
    error = OSError(errno.EINVAL, "The paging file is too small for this operation to complete")
    error.winerror = 1455
    return error


@pytest.mark.windows
@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (MemoryError(), "Memory is too short"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "Memory is too short"),
        (paging_file_too_small(), "Memory is too short"),
        (ValueError("mmap length is greater than file size"), "is truncated or damaged"),
        (AttributeError("'View' object has no attribute 'taek'"), "this reader is at fault"),
    ],
)
def test_each_failure_gets_its_own_cause(tmp_path, monkeypatch, failure, message):
    def fail(*arguments, **options):
        raise failure

    np.save(tmp_path / "a.npy", np.ones((4, 8, 8)))
    monkeypatch.setattr(np.lib.format, "open_memmap", fail)
    with pytest.raises(InputError, match=message):
        read_stack(tmp_path / "a.npy", pitch=1, z_step=1)
