"""TIFF files as ScanImage writes them."""

import numpy as np
import tifffile

FLYBACK = 9000
SETTINGS = {
    "hChannels.channelOffset": "[-200 500 0 0]",
    "hChannels.channelSave": "1",
    "hFastZ.discardFlybackFrames": "true",
    "hFastZ.enable": "true",
    "hFastZ.numDiscardFlybackFrames": "1",
    "hRoiManager.imagingFovUm": "[-2 -1.5;2 -1.5;2 1.5;-2 1.5]",
    "hRoiManager.linesPerFrame": "6",
    "hRoiManager.pixelsPerLine": "8",
    "hScan2D.logAverageFactor": "1",
    "hStackManager.actualNumSlices": "3",
    "hStackManager.enable": "true",
    "hStackManager.framesPerSlice": "1",
    "hStackManager.numFramesPerVolume": "3",
    "hStackManager.numFramesPerVolumeWithFlyback": "4",
    "hStackManager.numSlices": "11",
    "hStackManager.stackMode": "'fast'",
    "hStackManager.zs": "[100 102 104]",
}
TWO_CHANNELS = [v + c for v in [10, 20, 30, FLYBACK, 12, 22, 32, FLYBACK] for c in (0, -500)]


def header(**changes):
    values = {key: changes.pop(key.split(".")[1], value) for key, value in SETTINGS.items()}
    values |= {key.replace("__", "."): value for key, value in changes.items()}
    return "\n".join(f"SI.{key} = {value}" for key, value in values.items() if value is not None)


def write(path, levels, software, start=0, channels=1, notes=""):
    with tifffile.TiffWriter(path, bigtiff=not notes) as tiff:
        for page, level in enumerate(levels, start):
            number = page // channels + 1
            tiff.write(
                np.full((6, 8), level, np.int16),
                software=software,
                description=f"frameNumbers = {number}\nframeNumberAcquisition = {number}\n{notes}",
                metadata=None,
            )
    return path


def levels(stack):
    return stack.data[:, 0, 0].tolist()
